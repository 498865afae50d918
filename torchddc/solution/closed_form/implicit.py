"""Values that autograd can differentiate. ``analytic`` has the same derivatives in formulas."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.model.compiled.points import Points
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Distribution
from torchddc.numerics.held import constant
from torchddc.solution.closed_form.fixed_point import (
    CHECK_EVERY,
    common_level,
    solve_values,
    state_errors,
)
from torchddc.solution.closed_form.primitives import Primitives, in_units, primitives_at
from torchddc.solution.closed_form.recursions import Values, absolute_values, backward_values
from torchddc.solution.engine import Solver
from torchddc.transitions.linear import rebound, root_of, solve_linear
from torchddc.transitions.mover import Mover


@dataclass(frozen=True)
class _Bellman:
    """W = T(W) - g. Holding g constant leaves all of V's dependence on the inputs in W."""

    mover: Mover
    shocks: Distribution
    solver: Solver

    def _at(self, inputs: tuple[Tensor, ...]) -> Primitives:
        """The model with its utility, discount factor, shocks and transitions from ``inputs``."""
        utility, discount, *rest = inputs
        count = len(self.shocks.parameters)
        mover, shocks = (
            rebound(self.mover, rest[count:]),
            self.shocks.with_parameters(rest[:count]),
        )
        return Primitives(utility, discount, mover, shocks, torch.ones_like(discount))

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        found = solve_values(self._at(inputs), self.solver)
        return found.value, found.gain, found.residual, found.iterations, found.converged

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        model = self._at(inputs)
        return model.shocks.emax(model.choice_values(x))

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        model = self._at(inputs)
        weights = model.discount * model.shocks.ccp(model.choice_values(x))
        return solve_linear(model.mover, weights, right, transposed)


def implicit_values(model: Primitives, solver: Solver) -> Values:
    """Solve, with derivatives from the implicit function theorem."""
    if model.sophisticated:
        return backward_values(model)
    inputs = model.utility, model.discount, *model.shocks.parameters
    return Values(*root_of(_Bellman(model.mover, model.shocks, solver), model.mover, *inputs))


def unrolled_values(model: Primitives, solver: Solver) -> Values:
    """Solve, with every iteration on autograd's tape."""
    utility, discount, mover, shocks = model[:4]
    members, newton = utility.shape[-1], solver.method != "contraction"
    if mover.periods is not None:
        return backward_values(model)
    if not model.relative:
        return absolute_values(model, solver, spare=2 if newton else 4 * CHECK_EVERY)

    # Derivatives converge only as the iteration forgets its start. An uneven start cannot be the
    # solution by symmetry, and each further Newton step doubles the order that is exact.
    frozen = mover.detached()
    value = torch.arange(mover.states, dtype=utility.dtype, device=utility.device).sin()
    value = value.unsqueeze(1).expand(-1, members)
    iterations = torch.zeros(members, dtype=torch.long, device=utility.device)
    spare, limit = 2 if newton else 4 * CHECK_EVERY, solver.limits[newton]
    for step in range(limit + 1):
        current = model.choice_values(value)
        change = shocks.emax(current) - value
        ccp = shocks.ccp(current)
        anchor, gain, error, size = state_errors(
            frozen, discount.detach(), value.detach(), change.detach(), ccp.detach()
        )
        excess = (error.abs() / size).amax(0) / solver.tolerance
        running = excess > 0.5  # the errors lie on both sides of the anchor's
        if newton or step % CHECK_EVERY == 0:
            spare -= 0 if bool(running.any()) else 1 if newton else CHECK_EVERY
        if spare < 0 or step == limit:
            break
        iterations = iterations + running
        if newton:
            change = solve_linear(mover, discount * ccp, change - gain)
        value = value + change
        value = value - value.gather(0, anchor)
    # The gain carries the derivative of the level here.
    level = change.gather(0, anchor)[0] + shocks.mean
    return Values(value, level, error.amax(0) - error.amin(0), iterations, excess <= 1)


def expected_flow(model: Primitives, ccp: Tensor) -> Tensor:
    """The mean of utility plus the chosen shock [N, B], for an agent who follows ``ccp``."""
    utility = (ccp * torch.where(ccp != 0, model.utility, 0.0)).sum(0)
    return utility + (model.shocks.expected_shock(ccp) + model.shocks.mean * ccp.sum(0))


def policy_values(model: Primitives, ccp: Tensor) -> tuple[Tensor, Tensor]:
    """The relative value [N, B] and the gain [B] of following ``ccp`` [A, N, B]."""
    flow, weights = expected_flow(model, ccp), model.discount * ccp
    if not model.relative:
        return solve_linear(model.mover, weights, flow), torch.zeros_like(flow[0].detach())
    # A first solve finds the level, so that the second loses no digits to it.
    level = common_level(solve_linear(model.mover.detached(), weights.detach(), flow.detach()))
    shifted = flow - level * (1 - model.discount * ccp.sum(0))
    return solve_linear(model.mover, weights, shifted), level * (1 - model.discount)


def decision_values(
    spec: Specification, model: Primitives, theta: Tensor, value: Tensor, points: Points | None
) -> Tensor:
    """The values [A, n, B] by which agents decide, in every cell or else at real-valued ``points``.

    At a point, utility is evaluated as it is and the future is interpolated.
    """
    if points is None:
        return model.decision_values(value)
    points = points.spread(len(theta))
    future = points.interpolate(model.continuation(value))
    utility = in_units(spec.payoffs.at_points(theta, points.values), 1 / model.scale)
    values = utility + (future if model.bias is None else model.bias * future)
    return torch.where(points.available, values, -torch.inf)


def log_ccp(spec: Specification, model: Primitives, policy: Tensor) -> Tensor:
    """The log probabilities [A, N, B] of the best response to ``policy``; 0 where unavailable."""
    values = model.choice_values(policy_values(model, policy)[0])
    return or_zero(model.shocks.log_ccp(values), spec.available)


def solved_log_ccp(
    spec: Specification, theta: Tensor, mover: Mover | None, points: Points | None = None
) -> tuple[Tensor, Mover]:
    """The model's own log choice probabilities [A, n, B] at ``theta`` [B, K0], and its transitions.

    They are 0 for an unavailable choice, and NaN where the model cannot be solved.
    """
    model = primitives_at(spec, theta, mover)
    found = implicit_values(model, Solver())
    logs = model.shocks.log_ccp(decision_values(spec, model, theta, found.value, points))
    logs = torch.where(offered(spec, points, len(theta)), logs, 0.0)
    return torch.where(found.converged, logs, torch.nan), model.mover


def offered(spec: Specification, points: Points | None, members: int) -> Tensor:
    """Which choices [A, n, B or 1] are available, in every cell or else at ``points``."""
    if points is not None:
        return points.spread(members).available
    if spec.available is None:
        return constant((True,), torch.bool, spec.device)
    return spec.available.unsqueeze(-1)


def or_zero(logs: Tensor, available: Tensor | None) -> Tensor:
    """Log probabilities [A, N, B], with 0 in place of an unavailable choice's minus infinity."""
    return logs if available is None else torch.where(available.unsqueeze(-1), logs, 0.0)
