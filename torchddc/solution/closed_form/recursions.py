"""Values by plain recursions, which autograd can follow: a finite horizon, and an infinite one in
which agents end or the discount factor varies.

In the second case a constant added to all values changes the choices, so the values themselves are
solved for. A discount factor of 1 is no contraction. The values are finite if the best policy's
expected discounted duration, (I - F_w)^-1 1 with w = beta P, is. Policy iteration finds them from
any policy with a finite duration, such as choosing at random. Where most choices lead away from the
end, that duration is too long to compute, and the first policy heads for the end instead.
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


def _at_random(model: Primitives, among: Tensor) -> Tensor:
    """The policy [A, N, B] that takes each of the choices ``among`` [A, N, B or 1] equally."""
    return (among.double() / among.sum(0)).expand(-1, -1, model.members)


def _has_finite_duration(model: Primitives, weights: Tensor) -> Tensor:
    """Which members [B] end, or discount, within LONGEST_DURATION under ``weights`` [A, N, B]."""
    ones = torch.ones_like(weights[0].detach())
    duration = solve_linear(model.mover.detached(), weights.detach(), ones)
    return ((duration > 0.5) & (duration < LONGEST_DURATION)).all(0)


def _towards_the_end(model: Primitives, possible: Tensor) -> Tensor:
    """Those ``possible`` choices [A, N, B] that can begin a shortest way to a discounted period.

    From a state that has no such way, they are all the possible ones.
    """
    mover = model.mover.detached()
    possible = possible.expand(-1, -1, model.members)
    chosen = possible & (model.discount.detach() < 1)
    while True:
        reached = chosen.any(0)
        nearer = possible & ~reached & (mover.expect(reached.double()) > 0)
        if not bool(nearer.any()):
            return torch.where(reached, chosen, possible)
        chosen = chosen | nearer


def _first_value(model: Primitives) -> Tensor:
    """The value [N, B] of a policy that ends, if any does.

    Choices that a huge penalty forbids are left out, lest they swamp the rest.
    """
    possible = model.utility.detach() > model.utility.detach().amax(0) - 1e6
    ccp = _at_random(model, possible)
    ends = _has_finite_duration(model, model.discount * ccp)
    if not bool(ends.all()):
        ccp = torch.where(ends, ccp, _at_random(model, _towards_the_end(model, possible)))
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
        value = _first_value(model)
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
        finite = _has_finite_duration(model, weights)
        if guess is not None and not bool((finite & converged).all()):
            return absolute_values(model, solver)
        undefined = model.utility.isnan().flatten(0, 1).any(0)
        value, converged = torch.where(finite, value, torch.nan), converged & finite
        residual = torch.where(finite | undefined, residual, torch.inf)
    return Values(value, torch.zeros_like(residual), residual, iterations, converged)
