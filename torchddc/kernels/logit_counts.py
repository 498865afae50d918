"""The logit likelihood of counts with all its derivatives, for eight members at a time.

Utility is a sum of terms, each a feature times a coefficient. A coefficient is a parameter times a
member's own factor, such as a covariate. The formulas are those of ``closed_form/analytic.py``.
"""

from typing import NamedTuple

import numpy as np

from torchddc.kernels.bellman import Block, Lanes, find_adjoint, find_slopes, find_values
from torchddc.kernels.chain import Array, Factors, Moves, Split, gather, scatter
from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, lane, load, select, some, splat, store
from torchddc.kernels.matrices import HESSIAN, INFORMATION, METRIC, OUTER


class Design(NamedTuple):
    """The ``features`` [A N, J] and an ``offset`` [A N], which is minus infinity for a choice that
    is not available. The first terms, and then a free discount factor, have a ``parameter`` each.

    The ``discount`` factor is negative if it is free. Values are solved to the ``tolerance``.
    """

    features: Array
    offset: Array
    parameter: Array
    discount: float
    tolerance: float


class Members(NamedTuple):
    """Arrays with a last axis of B members, or of 1 for all: the ``chances`` [slots], each term's
    ``factors`` [J], and a given ``policy`` [A N], which is empty if the policy is optimal.

    The ``counts`` [A N] are those of each ``sample``. With an infinite horizon, ``last`` [n, B]
    keeps each member's last coefficients, values and slopes, as a start for the next. Where
    ``last`` is empty, the ``values`` [N, B] alone are kept. The torch code confirms them.
    """

    chances: Array
    factors: Array
    policy: Array
    counts: Array
    sample: Array
    last: Array
    values: Array


class Results(NamedTuple):
    """Zeros to be filled: ``value`` [b], NaN where the torch code must judge, ``gradient`` [b, K]
    and the first few ``matrices`` [m, b, K, K], up to the outer product.

    Unless ``crossed`` [b, K, slots] is empty, it gets the expected product of the scores in the
    parameters and in the chances.
    """

    value: Array
    gradient: Array
    matrices: Array
    crossed: Array


class Room(NamedTuple):
    """What the kernel works in."""

    member: Array
    sample: Array
    coefficient: Array
    factor: Array
    counts: Array
    seed: Array
    summed: Array
    score: Array
    gradient: Array
    size: Array
    sums: Array
    last: Array


@inner
def _scores(
    moves: Moves, design: Design, block: Block, discount: Lanes, s: int, out: Array
) -> None:
    """The derivatives [A, D] of one cell's log probabilities, and then of its Emax."""
    choices, count, cells = len(out) - 1, out.shape[1], len(block.x)
    for j in range(count):
        mean = splat(0.0)
        for a in range(choices):
            i = a * cells + s
            slope = discount * load(block.means, (moves.row[i], 1 + j))
            if j == count - 1 and design.discount < 0:
                slope += load(block.means, (moves.row[i], 0))
            else:
                slope += design.features[i, j]
            store(out, (a, j), slope)
            mean += load(block.ccp, i) * slope
        for a in range(choices):
            store(out, (a, j), load(out, (a, j)) - mean)
        store(out, (choices, j), mean)


@inner
def _add_up(
    moves: Moves, design: Design, block: Block, room: Room, discount: Lanes, wanted: int, bent: bool
) -> Lanes:
    """The log-likelihood, with its gradient and the ``wanted`` matrices in ``room``.

    If the Hessian is ``bent`` by the policy's own change, the adjoint must be in x.
    """
    counts, score, gradient, sums = room.counts, room.score, room.gradient, room.sums
    cells, choices, count = len(block.x), len(score) - 1, len(gradient)
    value, records = splat(0.0), splat(0.0)
    for j in range(count):
        store(gradient, j, 0.0)
        store(room.size, j, 0.0)
        for k in range(j + 1):
            for m in range(wanted):
                store(sums, (j, k, m), 0.0)
    for s in range(cells):
        visits = splat(0.0)
        for a in range(moves.choices):
            i = a * cells + s
            visits += load(counts, i)
        bend = load(block.x, (s, count + 1)) - visits if bent else -visits
        if not some((visits != 0.0) | (bend != 0.0)):
            continue
        records += visits
        _scores(moves, design, block, discount, s, score)
        for a in range(choices):
            i = a * cells + s
            if design.offset[i] == -np.inf:
                continue
            taken, ccp = load(counts, i), load(block.ccp, i)
            value += select(taken == 0.0, 0.0, taken * load(block.log_ccp, i))
            value += select((ccp > 0.0) | (visits == 0.0), 0.0, np.nan)
            for j in range(count):
                own = load(score, (a, j))
                store(gradient, j, load(gradient, j) + taken * own)
                level = load(score, (choices, j))
                store(room.size, j, load(room.size, j) + visits * (level * level + own * own))
                for k in range(j + 1 if wanted else 0):
                    both = own * load(score, (a, k))
                    store(sums, (j, k, METRIC), load(sums, (j, k, METRIC)) + visits * both)
                    expected = visits * ccp * both
                    store(sums, (j, k, INFORMATION), load(sums, (j, k, INFORMATION)) + expected)
                    if wanted > HESSIAN:
                        store(
                            sums, (j, k, HESSIAN), load(sums, (j, k, HESSIAN)) + bend * ccp * both
                        )
                    if wanted > OUTER:
                        store(sums, (j, k, OUTER), load(sums, (j, k, OUTER)) + taken * both)
    for j in range(count if wanted else 0):
        # A term that shifts all choices alike leaves only rounding errors, which have no scale.
        felt = load(sums, (j, j, METRIC)) > 1e-20 * load(room.size, j)
        store(room.size, j, select(felt, 1.0, 0.0))
        for k in range(j + 1):
            store(sums, (j, k, METRIC), load(sums, (j, k, METRIC)) / (choices * records))
    return value


@inner
def _begin(
    design: Design, members: Members, block: Block, room: Room, theta: Array, first: int, end: int
) -> None:
    """Each lane's coefficients, utility, and start."""
    x, count, terms = block.x, len(design.parameter), design.features.shape[1]
    gather(members.factors, room.member, room.factor)
    for place in range(LANES):
        own = min(first + place, end - 1)
        for j in range(terms):
            room.coefficient[j, place] = room.factor[j, place]
        for j in range(count):
            room.coefficient[j, place] *= theta[own, design.parameter[j]]
    gather(members.last, room.member, room.last)
    for s in range(len(x) if len(room.last) else 0):
        start = load(room.last, count + s * (1 + count))
        for j in range(count):
            step = load(room.coefficient, j) - load(room.last, j)
            start += load(room.last, count + s * (1 + count) + 1 + j) * step
        store(x, (s, 0), select(abs(start) < np.inf, start, 0.0))
    for i in range(len(design.offset)):
        utility = splat(design.offset[i])
        for j in range(terms):
            utility += load(room.coefficient, j) * design.features[i, j]
        store(block.utility, i, utility)


@inner
def _keep(members: Members, x: Array, room: Room) -> None:
    """Keep the coefficients, values and slopes."""
    count = x.shape[1] - 2
    for j in range(count):
        store(room.last, j, load(room.coefficient, j))
    for s in range(len(x)):
        for j in range(1 + count):
            store(room.last, count + s * (1 + count) + j, load(x, (s, j)))
    scatter(room.last, room.member, members.last)


@inner
def _finish(design: Design, room: Room, out: Results, place: int, own: int) -> None:
    """Turn one lane's derivatives into those in the parameters."""
    count = len(design.parameter)
    for j in range(count):
        factor = room.factor[j, place] * (room.size[j, place] if len(out.matrices) else 1.0)
        out.gradient[own, design.parameter[j]] += factor * room.gradient[j, place]
        for k in range(count):
            both = factor * room.factor[k, place] * room.size[k, place]
            for m in range(len(out.matrices)):
                entry = both * room.sums[max(j, k), min(j, k), m, place]
                out.matrices[m, own, design.parameter[j], design.parameter[k]] += entry


@in_place
def likelihood(
    moves: Moves,
    split: Split,
    design: Design,
    members: Members,
    theta: Array,
    chosen: Array,
    out: Results,
    block: Block,
    factors: Factors,
    room: Room,
    begin: int,
    end: int,
) -> None:
    """Evaluate the ``chosen`` members [b] from ``begin`` to ``end``, at ``theta`` [b, K]."""
    cells, count, wanted = len(block.x), len(design.parameter), len(out.matrices)
    optimal, free = len(members.policy) == 0, design.discount < 0
    for first in range(begin, end, LANES):
        for place in range(LANES):
            room.member[place] = chosen[min(first + place, end - 1)]
            room.sample[place] = members.sample[room.member[place]]
        if first == begin or members.chances.shape[1] > 1:
            gather(members.chances, room.member, block.chance)
        gather(members.counts, room.sample, room.counts)
        gather(members.policy, room.member, block.policy)
        _begin(design, members, block, room, theta, first, end)
        discount = splat(design.discount)
        if free:
            own = load(room.coefficient, count - 1)
            discount = select((own > 0.0) & (own < (np.inf if split.rank < 0 else 1)), own, np.nan)
        steps = find_values(moves, split, block, factors, discount, optimal, design.tolerance)
        find_slopes(moves, split, block, factors, design.features, free)
        # The last adjoint is the Hessian's. Each before it is for one row of ``crossed``.
        exact = wanted > HESSIAN and (optimal or free)
        for j in range(0 if len(out.crossed) else count, count + exact):
            for s in range(cells):
                visits = splat(0.0)
                for a in range(moves.choices):
                    i = a * cells + s
                    visits += load(room.counts, i)
                if j < count:
                    _scores(moves, design, block, discount, s, room.score)
                for a in range(len(room.score) - 1):
                    i = a * cells + s
                    mean = visits * load(block.ccp, i)
                    own = (
                        mean * load(room.score, (a, j))
                        if j < count
                        else load(room.counts, i) - mean
                    )
                    store(room.seed, i, own)
            find_adjoint(moves, split, block, factors, discount, room.seed, room.summed)
            for r in range(len(room.summed) if j < count else 0):
                for m in range(moves.starts[r], moves.starts[r + 1]):
                    own = load(room.summed, r) * load(block.x, (moves.moves[m, 0], 0))
                    own *= load(room.factor, j)
                    for place in range(min(LANES, end - first)):
                        slot = moves.moves[m, 1]
                        out.crossed[first + place, design.parameter[j], slot] += lane(own, place)
        value = _add_up(moves, design, block, room, discount, wanted, exact and optimal)
        for j in range(count if exact and free else 0):
            own = splat(0.0)
            for r in range(len(room.summed)):
                own += load(room.summed, r) * load(block.means, (r, 1 + j))
            entry = count - 1, j, HESSIAN
            store(
                room.sums, entry, load(room.sums, entry) + (1 + (j == count - 1)) * own / discount
            )
        if len(room.last):
            _keep(members, block.x, room)
        else:
            for s in range(cells):
                store(room.seed, s, load(block.x, (s, 0)))
            scatter(room.seed, room.member, members.values)
        for j in range(count):
            value += 0.0 * load(room.gradient, j)
        value = select((steps >= 0.0) & (value > -np.inf), value, np.nan)
        for place in range(min(LANES, end - first)):
            out.value[first + place] = lane(value, place)
            _finish(design, room, out, place, first + place)
