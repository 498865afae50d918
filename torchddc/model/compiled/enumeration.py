"""Enumerate the reachable states of named variables, a whole period at a time, on the CPU."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.chances import REMEDY
from torchddc.model.compiled.law import Law, distinct
from torchddc.model.compiled.scouting import cells_ahead, runaway, states_within
from torchddc.model.compiled.sequential_plan import one_by_one
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.numerics.memory import capacity, require
from torchddc.numerics.tensors import CPU, FLOAT
from torchddc.transitions.mover import Mover
from torchddc.transitions.sequential import SequentialMover
from torchddc.transitions.sparse import SparseMover
from torchddc.transitions.staged import StagedMover

LONGEST_PATH = 5000
# Looking ahead takes a moment too, so it waits until listing has handled so many states.
SCOUT_FROM = 100_000


@dataclass(frozen=True)
class Enumeration:
    """The states of a ``law``, their transitions, and which choices [A, cells] are available.

    ``beyond`` holds the states after the last period, if a terminal value needs them.
    """

    law: Law
    space: NamedSpace
    mover: Mover
    available: Tensor
    beyond: NamedSpace | None

    @property
    def chains(self) -> Chains:
        """The variables that move at random."""
        return self.law.chains


class _Moves(NamedTuple):
    """One period's moves: the states [V, m] that they reach, some more than once, and a function
    that gives their mover from each one's number and the count of next states.
    """

    reached: Tensor
    mover: Callable[[Tensor, int], Mover]


def _certain_mover(law: Law, following: Tensor, targets: int) -> Mover:
    """The mover of moves to the states ``following`` [A, n]."""
    if law.chains.tables:
        return SequentialMover(following.long(), [], law.chains.default_tables, targets)
    row = law.rows(following.numel()).view(following.shape)
    return SparseMover(
        following.reshape(1, -1).int(), row, torch.ones(1, 1, 1, dtype=FLOAT), targets
    )


def _written_out(law: Law, codes: Tensor, certain: Tensor, moving: Tensor) -> _Moves:
    """Every combination of the Markov variables' next values."""
    count, choices = codes.shape[1], len(law.choices)
    moves = choices * count * law.chains.branches
    require(moves * (4.0 * len(codes) + 32), CPU, f"A period of {count:,} states", REMEDY)
    following = certain.unsqueeze(1)
    for i, _, order, _ in law.chains.values():
        following = following.unsqueeze(2).repeat(1, 1, order.shape[-1], 1, 1)
        following[i] = order[:, codes[i].long()].permute(2, 0, 1)
        following = following.flatten(1, 2)
    # A choice that is never taken moves as one that is, so that it reaches nothing new.
    barred, state = (~moving).nonzero().unbind(1)
    alive = moving.any(0)
    other = torch.where(alive[state], state, alive.to(torch.int8).argmax())
    instead = moving[:, other].to(torch.int8).argmax(0)
    following[:, :, barred, state] = following[:, :, instead, other]
    weight = law.chains.weights(codes)

    def mover(place: Tensor, targets: int) -> Mover:
        index = place.view(len(weight), -1).int()
        return SparseMover(index, law.rows(choices * count).view(choices, -1), weight, targets)

    return _Moves(following.flatten(1), mover)


def _one_by_one(law: Law, codes: Tensor, period: int, certain: Tensor, moving: Tensor) -> _Moves:
    """The random variables in turn."""
    tables = law.chains.tables
    dated = torch.cat([codes, torch.full_like(codes[:1], period)])
    taken = [(a, dated[:, own]) for a, own in enumerate(moving) if bool(own.any())]
    found = [zip(*(table.rows(own, a) for a, own in taken), strict=True) for table in tables]
    rows, contexts = zip(*([torch.cat(part) for part in own] for own in found), strict=True)
    following = certain[:, moving]
    following[[table.variable for table in tables]] = 0
    first, steps, reached = one_by_one(tables, following, list(rows), list(contexts))
    entry = first[:1].repeat(moving.shape).masked_scatter_(moving, first)

    def mover(place: Tensor, targets: int) -> Mover:
        place, own = place.long(), []
        for table, step in zip(tables, steps, strict=True):
            value = place.new_zeros(targets).index_put_((place,), reached[table.variable].long())
            own.append(step._replace(row=table.places(step.row), reached=value))
        own[-1] = own[-1]._replace(source=place[own[-1].source])
        return SequentialMover(entry, own, law.chains.default_tables, targets)

    return _Moves(reached, mover)


def _period(law: Law, codes: Tensor, period: int, last: bool = False) -> tuple[Tensor, _Moves]:
    """Which choices [A, n] these states allow, and their moves unless they are the ``last``."""
    x = law.variables(codes, period)
    allowed = law.available(x, law.alive(x, codes.shape[1]))
    if last or not bool(allowed.any()):  # one state stands for all that follows
        return allowed, _Moves(
            codes[:, :1],
            lambda place, targets: _certain_mover(law, place.expand(allowed.shape), targets),
        )
    moving = law.moving(codes, allowed)
    certain = law.certain(codes, x, moving)
    if law.chains.tables:
        return allowed, _one_by_one(law, codes, period, certain, moving)
    return allowed, _written_out(law, codes, certain, moving)


def _trend(sizes: list[int], horizon: int) -> float:
    """The cells of all periods, if their ``sizes`` so far go on growing as a power of time."""
    now = len(sizes)
    if now < 3:
        return sum(sizes)
    power = math.log(sizes[-1] / sizes[-2]) / math.log(now / (now - 1))
    later = torch.arange(now + 1, max(now, horizon) + 1, dtype=FLOAT) / now
    return sum(sizes) + sizes[-1] * float((later**power).sum())


def _finite(law: Law, horizon: int, terminal: bool, cell_bytes: float) -> Enumeration:
    codes = distinct(list(law.first(cell_bytes)))[0]
    periods: list[Tensor] = []
    masks, plans, total = [], [], 0
    scouted = False
    for t in range(horizon):
        count = codes.shape[1]
        total += count
        growing = t > 0 and count >= periods[-1].shape[1]
        foreseen = total + growing * count * (horizon - 1 - t)
        if total > SCOUT_FROM and growing and not scouted:
            room = capacity(CPU) / cell_bytes
            if _trend([*(part.shape[1] for part in periods), count], horizon) > room:
                foreseen = max(foreseen, total + cells_ahead(law, codes, t, horizon, room))
                scouted = True
        require(foreseen * cell_bytes, CPU, f"A model of {foreseen:,} or more states", REMEDY)
        if t < horizon - 1 + terminal and (t.bit_count() < 2 or t == horizon - 2):
            law.check_not_random(codes, t)
            if t == 0:
                law.check_choice_names(codes)
        periods.append(codes)
        allowed, moves = _period(law, codes, t, last=t == horizon - 1 and not terminal)
        codes, place = distinct(list(moves.reached))
        masks.append(allowed)
        plans.append(functools.partial(moves.mover, place, codes.shape[1]))
        del moves
    sizes = [part.shape[1] for part in periods]
    law.rows(len(law.choices) * max(sizes))
    stages = [plan() for plan in plans]  # only now are all rows of the tables known
    for t in range(1, horizon if law.chains.tables else 0):
        if _same(stages[t - 1], stages[t]):
            stages[t] = stages[t - 1]
    space = law.space(torch.cat(periods, 1), sizes, horizon)
    beyond = law.space(codes, [0] * horizon + [codes.shape[1]], horizon + 1) if terminal else None
    return Enumeration(law, space, StagedMover(stages), torch.cat(masks, 1), beyond)


def _same(first: Mover, second: Mover) -> bool:
    return (first.targets, len(first.pattern)) == (second.targets, len(second.pattern)) and all(
        map(torch.equal, first.pattern, second.pattern)
    )


def _without_limit(name: str) -> ModelError:
    return ModelError(
        f"New states still appear after {LONGEST_PATH:,} periods: {name!r} seems to grow "
        "without limit. Cap it in move, with clamp(max=...), or give the model a horizon."
    )


def _infinite(law: Law, cell_bytes: float) -> Enumeration:
    known = frontier = first = distinct(list(law.first(cell_bytes)))[0]
    # How many states each period has added.
    sizes = [first.shape[1]]
    next_scouting = SCOUT_FROM
    law.check_choice_names(known)
    for step in range(LONGEST_PATH):
        if step.bit_count() < 2:
            law.check_not_random(frontier, 0)
        reached = _period(law, frontier, 0)[1].reached
        grown, place = distinct(list(torch.cat([known, reached], 1)))
        count = grown.shape[1]
        if count == known.shape[1]:
            break
        require(count * cell_bytes, CPU, f"A model of {count:,} or more states", REMEDY)
        new = torch.ones(count, dtype=torch.bool)
        new[place[: known.shape[1]].long()] = False
        known, frontier = grown, grown[:, new]
        sizes.append(frontier.shape[1])
        if step * count < SCOUT_FROM:
            continue
        if step.bit_count() == 1:
            # Early on, a faster way to a cap may be yet to appear, so more is asked of a counter.
            periods = LONGEST_PATH * (20 if step < LONGEST_PATH // 10 else 1)
            if name := runaway(law, first, frontier, step + 1, periods):
                raise _without_limit(name)
        if count > next_scouting and sizes[-1] > sizes[-2]:
            room = capacity(CPU) / cell_bytes
            if _trend(sizes, 6 * len(sizes)) > room:
                least = states_within(law, frontier, 5 * len(sizes), room)
                require(least * cell_bytes, CPU, f"A model of {least:,} or more states", REMEDY)
                next_scouting = 4 * count
    else:
        raise _without_limit(law.names[int((known.amax(1) - known.amin(1)).argmax())])
    law.check_not_random(known, 0)
    allowed, moves = _period(law, known, 0)
    grown, place = distinct(list(torch.cat([known, moves.reached], 1)))
    if grown.shape[1] > count:
        raise ModelError(
            "Where a state leads depends on which other states the model's functions are given. "
            "Treat each entry of x separately, with a fixed number for x[name].max() or its like."
        )
    mover = moves.mover(place[count:], count)
    if not law.chains.tables:
        own = mover.sparse()
        mover = SparseMover(own.index.long(), own.row, own.weight, count).without_repeats()
    mover.blocks = law.blocks(known)
    return Enumeration(law, law.space(known, [count], None), mover, allowed, None)


def enumerate_states(
    model: Any, names: Sequence[str], defaults: Tensor, probes: Tensor
) -> Enumeration:
    """Follow the law of motion from the initial states. See ``Law`` for the parameters."""
    law = Law(model, names, defaults, probes)
    per_move = 32 if law.chains.tables else 12 * law.chains.branches if law.chains else 4
    cell_bytes = 8.0 * len(law.names) + len(law.choices) * (per_move + 1) + 16 * len(defaults)
    if model.horizon is None:
        return _infinite(law, cell_bytes)
    return _finite(law, model.horizon, model.terminal is not None, cell_bytes)
