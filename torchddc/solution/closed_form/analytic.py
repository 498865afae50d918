"""Log choice probabilities with their exact first and second derivatives in the parameters.

Write D for a derivative of u + beta F W with the values W held fixed, G for Emax, and
M = I - beta F_P. The derivative of G in the choice values v is P, so

    dW = M^-1 (sum_a P D + dG),      dv = D + beta F dW,

where dG comes from the shocks' own parameters. The score is the change in log P(theta) along dv
and those parameters; for logit shocks it is dv - sum_a P(theta) dv.

P is the model's own policy for the likelihood. For the pseudo-likelihood it is a given one, and its
expected shock takes the place of G. The Hessian of sum n log P(theta) needs one more solve, with
the transpose. For e, the derivative of that sum in v, and l = M^-T beta F' e, it is

    the second derivative of sum n log P + sum l G along dv   +   sum (e + l P) D2.

For logit shocks the first part is sum (l - sum_a n) P(theta) score score', without the l if P is
given. D2, the second derivative of u + beta F (W + dW step), is zero when utility is linear. One
factorisation serves all of these.
"""

import copy
import functools

import torch
from torch import Tensor

from torchddc.model.compiled.points import Points
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Distribution
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import weighted_sum
from torchddc.solution.closed_form.fixed_point import common_level, solve_values
from torchddc.solution.closed_form.implicit import expected_flow, or_zero
from torchddc.solution.closed_form.primitives import (
    is_bilinear,
    is_linear,
    primitives_at,
)
from torchddc.solution.engine import Solver
from torchddc.transitions.iterative import KrylovSystem
from torchddc.transitions.mover import Mover, System

SOLVER = Solver()
TOLERANCE = 1e-11
# The tolerances of a rough linearisation. The error in its gradient is their product.
ROUGH_SLOPE, ROUGH_ADJOINT = 1e-4, 1e-7


class Linearisation:
    """A model around ``theta`` [B, K0].

    Args:
        spec: The model.
        theta: The parameters.
        mover: The transitions, or None if they depend on ``theta``.
        policy: Choice probabilities [A, N, B] whose value replaces the model's own.
        guess: Where the solver starts, [N, B].
        value: Values [N, B] to use as they are, without solving.
        system: A stand-in for M^-1.

    Attributes:
        log_ccp: [A, N, B], with 0 for an unavailable choice.
        ccp: [A, N, B].
        value: Relative values [N, B].
        solved: Whether each member was solved.
    """

    points: Points | None = None  # real-valued states, which then take the place of the cells
    slope_guess: Tensor | None = None  # where an iterative solver starts for the ``slope``
    rough = False  # whether the derivatives are only good enough to direct a search
    _adjoints: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        mover: Mover | None,
        *,
        policy: Tensor | None = None,
        guess: Tensor | None = None,
        value: Tensor | None = None,
        system: System | None = None,
    ) -> None:
        self.spec, self.optimal, self._bilinear = spec, policy is None, is_bilinear(spec)
        self.theta = theta if self._bilinear else theta.detach().requires_grad_()
        with torch.set_grad_enabled(not self._bilinear):
            self.live = primitives_at(spec, self.theta, mover)
        self.model = model = self.live if self._bilinear else self.live.detached()
        self.shocks = model.shocks
        if system is not None:
            self.system = system
        if policy is None and value is None:
            found = solve_values(model, SOLVER, guess)
            self.value, self.choice_values, self.ccp = found[:3]
            self.policy, self.solved = self.ccp, found.converged
            return
        if policy is not None:
            self.policy = policy
            value = self._value_of_policy()
        assert value is not None
        self.value, self.solved = value, value.sum(0).isfinite()
        self.choice_values = model.choice_values(value)
        self.ccp = self.shocks.ccp(self.choice_values)
        self.policy = self.ccp if policy is None else policy

    def _value_of_policy(self) -> Tensor:
        return self.solve(expected_flow(self.model, self.policy).unsqueeze(1)).squeeze(1)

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

    @functools.cached_property
    def log_ccp(self) -> Tensor:
        return or_zero(self.shocks.log_ccp(self.choice_values), self.spec.available)

    @functools.cached_property
    def direct(self) -> Tensor:
        """D, as [A, N, K, B] or [A, N, K, 1]."""
        if not self._bilinear:
            with torch.enable_grad():
                return derivatives.jacobian(self._given(), self.theta)
        assert self.spec.payoffs.features is not None
        direct = self.spec.payoffs.features.unsqueeze(-1)
        if not is_linear(self.spec):
            direct = direct.repeat(1, 1, 1, len(self.theta))
            direct[:, :, self.spec.parameters.declared.index(self.spec.discount)] += self._expected
        return direct

    @functools.cached_property
    def _expected(self) -> Tensor:
        return self.model.mover.expect(self.value)

    def _given(self, step: Tensor | None = None) -> Tensor:
        """u + beta F (W + dW ``step``) as a function of theta, less what cannot depend on it."""
        utility, discount, mover = self.live[:3]
        if mover is not self.model.mover:
            moved = 0 if step is None else (self.slope * step).sum(1)
            return utility + discount * mover.expect(self.value + moved)
        if not discount.requires_grad:
            return utility
        # Autograd need not pass through constant transitions.
        moved = 0 if step is None else (self._expected_slope * step).sum(2)
        return utility + discount * (self._expected + moved)

    @functools.cached_property
    def _expected_slope(self) -> Tensor:
        return self.model.mover.expect(self.slope)

    @functools.cached_property
    def slope(self) -> Tensor:
        """dW, as [N, K, B]."""
        flow = weighted_sum(self.policy, self.direct)
        if self._shocks_move:
            with torch.enable_grad():
                own = self._shock_term(self.live.shocks, self.choice_values)
                flow = flow + derivatives.jacobian(own, self.theta)
        start, self.slope_guess = self.slope_guess, None
        return self.solve(flow, start)

    @property
    def _shocks_move(self) -> bool:
        """Whether the shocks have parameters of their own, beside their scale."""
        return any(own.requires_grad for own in self.live.shocks.parameters)

    def _shock_term(self, shocks: Distribution, values: Tensor) -> Tensor:
        """G, or the expected shock of a given policy, [N, B]."""
        return shocks.emax(values) if self.optimal else shocks.expected_shock(self.policy)

    @functools.cached_property
    def choice_slope(self) -> Tensor:
        """dv, as [A, N, K, B]."""
        if not self.live.discount.requires_grad:
            return self.model.add_future(self.direct, self.slope)
        return torch.addcmul(
            self.direct, self.model.discount_for(self.direct), self._expected_slope
        )

    @functools.cached_property
    def score(self) -> Tensor:
        """The derivatives of ``log_ccp``, as [A, N, K, B]."""
        score = self.shocks.log_ccp_slopes(self.choice_values, self.ccp, self.choice_slope)
        if not self._shocks_move:
            return score
        with torch.enable_grad():
            logs = self.live.shocks.finite_log_ccp(self.choice_values)
            return score + derivatives.jacobian(logs, self.theta)

    def roughen(self) -> None:
        """Take the derivatives roughly, if an iterative solver must find them and has not yet."""
        if "slope" not in vars(self) and self.optimal and not self._shocks_move:
            self.rough = isinstance(self.system, KrylovSystem)

    def _adjoint(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """e [A, N, B] and l [N, B]. Those of the last ``counts`` are kept."""
        if self._adjoints is None or self._adjoints[0] is not counts:
            surprise = self.shocks.surprise(self.choice_values, self.ccp, counts)
            pushed = self.model.push_back(surprise).unsqueeze(1)
            solved = self.system.solve(pushed, True, ROUGH_ADJOINT if self.rough else TOLERANCE)
            self._adjoints = counts, surprise, solved.squeeze(1)
        return self._adjoints[1:]

    def missing_gradient(self, counts: Tensor) -> Tensor:
        """What the sum of ``counts`` times a rough score lacks [B, K].

        It is l times the residual of the equation for dW, which is sum_a P dv - dW.
        """
        adjoint = self._adjoint(counts)[1]
        if self.model.relative:  # l sums to zero, so that the residual's constant does not count
            adjoint = adjoint - adjoint.mean(0)
        weight = (adjoint * self.policy).flatten(0, 1)
        ahead = torch.einsum("nb,nkb->bk", weight, self.choice_slope.flatten(0, 1))
        return ahead - torch.einsum("nb,nkb->bk", adjoint, self.slope)

    def score_in(self, cells: Tensor) -> Tensor:
        """``score`` in some ``cells`` [n], without forming it in the others if that can be done."""
        if self._shocks_move or "score" in vars(self):
            return self.score.index_select(1, cells)
        parts = self.choice_values, self.ccp, self.choice_slope
        return self.shocks.log_ccp_slopes(*(part.index_select(1, cells) for part in parts))

    def curvature(self, counts: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The Hessian of sum ``counts`` log P, as weights [A, N, B] on score score' and a rest."""
        linear, visits = is_linear(self.spec), counts.sum(0)
        if linear and not self.optimal:
            weights = self.shocks.curvature_weights(self.ccp, -visits)
            return weights, self._along_slopes(counts, None) if weights is None else None
        surprise, adjoint = self._adjoint(counts)
        weights = self.shocks.curvature_weights(
            self.ccp, adjoint - visits if self.optimal else -visits
        )
        rest = None if linear else self._second_order(torch.addcmul(surprise, adjoint, self.policy))
        if weights is None:
            rest = self._along_slopes(counts, adjoint) + (0 if rest is None else rest)
        return weights, rest

    def _along_slopes(self, counts: Tensor, adjoint: Tensor | None) -> Tensor:
        """The second derivative [B, K, K] of sum n log P + sum l G along dv, by autograd."""
        with torch.enable_grad():
            point = self.theta if self._shocks_move else self.theta.detach().requires_grad_()
            shocks = self.live.shocks if self._shocks_move else self.shocks
            values = self.choice_values + (self.choice_slope * (point - point.detach()).T).sum(2)
            total = (counts * shocks.finite_log_ccp(values)).sum((0, 1))
            if adjoint is not None:
                total = total + (adjoint * self._shock_term(shocks, values)).sum(0)
            return derivatives.hessian(total, point)

    def _second_order(self, weight: Tensor) -> Tensor:
        """The sum [B, K, K] of ``weight`` [A, N, B] times D2."""
        if self._bilinear:  # D2 is F dW, in the discount factor's row and column
            rest = self.theta.new_zeros(*self.theta.shape, self.theta.shape[1])
            row = (self.model.mover.push(weight).unsqueeze(1) * self.slope).sum(0).T
            rest[:, self.spec.parameters.declared.index(self.spec.discount)] = row
            return rest + rest.mT
        with torch.enable_grad():
            moved = self._given((self.theta - self.theta.detach()).T)
            total = (weight * torch.where(weight == 0, 0.0, moved)).sum((0, 1))
            return derivatives.hessian(total, self.theta)

    def moved(self, theta: Tensor, choice_values: Tensor, choice_slope: Tensor) -> "Linearisation":
        """A given policy's linearisation at other points, where utility is linear.

        Its choice values are then linear in the parameters too, so nothing needs solving.
        """
        other = copy.copy(self)
        for name in ("log_ccp", "score"):
            vars(other).pop(name, None)
        other._adjoints = None
        other.theta, other.choice_values, other.choice_slope = theta, choice_values, choice_slope
        other.ccp = self.shocks.ccp(choice_values)
        other.solved = torch.ones_like(choice_values[0, 0], dtype=torch.bool)
        return other
