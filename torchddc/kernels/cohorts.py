"""Solve a finite-horizon logit model backward, and follow a cohort of agents through it forward.

Eight programmes are worked on at a time, one in each lane. Axes: N cells, A choices, K parameters,
T periods, R distinct distributions of the next cell, and M programmes, a multiple of the lanes.
Indices are unsigned, which spares the test for a negative one.
"""

from typing import NamedTuple

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, exp, load, log, maximum, splat, store

Array = np.ndarray


class Structure(NamedTuple):
    """All that the programmes share.

    Attributes:
        features: Utility's slopes [N, J], for each pair of a choice and a parameter that it reads.
        parameter: The parameter of each feature, [J].
        first_feature: Where each choice's features begin, and then J, [A + 1].
        offset: Utility's constant [N, A]; minus infinity where a choice is not available.
        shock_mean: The mean of a shock.
        is_alive: Whether agents in each cell [N] have not ended.
        distribution: Which distribution follows each cell and choice, [N, A].
        first_move: Where each distribution's moves begin, and then their number, [R + 1].
        target: The cell to which each move leads.
        chance: The probability of each move.
        first_cell: Where each period's cells begin, and then their number, [T + 1].
        first_distribution: Where each period's distributions begin, and then R, [T + 1].
    """

    features: Array
    parameter: Array
    first_feature: Array
    offset: Array
    shock_mean: float
    is_alive: Array
    distribution: Array
    first_move: Array
    target: Array
    chance: Array
    first_cell: Array
    first_distribution: Array


class Programmes(NamedTuple):
    """The parameters ``theta`` [K, M], the ``discount`` factors [M], and the mass of agents who
    ``start`` in each of the first period's cells, [S_0, M].
    """

    theta: Array
    discount: Array
    start: Array


class Room(NamedTuple):
    """The working arrays of eight programmes, which are the last axis of each.

    Attributes:
        coefficient: The coefficient of each feature, [J].
        ccp: The choice probabilities [N, A].
        value: The values [N].
        mass: The mass of agents in each cell [N].
        by_distribution: Going back, the mean value under each distribution [R]. Going forward, the
            mass that moves by it.
    """

    coefficient: Array
    ccp: Array
    value: Array
    mass: Array
    by_distribution: Array


class Results(NamedTuple):
    """What is kept of the programmes. An array whose first axis is empty is not wanted.

    Attributes:
        welfare: The total value of those who start, [M]; NaN if any value is not finite.
        chosen: The mass that takes each choice in each period, [T, A, M].
        ccp: The choice probabilities in n cells, [n, A, M].
        value: The values in n cells, [n, M].
        mass: The mass in n cells of those who have not ended, [n, M].
    """

    welfare: Array
    chosen: Array
    ccp: Array
    value: Array
    mass: Array


@inner
def _expect(model: Structure, period: int, room: Room) -> None:
    """The mean of next period's values under each of a period's distributions."""
    for r in range(model.first_distribution[period], model.first_distribution[period + 1]):
        mean = splat(0.0)
        for move in range(model.first_move[r], model.first_move[r + 1]):
            mean += model.chance[move] * load(room.value, model.target[move])
        store(room.by_distribution, r, mean)


@inner
def _choose(model: Structure, period: int, discount: Array, first: int, room: Room) -> None:
    """A period's values and choice probabilities, for the programmes from ``first`` on."""
    choices = model.offset.shape[1]
    cells = range(model.first_cell[period], model.first_cell[period + 1])
    factor = load(discount, first)
    for cell in cells:
        best = splat(-np.inf)
        for a in range(choices):
            future = load(room.by_distribution, model.distribution[cell, a])
            worth = model.offset[cell, a] + factor * future
            for j in range(model.first_feature[a], model.first_feature[a + 1]):
                worth += model.features[cell, j] * load(room.coefficient, j)
            store(room.ccp, (cell, a), worth)
            best = maximum(best, worth)
        store(room.value, cell, best)
    # Several short loops keep more of the processor busy than one long chain would.
    for cell in cells:
        for a in range(choices):
            store(room.ccp, (cell, a), exp(load(room.ccp, (cell, a)) - load(room.value, cell)))
    for cell in cells:
        if not model.is_alive[cell]:
            store(room.value, cell, 0.0)
            for a in range(choices):
                store(room.ccp, (cell, a), 0.0)
            continue
        odds = splat(0.0)
        for a in range(choices):
            odds += load(room.ccp, (cell, a))
        share = 1.0 / odds
        for a in range(choices):
            store(room.ccp, (cell, a), load(room.ccp, (cell, a)) * share)
        store(room.value, cell, load(room.value, cell) + log(odds) + model.shock_mean)


@inner
def _move_on(model: Structure, period: int, room: Room, chosen: Array, first: int) -> None:
    """Add up a period's choices in ``chosen`` [T, A, M], and add its agents to the next period."""
    distributions = range(model.first_distribution[period], model.first_distribution[period + 1])
    for r in distributions:
        store(room.by_distribution, r, 0.0)
    for a in range(model.offset.shape[1]):
        total = splat(0.0)
        for cell in range(model.first_cell[period], model.first_cell[period + 1]):
            flow = load(room.mass, cell) * load(room.ccp, (cell, a))
            r = model.distribution[cell, a]
            store(room.by_distribution, r, load(room.by_distribution, r) + flow)
            total += flow
        store(chosen, (period, a, first), total)
    for r in distributions:
        leaving = load(room.by_distribution, r)
        for move in range(model.first_move[r], model.first_move[r + 1]):
            target = model.target[move]
            store(room.mass, target, load(room.mass, target) + model.chance[move] * leaving)


@inner
def _follow(model: Structure, given: Programmes, first: int, room: Room, out: Results) -> None:
    """The welfare, the choices and the masses of the solved programmes from ``first`` on."""
    welfare = 0.0 * load(given.discount, first)
    for cell in range(len(room.mass)):
        store(room.mass, cell, 0.0)
        welfare += 0.0 * load(room.value, cell)
    for cell in range(len(given.start)):
        store(room.mass, cell, load(given.start, (cell, first)))
        welfare += load(room.mass, cell) * load(room.value, cell)
    store(out.welfare, first, welfare)
    for period in range(len(out.chosen)):
        _move_on(model, period, room, out.chosen, first)


@in_place
def sweep(
    model: Structure,
    given: Programmes,
    first_kept: int,
    room: Room,
    out: Results,
    begin: int,
    end: int,
) -> None:
    """Fill the results of the programmes from ``begin`` to ``end``.

    The cells that are kept begin with the period ``first_kept``. Agents are followed for as many
    periods as ``out.chosen`` has. If it has none, earlier periods are not solved.
    """
    is_followed = len(out.chosen) > 0
    earliest = 0 if is_followed else first_kept
    skipped = model.first_cell[first_kept]
    for first in range(begin, end, LANES):
        for j in range(len(model.parameter)):
            store(room.coefficient, j, load(given.theta, (model.parameter[j], first)))
        for period in range(len(model.first_cell) - 2, earliest - 1, -1):
            _expect(model, period, room)
            _choose(model, period, given.discount, first, room)
        if is_followed:
            _follow(model, given, first, room, out)
        for i in range(len(out.ccp)):
            for a in range(model.offset.shape[1]):
                store(out.ccp, (i, a, first), load(room.ccp, (skipped + i, a)))
        for i in range(len(out.value)):
            store(out.value, (i, first), load(room.value, skipped + i))
        for i in range(len(out.mass)):
            mass = load(room.mass, skipped + i) if model.is_alive[skipped + i] else splat(0.0)
            store(out.mass, (i, first), mass)
