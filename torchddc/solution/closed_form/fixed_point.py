"""The values of a model with closed-form shocks, without derivatives.

With T(V) = Emax(u + beta F V), adding a constant c to V adds beta c to T(V). So an
infinite horizon is solved for relative values W and a gain g with T(W) = W + g, and
V = W + g / (1 - beta). W stays of the size of utility however close beta is to 1, and the residual
is the span, max less min, of T(W) - W. A Newton-Kantorovich step solves
(I - beta F_P) step = T(W) - W, and is the same as a step of policy iteration.

Beside a state with a huge penalty, a residual that is small for the spread of the values can be
large for the other states. Such a model is iterated further, until each state's error is small for
its own value, with W measured from the state whose V is nearest to zero.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.numerics.held import constant
from torchddc.numerics.tensors import FLOAT, take, tracked
from torchddc.solution.closed_form.compiled import compiled_values
from torchddc.solution.closed_form.primitives import Primitives
from torchddc.solution.closed_form.recursions import Values, absolute_values, backward_values
from torchddc.solution.engine import Solver
from torchddc.transitions.mover import Mover
from torchddc.transitions.staged import StagedMover

CHECK_EVERY = 8
# The most steps of ``_approach``, and a residual that it takes for large.
APPROACH_STEPS, FAR = 12, 0.01
# Newton's own iteration removes what an iterative linear solver leaves.
STEP_TOLERANCE = 1e-6
# Values that spread more widely than this are checked state by state.
WIDE = 1e3
# With more values than this, finished members leave the batch.
CPU_SPLIT_FROM, GPU_SPLIT_FROM = 4000, 4_000_000


class SolvedValues(NamedTuple):
    """Relative ``value`` [N, B], ``choice_values`` and ``ccp`` [A, N, B], and the rest [B]."""

    value: Tensor
    choice_values: Tensor
    ccp: Tensor
    gain: Tensor
    residual: Tensor
    iterations: Tensor
    converged: Tensor


def common_level(values: Tensor) -> Tensor:
    """The number nearest to zero in the range of ``values`` [N, ...].

    Subtracting it makes no value larger, so one huge value costs the others no digits.
    """
    low, high = _range(values)
    return low.relu().minimum(high)


class StateErrors(NamedTuple):
    """The Bellman equation's ``error`` and the ``size`` of its terms [N, B], measured from the
    ``anchor`` state [1, B], whose change is the ``gain`` [B].
    """

    anchor: Tensor
    gain: Tensor
    error: Tensor
    size: Tensor


def state_errors(
    mover: Mover, discount: Tensor, value: Tensor, change: Tensor, ccp: Tensor
) -> StateErrors:
    """Judge each state's ``change``, T(W) - W, beside the values that enter its own equation."""
    anchor = (value + change / (1 - discount)).abs().argmin(0, keepdim=True)
    gain, size = change.gather(0, anchor), (value - value.gather(0, anchor)).abs()
    size = 1 + gain.abs() + size + mover.apply(ccp, size)
    return StateErrors(anchor, gain[0], change - gain, size)


def solve_values(model: Primitives, solver: Solver, guess: Tensor | None = None) -> SolvedValues:
    """Solve the model, from ``guess`` [N, B] if the horizon is infinite.

    The choice values and probabilities are those without present bias.
    """
    mover, members = model.mover, model.members
    if model.sophisticated:
        return _with_choices(model, backward_values(model))
    if isinstance(mover, StagedMover):
        return _backward_induction(model, mover)
    if not model.relative:
        return _with_choices(model, absolute_values(model, solver, guess))
    value = model.utility.new_zeros(mover.states, members) if guess is None else guess
    newton = solver.method != "contraction" and solver.max_iterations is None
    if newton and (near := compiled_values(model, value, solver.tolerance)):
        # The torch code confirms each member, and takes over any that the kernel left.
        found = _iterate(model, solver, near[0], True, 0, 0)
        return found._replace(iterations=found.iterations + near[1])
    cheap = solver.method == "auto" and mover.newton_cost(members) < 12
    newton, steps = solver.method == "policy" or cheap, 0
    if newton and not value.is_cpu and value.numel() <= GPU_SPLIT_FROM:
        value, steps = _approach(model, solver, value)
    return _iterate(model, solver, value, newton, steps, steps)


def _approach(model: Primitives, solver: Solver, value: Tensor) -> tuple[Tensor, int]:
    """Newton steps for all members alike, and their number. ``_iterate`` judges the result.

    On a GPU, judging each member at every step would cost a quarter of the launches.
    """
    system, steps, last, size = None, 0, False, 0.0
    while steps < min(APPROACH_STEPS, *solver.limits) and not last:
        change, ccp = model.shocks.emax_and_ccp(model.choice_values(value))
        change = change.sub_(value) - change[0]
        # A step from far away is not the last but one, so its result needs no look.
        size = FAR if size > FAR else float(torch.linalg.vector_norm(change, math.inf))
        if not size > solver.tolerance:
            break
        # Convergence is quadratic, so one more step will do, and the last factors serve for it.
        last = size < solver.tolerance**0.5
        if system is None or size > solver.tolerance**0.75:
            system = model.mover.system(ccp.mul_(model.discount))
        step = system.solve(change.unsqueeze(1), tolerance=STEP_TOLERANCE).squeeze(1)
        value, steps = step.add_(value) - step[0], steps + 1
    return value, steps


def _refine(model: Primitives, solver: Solver, rough: SolvedValues) -> SolvedValues:
    """Continue from ``rough`` until every state meets the tolerance on its own scale."""
    newton, (discount, mover, shocks) = solver.method != "contraction", model[1:4]
    value, iterations, limit = rough.value, rough.iterations, solver.limits[newton]
    anchor = (value + rough.gain / (1 - discount)).abs().argmin(0, keepdim=True)
    for step in range(limit + 1):
        value = value - value.gather(0, anchor)
        choice_values = model.choice_values(value)
        best, ccp = shocks.emax_and_ccp(choice_values)
        anchor, gain, error, size = state_errors(mover, discount, value, best - value, ccp)
        excess = error.abs() / (solver.tolerance * size)
        worst = excess.amax(0)
        running = (worst > 1) & (iterations < solver.limits[0])
        if step == limit or not bool(running.any()):
            break
        if newton:  # the rounding errors of huge values are left out, lest they swamp the rest
            right = error.masked_fill(excess < 0.1, 0).unsqueeze(1)
            move = mover.system(ccp * discount).solve(right, tolerance=STEP_TOLERANCE).squeeze(1)
        else:
            move = error
        value, iterations = torch.where(running, value + move, value), iterations + running
    residual = error.amax(0) - error.amin(0)
    return SolvedValues(
        value, choice_values, ccp, gain + shocks.mean, residual, iterations, worst <= 1
    )


def _merged(whole: SolvedValues, members: Tensor, part: SolvedValues) -> SolvedValues:
    return SolvedValues(*(a.index_copy(-1, members, b) for a, b in zip(whole, part, strict=True)))


def _range(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of ``values`` [N, B]. On a CPU, two passes are the faster."""
    plain = values.is_cpu or tracked(values)  # aminmax has no derivative in older releases
    return (values.amin(0), values.amax(0)) if plain else values.aminmax(dim=0)


def _iterate(
    model: Primitives,
    solver: Solver,
    value: Tensor,
    newton: bool,
    steps: int,
    newton_steps: int,
) -> SolvedValues:
    members, (utility, discount, mover, shocks) = value.shape[-1], model[:4]
    most, most_newton = solver.limits
    split_from = CPU_SPLIT_FROM if value.is_cpu else GPU_SPLIT_FROM
    iterations = torch.full((members,), steps, device=value.device)
    previous, expected, tolerance = None, None, constant((solver.tolerance,), FLOAT, value.device)
    while True:
        choice_values = model.choice_values(value)
        change, ccp = shocks.emax_and_ccp(choice_values)
        low, high = _range(change.sub_(value))
        residual, gain = high - low, low.lerp_(high, 0.5)
        least, greatest = _range(value)
        wanted = torch.add(tolerance, greatest.sub_(least).add_(gain.abs()), alpha=solver.tolerance)
        running = residual > wanted
        left = int(running.sum())
        stop = left == 0 or steps >= most or newton_steps >= most_newton
        if stop or (left <= members // 2 and value.numel() > split_from):
            found = SolvedValues(
                value,
                choice_values,
                ccp,
                gain + shocks.mean,
                residual,
                iterations,
                residual <= wanted,
            )
            wide = (wanted > WIDE * solver.tolerance).nonzero().squeeze(1)
            if len(wide) and len(some := wide[found.converged[wide]]):
                rough = SolvedValues(*(take(part, some) for part in found))
                found = _merged(found, some, _refine(model.select(some), solver, rough))
            if stop:
                return found
            rest = running.nonzero().squeeze(1)
            late = _iterate(
                model.select(rest),
                solver,
                take(value, rest),
                newton,
                steps,
                newton_steps,
            )
            return _merged(found, rest, late)
        if solver.method == "auto" and not newton and previous is not None:
            rate = (residual / previous).clamp(max=1 - 1e-9).log() / CHECK_EVERY
            needed = torch.where(running, (wanted / residual).log() / rate, 0.0).sum() / left
            newton = float(needed) > 4 * mover.newton_cost(members)
        if newton:
            right = change.sub_(gain).unsqueeze(1)
            new = value + mover.system(ccp.mul_(discount)).solve(
                right, tolerance=STEP_TOLERANCE
            ).squeeze(1)
            taken, newton_steps = 1, newton_steps + 1
        else:
            new, taken, previous = change.add_(value), min(CHECK_EVERY, most - steps), residual
            for _ in range(taken - 1):  # in place, since fresh memory costs as much as the work
                expected = mover.expect_again(new, expected)
                torch.addcmul(utility, discount, expected, out=choice_values)
                shocks.write_emax(choice_values, new, ccp[0])
        new = new - new[0]
        value = new if left == members else torch.where(running, new, value)
        iterations, steps = iterations.add(running, alpha=taken), steps + taken


def _with_choices(model: Primitives, found: Values) -> SolvedValues:
    choice_values = model.choice_values(found.value)
    return SolvedValues(found.value, choice_values, model.shocks.ccp(choice_values), *found[1:])


def _backward_induction(model: Primitives, mover: StagedMover) -> SolvedValues:
    members, shocks = model.members, model.shocks
    choice_values = model.utility.expand(-1, -1, members).clone(
        memory_format=torch.contiguous_format
    )
    values: list[Tensor] = []
    steps = zip(mover.stages, *map(model.by_period, (choice_values, model.discount)), strict=True)
    for stage, now, discount in reversed(list(steps)):
        if values:
            now.addcmul_(discount, stage.expect(values[-1]))
        values.append(shocks.emax_and_ccp(now)[0].add_(shocks.mean))
    value = torch.cat(values[::-1])
    converged = value.sum(0).isfinite()
    zero = torch.zeros_like(value[0])
    periods = torch.full_like(converged, len(values), dtype=torch.long)
    residual = zero.masked_fill(~converged, math.nan)
    return SolvedValues(
        value, choice_values, shocks.ccp(choice_values), zero, residual, periods, converged
    )
