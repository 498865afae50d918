"""Values by plain recursions, which autograd can follow: a finite horizon, and an infinite one in
which agents end or the discount factor varies.

In the second case a constant added to all values changes the choices, so the values themselves are
solved for. A discount factor of 1 is no contraction. The values are finite if the best policy's
expected discounted duration, (I - F_w)^-1 1 with w = beta P, is. Policy iteration finds them from
any policy with a finite duration, such as choosing at random.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.solution.closed_form.primitives import Primitives
from torchddc.solution.engine import Solver
from torchddc.transitions.linear import solve_linear

# An expected duration beyond this many periods cannot be told from an infinite one.
LONGEST_DURATION = 1e10


class Values(NamedTuple):
    """The ``value`` [N, B], relative if the model's are, and diagnostics [B]."""

    value: Tensor
    gain: Tensor
    residual: Tensor
    iterations: Tensor
    converged: Tensor


def backward_values(model: Primitives) -> Values:
    """Backward induction. For sophisticated agents the value is what earlier selves foresee."""
    shocks, values = model.shocks, list[Tensor]()
    final = torch.zeros_like(model.utility[:1, :, :1]) if model.final is None else model.final
    steps = zip(*map(model.by_period, (model.utility, model.discount, final)), strict=True)
    for t, (utility, discount, last) in reversed(list(enumerate(steps))):
        future = discount * model.mover.stage(t).expect(values[-1]) if values else 0.0
        if model.sophisticated and model.bias is not None:
            ahead = future + last
            value = model.foreseen(utility + future - (1 - model.bias) * ahead, ahead)
        else:
            value = shocks.emax(utility + future)
        values.append((value + shocks.mean).expand(-1, model.members))
    value = torch.cat(values[::-1])
    zero = 0 * value.detach().sum(0)
    return Values(
        value, zero, zero, torch.full_like(zero, len(values), dtype=torch.long), zero == 0
    )


def _value_of_random_choices(model: Primitives) -> Tensor:
    """Choices that a huge penalty forbids are left out, lest they swamp the rest."""
    possible = model.utility.detach() > model.utility.detach().amax(0) - 1e6
    ccp = (possible.double() / possible.sum(0)).expand(-1, -1, model.members)
    flow = (ccp * torch.where(possible, model.utility, 0.0)).sum(0) + model.shocks.mean
    return solve_linear(model.mover, model.discount * ccp, flow)


def absolute_values(
    model: Primitives, solver: Solver, guess: Tensor | None = None, spare: int = 0
) -> Values:
    """Iterate from ``guess`` [N, B], and for ``spare`` steps beyond the tolerance.

    Where values are not finite they are NaN, and the residual is infinite.
    """
    mover, shocks, newton = model.mover, model.shocks, solver.method != "contraction"
    frozen, patient = mover.detached(), bool((model.discount.detach() >= 1).any())
    if guess is not None:
        value = guess
    elif patient and newton:
        value = _value_of_random_choices(model)
    else:
        value = model.utility.new_zeros(mover.states, model.members)
    iterations = torch.zeros_like(value[0], dtype=torch.long)
    for step in range((limit := solver.limits[newton]) + 1):
        choice_values = model.choice_values(value)
        error = shocks.emax(choice_values) + shocks.mean - value
        weights, size = model.discount * shocks.ccp(choice_values), value.detach().abs()
        size = 1 + size + frozen.apply(weights.detach(), size)
        excess = (error.detach().abs() / size).amax(0) / solver.tolerance
        running = excess > 1
        spare -= not bool(running.any())
        if spare < 0 or step == limit:
            break
        iterations = iterations + running
        value = value + (solve_linear(mover, weights, error) if newton else error)
    residual, converged = error.detach().abs().amax(0), excess <= 1
    if patient:
        duration = solve_linear(frozen, weights.detach(), torch.ones_like(size))
        finite = ((duration > 0.5) & (duration < LONGEST_DURATION)).all(0)
        if guess is not None and not bool((finite & converged).all()):
            return absolute_values(model, solver)
        undefined = model.utility.isnan().flatten(0, 1).any(0)
        value, converged = torch.where(finite, value, torch.nan), converged & finite
        residual = torch.where(finite | undefined, residual, torch.inf)
    return Values(value, torch.zeros_like(residual), residual, iterations, converged)
