"""The second stage of the likelihood: values and choice values, with their derivatives.

The value of a choice is its flow plus its future, v = u + beta F W, and the values solve W = G(v),
where G is Emax. Write D for a derivative of v with W held fixed, and M = I - beta F_P. The
derivative of G in v is the policy P, so

    dW = M^-1 (sum_a P D + dG),      dv = D + beta F dW,

where dG comes from the shocks' own parameters. That is the *tangent* sweep. For a pseudo-likelihood
P is a given policy, and its expected shock takes the place of G.

The Hessian of any sum over choices needs one more solve, with the transpose: the *adjoint* sweep.
If e is that sum's derivative in the futures, then l = M^-T beta F' e is its derivative in the
Bellman equation. The programme's part of the Hessian is

    the second derivative of sum l G along dv   +   sum (e + l P) D2,

where D2 is the second derivative of v with W on the straight line that dW gives. D2 is zero when
utility is linear and nothing else has parameters. One factorisation serves both sweeps.
"""

import copy
import functools
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.chance_slopes import ChanceSlopes
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.model.shocks.closed_form import Line, along
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import weighted_sum
from torchddc.solution.closed_form.fixed_point import common_level, solve_values
from torchddc.solution.closed_form.implicit import expected_flow
from torchddc.solution.engine import Solver
from torchddc.transitions.iterative import KrylovSystem
from torchddc.transitions.mover import System

SOLVER = Solver()
TOLERANCE = 1e-11
# The tolerances of rough derivatives. The error in their gradient is the product of the two.
ROUGH_SLOPE, ROUGH_ADJOINT = 1e-4, 1e-7


class Pull(NamedTuple):
    """The derivatives of some sum, with all that passes through the values.

    Attributes:
        value: In the Bellman equation of each cell, l [N, B].
        future: In each choice's future, e + l P [A, N, B].
    """

    value: Tensor
    future: Tensor


class Programme:
    """B dynamic programmes, solved, from their ``tables``.

    Args:
        tables: The model's functions at the parameters.
        policy: Choice probabilities [A, N, B] whose value replaces the model's own.
        guess: Where the solver starts, [N, B].
        value: Values [N, B] to use as they are, without solving.
        system: A stand-in for M^-1.

    Attributes:
        value: W [N, B], less a constant if one discount factor holds for ever.
        choice_values: v [A, N, B], without any present bias.
        ccp: The choice probabilities [A, N, B] that those give.
        policy: P [A, N, B].
        solved: Whether each programme [B] was solved.
    """

    slope_guess: Tensor | None = None  # where an iterative solver starts for the ``slope``
    rough = False  # whether the derivatives are only good enough to direct a search

    def __init__(
        self,
        tables: Tables,
        *,
        policy: Tensor | None = None,
        guess: Tensor | None = None,
        value: Tensor | None = None,
        system: System | None = None,
    ) -> None:
        self.tables = tables
        self.model = tables.model
        self.shocks = tables.model.shocks
        self.optimal = policy is None
        if system is not None:
            self.system = system
        if policy is not None:
            self.policy = policy
            value = self._value_of_policy()
        if value is None:
            self.value, self.choice_values, self.ccp = self._solution(guess)
        else:
            self.value = value
            self.solved = value.sum(0).isfinite()
            self.choice_values = self.model.choice_values(value)
            self.ccp = self.shocks.ccp(self.choice_values)
        if policy is None:
            self.policy = self._foreseen_policy() if self.model.sophisticated else self.ccp

    def _solution(self, guess: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The values, choice values and choice probabilities. It also sets ``solved``."""
        solution = solve_values(self.model, SOLVER, guess)
        self.solved = solution.converged
        return solution.value, solution.choice_values, solution.ccp

    def _value_of_policy(self) -> Tensor:
        return self.solve(expected_flow(self.model, self.policy).unsqueeze(1)).squeeze(1)

    @functools.cached_property
    def expected(self) -> Tensor:
        """F W [A, N, B]."""
        return self.model.mover.expect(self.value)

    @functools.cached_property
    def future(self) -> Tensor:
        """All of a choice's value [A, N, B] that comes after this period."""
        future = self.model.discount * self.expected
        return future if self.model.final is None else future + self.model.final

    @functools.cached_property
    def residual(self) -> Tensor:
        """The Bellman equation's error [N, B], less the constant that relative values leave."""
        error = self.shocks.emax(self.choice_values) + self.shocks.mean - self.value
        return error - error.mean(0) if self.model.relative else error

    @functools.cached_property
    def system(self) -> System:
        """M, factorised."""
        return self.model.mover.system(self.model.discount * self.policy)

    def solve(self, right: Tensor, start: Tensor | None = None) -> Tensor:
        """M^-1 ``right``, up to a constant that no choice depends on. It may be near ``start``."""
        tolerance = ROUGH_SLOPE if self.rough else TOLERANCE
        if start is not None and isinstance(self.system, KrylovSystem):
            solved = self.system.solve(right, tolerance=tolerance, start=start)
        else:
            solved = self.system.solve(right, tolerance=tolerance)
        return solved - common_level(solved) if self.model.relative else solved

    def roughen(self) -> None:
        """Take the derivatives roughly, if an iterative solver must find them and has not yet."""
        if "slope" not in vars(self) and self.optimal and not self.tables.shock_slopes:
            self.rough = isinstance(self.system, KrylovSystem)

    # The tangent sweep.

    @functools.cached_property
    def _chance_slopes(self) -> ChanceSlopes | None:
        chances = self.tables.chances
        return ChanceSlopes(self.model.mover, chances) if chances else None

    @functools.cached_property
    def _moved_expectation(self) -> Tensor | None:
        """dF W [A, N, K, B], unless it is zero."""
        return None if self._chance_slopes is None else self._chance_slopes.expected(self.value)

    @functools.cached_property
    def direct(self) -> Tensor:
        """D, as [A, N, K, B] or [A, N, K, 1]."""
        direct = self.tables.utility_slopes
        if (moved := self._moved_expectation) is not None:
            direct = torch.addcmul(direct, self.model.discount_for(moved), moved)
        if discount_slopes := self.tables.discount.slopes:
            direct = direct.expand(-1, -1, -1, self.value.shape[1]).clone()
            for k, slope in discount_slopes.items():
                direct[:, :, k].addcmul_(slope, self.expected)
        return direct

    def _own_flow(self) -> Tensor | None:
        """dG [N, K, B], unless it is zero: what moves the values and is not sum_a P D."""
        if self.model.sophisticated:
            return self._foreseen_flow()
        if not self.tables.shock_slopes:
            return None
        effects = self.shocks.expected_shock_slopes(self.policy)
        pairs = zip(effects, self.tables.shock_slopes, strict=True)
        return torch.stack([effect.unsqueeze(1) * slopes for effect, slopes in pairs]).sum(0)

    @functools.cached_property
    def slope(self) -> Tensor:
        """dW, as [N, K, B]."""
        flow = weighted_sum(self.policy, self.direct)
        if (own_flow := self._own_flow()) is not None:
            flow = flow + own_flow
        start = self.slope_guess
        self.slope_guess = None
        return self.solve(flow, start)

    @functools.cached_property
    def _carried_slope(self) -> Tensor:
        """F dW [A, N, K, B]."""
        return self.model.mover.expect(self.slope)

    @functools.cached_property
    def choice_slope(self) -> Tensor:
        """dv, as [A, N, K, B]."""
        if not self.tables.discount.slopes:
            return self.model.add_future(self.direct, self.slope)
        carried = self._carried_slope
        return torch.addcmul(self.direct, self.model.discount_for(carried), carried)

    def expected_slope(self) -> Tensor:
        """The derivative [A, N, K, B] of F W."""
        moved = self._moved_expectation
        return self._carried_slope if moved is None else self._carried_slope + moved

    @property
    def line(self) -> Line:
        """The choice values of all cells, without any present bias."""
        return Line(self.choice_values, self.ccp, self.choice_slope, self.tables.shock_slopes)

    def moved(self, theta: Tensor, choice_values: Tensor, choice_slope: Tensor) -> Self:
        """A given policy's programmes at other parameters, where utility is linear.

        Their choice values are then linear in the parameters too, so nothing needs solving.
        """
        other = copy.copy(self)
        other.tables = copy.copy(self.tables)
        other.tables.theta = theta
        other.choice_values = choice_values
        other.choice_slope = choice_slope
        other.ccp = self.shocks.ccp(choice_values)
        other.solved = torch.ones_like(choice_values[0, 0], dtype=torch.bool)
        return other

    # The adjoint sweep.

    def _adjoint(self, on_future: Tensor) -> Tensor:
        pushed = self.model.push_back(on_future).unsqueeze(1)
        return self.system.solve(pushed, True, ROUGH_ADJOINT if self.rough else TOLERANCE)[:, 0]

    def pull(self, on_future: Tensor) -> Pull:
        """The derivatives of a sum whose own derivative in the futures is e [A, N, B]."""
        adjoint = self._adjoint(on_future)
        return Pull(adjoint, torch.addcmul(on_future, adjoint, self.policy))

    def missing_gradient(self, pull: Pull) -> Tensor:
        """What the gradient [B, K] of that sum lacks, if it was found from rough slopes.

        It is l times the residual of the equation for dW, which is sum_a P dv - dW.
        """
        adjoint = pull.value
        if self.model.relative:  # l sums to zero, so that the residual's constant does not count
            adjoint = adjoint - adjoint.mean(0)
        weight = (adjoint * self.policy).flatten(0, 1)
        ahead = torch.einsum("nb,nkb->bk", weight, self.choice_slope.flatten(0, 1))
        return ahead - torch.einsum("nb,nkb->bk", adjoint, self.slope)

    @property
    def is_straight(self) -> bool:
        """Whether the choice values are linear in the parameters, so that no ``pull`` is needed."""
        return self.tables.is_linear and not self.optimal

    def emax_curvature(self, pull: Pull) -> Tensor | float:
        """The second derivative [B, K, K] of sum l G along dv."""
        if self.model.sophisticated:
            return self._foreseen_curvature(pull.value)
        if self.optimal:
            return self.shocks.curvature(self.line, None, pull.value)
        if not self.tables.shock_slopes:
            return 0.0
        with torch.enable_grad():
            step = self.no_step()
            shocks = self.shocks.along(self.line, step)[0]
            return derivatives.hessian(
                (pull.value * shocks.expected_shock(self.policy)).sum(0), step
            )

    @property
    def flow_policy(self) -> Tensor:
        """The derivative [A, N, B] of each cell's value in its choices' flows."""
        return self._foreseen_flow_policy if self.model.sophisticated else self.policy

    def table_curvature(self, pull: Pull, on_flow: Tensor | None) -> Tensor:
        """The sum [B, K, K] of D2. ``on_flow`` [A, N, B] is a sum's own slope in the flows."""
        tables = self.tables
        hessian = tables.zeros()
        if tables.is_linear:
            return hessian
        if tables.utility.is_curved or tables.final is not None:
            weight = pull.value * self.flow_policy
            weight = weight if on_flow is None else weight + on_flow
            hessian += tables.utility.curvature(weight)
            if tables.final is not None:
                hessian += tables.final.curvature(pull.future - weight)
        if tables.discount.slopes:
            hessian += self._discount_curvature(pull.future)
        if tables.chances:
            hessian += self._chance_curvature(pull)
        return hessian

    def _discount_curvature(self, on_future: Tensor) -> Tensor:
        discount = self.tables.discount
        crossed = self.tables.zeros()
        expected_slope = self.expected_slope().movedim(-1, 0).flatten(1, 2)
        for k, slope in discount.slopes.items():
            weight = (on_future * slope).movedim(-1, 0).flatten(1).unsqueeze(1)
            crossed[:, k] = (weight @ expected_slope)[:, 0]
        hessian = crossed + crossed.mT
        if discount.is_curved:
            weight = (on_future * self.expected).sum_to_size(discount.value.shape)
            hessian += discount.curvature(weight)
        return hessian

    def _chance_curvature(self, pull: Pull) -> Tensor:
        assert self._chance_slopes is not None
        weight = pull.future * self.model.discount
        return self._chance_slopes.curvature(weight, self.value, self.slope)

    # Sophisticated agents. Their values are not Emax, but what they foresee of their biased selves.

    @functools.cached_property
    def _foreseen_flow_policy(self) -> Tensor:
        """The derivative [A, N, B] of the foreseen value in each choice's flow.

        A change also moves what the biased self does, which is not optimal for the earlier ones.
        """
        bias = self.model.bias
        assert bias is not None
        decisions = self.choice_values - (1 - bias) * self.future
        self._biased_ccp = ccp = self.shocks.ccp(decisions)
        return ccp + (1 - bias) * self.shocks.surprise(decisions, ccp, ccp * self.future)

    def _foreseen_policy(self) -> Tensor:
        """That derivative in each choice's future."""
        bias = self.model.bias
        assert bias is not None
        return bias * self._foreseen_flow_policy + (1 - bias) * self._biased_ccp

    def _foreseen(self, step: Tensor, future_slopes: Tensor | None) -> Tensor:
        """The foreseen values [N, B] after a ``step`` [B, K] along the slopes of the flows, of the
        bias, of the shocks and, if they are given, of the futures.
        """
        tables = self.tables
        bias = self.model.bias
        assert bias is not None
        if tables.bias_slopes is not None:
            bias = along(bias, tables.bias_slopes, step)
        flows = Line(
            self.choice_values - self.future, self.ccp, tables.flow_slopes, tables.shock_slopes
        )
        shocks, flow = self.shocks.along(flows, step)
        future = self.future if future_slopes is None else along(self.future, future_slopes, step)
        return shocks.foreseen(flow + bias * future, future, bias)

    def no_step(self) -> Tensor:
        """A step [B, K] of zero, from which autograd records."""
        return self.value.new_zeros(self.value.shape[1], self.tables.size, requires_grad=True)

    def _foreseen_flow(self) -> Tensor:
        with torch.enable_grad():
            step = self.no_step()
            moved = derivatives.jacobian(self._foreseen(step, None), step)
        return moved - weighted_sum(self.policy, self.tables.flow_slopes)

    def _foreseen_curvature(self, adjoint: Tensor) -> Tensor:
        future_slopes = self.choice_slope - self.tables.flow_slopes
        with torch.enable_grad():
            step = self.no_step()
            return derivatives.hessian((adjoint * self._foreseen(step, future_slopes)).sum(0), step)
