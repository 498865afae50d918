"""The Bellman equation and the linear system I - F_w, as differentiable operations."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Primitives
from torchddc.numerics.implicit import Equation, fixed_point
from torchddc.numerics.tensors import tracked
from torchddc.solution.closed_form.fixed_point import (
    CHECK_EVERY,
    EULER,
    Solver,
    common_level,
    solve_values,
    state_errors,
)
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.staged import StagedKernel


class Values(NamedTuple):
    """Relative ``value`` [N, B], which is differentiable, and diagnostics [B]."""

    value: Tensor
    gain: Tensor
    residual: Tensor
    iterations: Tensor
    converged: Tensor


def _bound(kernel: Kernel, tensors: tuple[Tensor, ...]) -> Kernel:
    return kernel.with_tensors(tensors) if tensors else kernel


def _frozen(kernel: Kernel) -> Kernel:
    """The same transitions, off autograd's tape."""
    if any(tracked(tensor) for tensor in kernel.tensors):
        return kernel.with_tensors([tensor.detach() for tensor in kernel.tensors])
    return kernel


def _root(equation: Equation, kernel: Kernel, *inputs: Tensor) -> tuple[Tensor, ...]:
    """Solve. A kernel that is shared and constant stays whole, with what it has worked out."""
    constant = not any(tracked(tensor) for tensor in kernel.tensors)
    if constant and not any(tracked(tensor) for tensor in inputs):
        return equation.root(*inputs)
    return fixed_point(
        equation, *inputs, *(() if constant and kernel.members == 1 else kernel.tensors)
    )


@dataclass(frozen=True)
class _Linear:
    """x = right + F_w x, or the same with the transpose."""

    kernel: Kernel
    transposed: bool

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        right, weights = inputs[:2]
        kernel = _bound(self.kernel, inputs[2:])
        members = max(right.shape[-1], weights.shape[-1], kernel.members)
        system = kernel.system(weights.expand(-1, -1, members).contiguous())
        solved = system.solve(right.expand(-1, members).unsqueeze(1).contiguous(), self.transposed)
        return (solved.squeeze(1).clone(),)

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[0] + _bound(self.kernel, inputs[2:]).apply(inputs[1], x, self.transposed)

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        return solve_linear(
            _bound(self.kernel, inputs[2:]), inputs[1], right, transposed != self.transposed
        )


def solve_linear(
    kernel: Kernel, weights: Tensor, right: Tensor, transposed: bool = False
) -> Tensor:
    """(I - F_w)^-1 ``right`` [N, B], or the same with the transpose."""
    return _root(_Linear(kernel, transposed), kernel, right, weights)[0]


@dataclass(frozen=True)
class _Bellman:
    """W = T(W) - g. Holding g constant leaves all of V's dependence on the inputs in W."""

    kernel: Kernel
    solver: Solver

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        found = solve_values(inputs[0], inputs[1], _bound(self.kernel, inputs[2:]), self.solver)
        return found.value, found.gain, found.residual, found.iterations, found.converged

    def _choice_values(self, x: Tensor, inputs: tuple[Tensor, ...]) -> Tensor:
        return inputs[0] + inputs[1] * _bound(self.kernel, inputs[2:]).expect(x)

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        return log_sum_exp(self._choice_values(x, inputs))

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        weights = inputs[1] * self._choice_values(x, inputs).softmax(0)
        return solve_linear(_bound(self.kernel, inputs[2:]), weights, right, transposed)


def log_sum_exp(choice_values: Tensor) -> Tensor:
    """Over the first axis, with finite derivatives of every order beside minus infinity."""
    top = choice_values.detach().amax(0)
    return top + (choice_values - top).exp().sum(0).log()


def choice_values(model: Primitives, value: Tensor) -> Tensor:
    """u + beta F ``value``, as [A, N, B]."""
    return model.utility + model.discount * model.kernel.expect(value)


def implicit_values(model: Primitives, solver: Solver) -> Values:
    """Solve, with derivatives from the implicit function theorem."""
    return Values(
        *_root(_Bellman(model.kernel, solver), model.kernel, model.utility, model.discount)
    )


def unrolled_values(model: Primitives, solver: Solver) -> Values:
    """Solve, with every iteration on autograd's tape."""
    utility, discount, kernel, _ = model
    members = utility.shape[-1]
    if isinstance(kernel, StagedKernel):
        values: list[Tensor] = []
        for stage, now in zip(
            kernel.stages[::-1], utility.split(kernel.sizes, 1)[::-1], strict=True
        ):
            values.append(
                EULER + log_sum_exp(now + discount * stage.expect(values[-1]) if values else now)
            )
        value = torch.cat(values[::-1])
        zero = 0 * value.detach().sum(0)
        return Values(
            value, zero, zero, torch.full_like(zero, len(values), dtype=torch.long), zero == 0
        )

    # Derivatives converge only as the iteration forgets its start. An uneven start cannot be the
    # solution by symmetry, and each further Newton step doubles the order that is exact.
    newton, frozen = solver.method != "contraction", _frozen(kernel)
    value = torch.arange(kernel.states, dtype=utility.dtype, device=utility.device).sin()
    value = value.unsqueeze(1).expand(-1, members)
    iterations = torch.zeros(members, dtype=torch.long, device=utility.device)
    spare, limit = 2 if newton else 4 * CHECK_EVERY, solver.limits[newton]
    for step in range(limit + 1):
        current = choice_values(model, value)
        change = log_sum_exp(current) - value
        ccp = current.softmax(0)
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
    level = change.gather(0, anchor)[0] + EULER
    return Values(value, level, error.amax(0) - error.amin(0), iterations, excess <= 1)


def expected_flow(utility: Tensor, ccp: Tensor) -> Tensor:
    """The mean of utility plus the chosen shock [N, B], for an agent who follows ``ccp``."""
    taken = ccp != 0
    inside = torch.where(taken, utility, 0.0) - torch.where(taken, ccp, 1.0).log()
    return (ccp * (inside + EULER)).sum(0)


def policy_values(model: Primitives, ccp: Tensor) -> tuple[Tensor, Tensor]:
    """The relative value [N, B] and the gain [B] of following ``ccp`` [A, N, B]."""
    flow, weights = expected_flow(model.utility, ccp), model.discount * ccp
    if isinstance(model.kernel, StagedKernel):
        return solve_linear(model.kernel, weights, flow), torch.zeros_like(flow[0].detach())
    # A first solve finds the level, so that the second loses no digits to it.
    level = common_level(solve_linear(_frozen(model.kernel), weights.detach(), flow.detach()))
    shifted = flow - level * (1 - model.discount * ccp.sum(0))
    return solve_linear(model.kernel, weights, shifted), level * (1 - model.discount)
