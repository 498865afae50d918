"""Values that autograd can differentiate. ``analytic`` has the same derivatives in formulas."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Distribution
from torchddc.solution.closed_form.fixed_point import (
    CHECK_EVERY,
    common_level,
    solve_values,
    state_errors,
)
from torchddc.solution.closed_form.primitives import Primitives
from torchddc.solution.engine import Solver
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.linear import rebound, root_of, solve_linear
from torchddc.transitions.staged import StagedKernel


class Values(NamedTuple):
    """Relative ``value`` [N, B], which is differentiable, and diagnostics [B]."""

    value: Tensor
    gain: Tensor
    residual: Tensor
    iterations: Tensor
    converged: Tensor


@dataclass(frozen=True)
class _Bellman:
    """W = T(W) - g. Holding g constant leaves all of V's dependence on the inputs in W."""

    kernel: Kernel
    shocks: Distribution
    solver: Solver

    def _at(self, inputs: tuple[Tensor, ...]) -> Primitives:
        """The model with its utility, discount factor, shocks and transitions from ``inputs``."""
        utility, discount, *rest = inputs
        count = len(self.shocks.parameters)
        kernel, shocks = (
            rebound(self.kernel, rest[count:]),
            self.shocks.with_parameters(rest[:count]),
        )
        return Primitives(utility, discount, kernel, shocks, torch.ones_like(discount))

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        found = solve_values(self._at(inputs), self.solver)
        return found.value, found.gain, found.residual, found.iterations, found.converged

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        model = self._at(inputs)
        return model.shocks.emax(model.choice_values(x))

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        model = self._at(inputs)
        weights = model.discount * model.shocks.ccp(model.choice_values(x))
        return solve_linear(model.kernel, weights, right, transposed)


def implicit_values(model: Primitives, solver: Solver) -> Values:
    """Solve, with derivatives from the implicit function theorem."""
    inputs = model.utility, model.discount, *model.shocks.parameters
    return Values(*root_of(_Bellman(model.kernel, model.shocks, solver), model.kernel, *inputs))


def unrolled_values(model: Primitives, solver: Solver) -> Values:
    """Solve, with every iteration on autograd's tape."""
    utility, discount, kernel, shocks, _ = model
    members = utility.shape[-1]
    if isinstance(kernel, StagedKernel):
        values: list[Tensor] = []
        for stage, now in zip(
            kernel.stages[::-1], utility.split(kernel.sizes, 1)[::-1], strict=True
        ):
            values.append(
                shocks.mean
                + shocks.emax(now + discount * stage.expect(values[-1]) if values else now)
            )
        value = torch.cat(values[::-1])
        zero = 0 * value.detach().sum(0)
        return Values(
            value, zero, zero, torch.full_like(zero, len(values), dtype=torch.long), zero == 0
        )

    # Derivatives converge only as the iteration forgets its start. An uneven start cannot be the
    # solution by symmetry, and each further Newton step doubles the order that is exact.
    newton, frozen = solver.method != "contraction", kernel.detached()
    value = torch.arange(kernel.states, dtype=utility.dtype, device=utility.device).sin()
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
            change = solve_linear(kernel, discount * ccp, change - gain)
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
        return solve_linear(model.kernel, weights, flow), torch.zeros_like(flow[0].detach())
    # A first solve finds the level, so that the second loses no digits to it.
    level = common_level(solve_linear(model.kernel.detached(), weights.detach(), flow.detach()))
    shifted = flow - level * (1 - model.discount * ccp.sum(0))
    return solve_linear(model.kernel, weights, shifted), level * (1 - model.discount)


def log_ccp(spec: Specification, model: Primitives, policy: Tensor | None = None) -> Tensor:
    """Log choice probabilities [A, N, B]: the model's own, or its best response to ``policy``.

    They are 0 for an unavailable choice, and NaN where the model cannot be solved.
    """
    if policy is not None:
        values = model.choice_values(policy_values(model, policy)[0])
        return or_zero(model.shocks.log_ccp(values), spec.available)
    found = implicit_values(model, Solver())
    logs = or_zero(model.shocks.log_ccp(model.choice_values(found.value)), spec.available)
    return torch.where(found.converged, logs, torch.nan)


def or_zero(logs: Tensor, available: Tensor | None) -> Tensor:
    """Log probabilities [A, N, B], with 0 in place of an unavailable choice's minus infinity."""
    return logs if available is None else torch.where(available.unsqueeze(-1), logs, 0.0)
