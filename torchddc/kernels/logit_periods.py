"""One period of a large logit model: backward induction with derivatives, and the likelihood.

A table [S, W] holds each state's value, then its derivative in each parameter, and zeros up to a
multiple of the lanes. States are taken ``GROUP`` at a time, with one in each lane. Scores are
formed only where there are records, or for the Hessian where the adjoint of
``closed_form/analytic.py`` has arrived. No array by choice and cell is kept.
"""

from typing import NamedTuple

import numpy as np

from torchddc.kernels.chain import Array
from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, exp, load, log, maximum, select, some, splat, store, total
from torchddc.kernels.matrices import HESSIAN
from torchddc.kernels.payoffs import Terms

GROUP = 32
GRADIENT, SIZE, SIZE_RULED_OUT, BY_DISCOUNT = range(4)


class Member(NamedTuple):
    """The parameters and a 1, the ``discount`` factor, and its ``place`` among them if it is free,
    or else -1. ``available`` [A, N] is empty if every choice is.
    """

    theta: Array
    discount: float
    place: int
    available: Array


class Period(NamedTuple):
    """The ``first`` cell's number, the moves as in ``SparseKernel``, and the table they lead to."""

    first: int
    row: Array
    target: Array
    chance: Array
    following: Array


class Room(NamedTuple):
    """Arrays whose last axis is a group of ``states``.

    They are the ``features`` [terms], ``emax`` [1], and the ``mean`` [K + 1] of the derivatives
    over choices; by choice the ``future`` value, ``log_ccp``, ``ccp`` and a ``weight`` [A]; and the
    choice values' ``slopes`` [A (K + 1)]. The last of K + 1 collects what belongs to no parameter.
    """

    states: Array
    features: Array
    emax: Array
    mean: Array
    future: Array
    log_ccp: Array
    ccp: Array
    weight: Array
    slopes: Array


class Sums(NamedTuple):
    """With a sum in each lane: the lower triangles [m, K, K] of the first few ``MATRICES``; and
    ``vectors`` [4, K]: the gradient, the size of the scores' terms in the metric and in ruled_out,
    and the Hessian's row for a free discount.
    """

    matrices: Array
    vectors: Array


@inner
def _expect(period: Period, a: int, column: int, states: Array, out: Array, row: int) -> None:
    """A column of the following table, as expected after a choice, into a row of ``out``."""
    for i in range(0, GROUP, LANES):
        store(out, (row, i), 0.0)
    each, own = np.uint64(period.chance.shape[1] > 1), np.uint64(column)
    choice, place = np.uint64(a), np.uint64(row)
    for j in range(len(period.target)):
        for i in range(GROUP):
            r = np.uint64(period.row[choice, states[i]])
            reached = period.following[np.uint32(period.target[j, r]), own]
            out[place, i] += period.chance[j, r * each] * reached


@inner
def _choose(terms: Terms, member: Member, period: Period, room: Room) -> None:
    """The features, future values, probabilities and Emax of a group of states."""
    states, features, emax, _, future, log_ccp, ccp, _, _ = room
    first, choices = np.uint64(period.first), len(ccp)
    for e in range(len(terms.column)):
        column = np.uint64(abs(terms.column[e]))
        if terms.column[e] < 0:
            for i in range(GROUP):
                features[e, i] = terms.raw[column - np.uint64(1), first + states[i]]
        elif terms.column[e] == 0:
            for i in range(0, GROUP, LANES):
                store(features, (e, i), terms.tables[e, 0])
        else:
            for i in range(GROUP):
                features[e, i] = terms.tables[e, terms.codes[column, first + states[i]]]
    for a in range(choices):
        _expect(period, a, np.int64(0), states, future, a)
        for i in range(0, GROUP, LANES):
            value = member.discount * load(future, (a, i))
            for e in range(terms.starts[a], terms.starts[a + 1]):
                value += member.theta[terms.parameter[e]] * load(features, (e, i))
            store(log_ccp, (a, i), value)
        for i in range(GROUP if len(member.available) else 0):
            if not member.available[a, first + states[i]]:
                log_ccp[a, i] = -np.inf
    for i in range(0, GROUP, LANES):
        top, odds = splat(-np.inf), splat(0.0)
        for a in range(choices):
            top = maximum(top, load(log_ccp, (a, i)))
        for a in range(choices):
            store(ccp, (a, i), exp(load(log_ccp, (a, i)) - top))
            odds += load(ccp, (a, i))
        share, level = 1.0 / odds, log(odds)
        for a in range(choices):
            store(ccp, (a, i), load(ccp, (a, i)) * share)
            store(log_ccp, (a, i), load(log_ccp, (a, i)) - top - level)
        store(emax, (0, i), top + level)


@in_place
def backward(
    terms: Terms, member: Member, period: Period, room: Room, out: Array, begin: int, end: int
) -> None:
    """The rows of this period's table ``out`` for some states."""
    states, features, emax, mean, future, _, ccp, _, _ = room
    each = np.uint64(period.chance.shape[1] > 1)
    for first in range(begin, end, GROUP):
        for i in range(GROUP):
            states[i] = min(first + i, end - 1)
        _choose(terms, member, period, room)
        for i in range(0, GROUP, LANES):
            for k in range(len(mean)):
                store(mean, (k, i), 0.0)
            for a in range(len(ccp)):
                for e in range(terms.starts[a], terms.starts[a + 1]):
                    entry = terms.parameter[e], i
                    store(
                        mean, entry, load(mean, entry) + load(ccp, (a, i)) * load(features, (e, i))
                    )
                if member.place >= 0:
                    entry = member.place, i
                    store(mean, entry, load(mean, entry) + load(ccp, (a, i)) * load(future, (a, i)))
        for i in range(min(GROUP, end - first)):
            s = states[i]
            for k in range(0, out.shape[1], LANES):
                ahead = splat(0.0)
                for j in range(len(period.target)):
                    for a in range(len(ccp)):
                        r = np.uint64(period.row[a, s])
                        chance = ccp[a, i] * period.chance[j, r * each]
                        ahead += chance * load(period.following, (period.target[j, r], k))
                store(out, (s, k), member.discount * ahead)
            out[s, 0] = emax[0, i]
            for k in range(len(mean) - 1):
                out[s, 1 + k] += mean[k, i]


@inner
def _add_up(
    terms: Terms, member: Member, period: Period, room: Room, counts: Array, sums: Sums
) -> float:
    """A group's log-likelihood and derivatives, given its ``counts`` [A + 2]: those of each choice,
    their sum, and the adjoint. ``room.weight`` gets the mass that the adjoint passes on.
    """
    states, features, _, mean, future, log_ccp, ccp, weight, slopes = room
    (matrices, vectors), choices, size, found = sums, len(ccp), len(mean) - 1, splat(0.0)
    _choose(terms, member, period, room)
    for a in range(choices):
        for k in range(size):
            _expect(period, a, 1 + k, states, slopes, a * len(mean) + k)
    for i in range(0, GROUP, LANES):
        visits, adjoint = load(counts, (choices, i)), load(counts, (choices + 1, i))
        for k in range(size):
            store(mean, (k, i), 0.0)
        for a in range(choices):
            top, chance = a * len(mean), load(ccp, (a, i))
            store(weight, (a, i), load(counts, (a, i)) + (adjoint - visits) * chance)
            for k in range(size):
                own, entry = load(slopes, (top + k, i)), (BY_DISCOUNT, k)
                store(vectors, entry, load(vectors, entry) + load(weight, (a, i)) * own)
                own = member.discount * own + (
                    load(future, (a, i)) if k == member.place else splat(0.0)
                )
                store(slopes, (top + k, i), own)
            for e in range(terms.starts[a], terms.starts[a + 1]):
                place = top + terms.parameter[e], i
                store(slopes, place, load(slopes, place) + load(features, (e, i)))
            for k in range(size):
                store(mean, (k, i), load(mean, (k, i)) + chance * load(slopes, (top + k, i)))
        recorded = some(visits != 0.0)
        for a in range(choices):
            top, chance, taken = a * len(mean), load(ccp, (a, i)), load(counts, (a, i))
            offered = select(load(log_ccp, (a, i)) == -np.inf, 0.0, visits)
            found += select(taken == 0.0, 0.0, taken * load(log_ccp, (a, i)))
            possible = select(taken + chance > 0.0, offered, 0.0)
            ruled_out = offered - possible
            for k in range(size):
                own = load(slopes, (top + k, i))
                score = own - load(mean, (k, i))
                store(slopes, (top + k, i), score)
                store(vectors, (GRADIENT, k), load(vectors, (GRADIENT, k)) + taken * score)
                store(vectors, (SIZE, k), load(vectors, (SIZE, k)) + possible * own * own)
                entry = SIZE_RULED_OUT, k
                store(vectors, entry, load(vectors, entry) + ruled_out * own * own)
            # One weight for each of the MATRICES.
            weights = possible, visits * chance, (adjoint - visits) * chance, taken, ruled_out
            for m in range(len(matrices)):
                for j in range(size if recorded or m == HESSIAN else 0):
                    own = weights[m] * load(slopes, (top + j, i))
                    for k in range(j + 1):
                        product = own * load(slopes, (top + k, i))
                        store(matrices, (m, j, k), load(matrices, (m, j, k)) + product)
    return total(found)


@in_place
def forward(
    terms: Terms,
    member: Member,
    period: Period,
    room: Room,
    chosen: Array,
    place: Array,
    counts: Array,
    adjoint: Array,
    gathered: Array,
    onward: Array,
    sums: Sums,
) -> float:
    """The log-likelihood of the ``chosen`` states, with its derivatives added to ``sums``.

    A cell's ``counts`` [U, A] are in the row ``place[cell]``, or 0 if that is negative. For the
    Hessian, this period's ``adjoint`` [S] gives mass to the following states, in ``onward``.
    ``gathered`` is room for what ``_add_up`` takes.
    """
    choices, found = len(room.ccp), 0.0
    each = np.uint64(period.chance.shape[1] > 1)
    for first in range(0, len(chosen), GROUP):
        for i in range(GROUP):
            s = room.states[i] = chosen[min(first + i, len(chosen) - 1)]
            real = first + i < len(chosen)
            own = place[period.first + s] if real else -1
            gathered[choices, i], gathered[choices + 1, i] = 0, adjoint[s] if real else 0
            for a in range(choices):
                gathered[a, i] = counts[own, a] if own >= 0 else 0
                gathered[choices, i] += gathered[a, i]
        found += _add_up(terms, member, period, room, gathered, sums)
        for j in range(len(period.target) if len(onward) else 0):
            for a in range(choices):
                for i in range(GROUP):
                    r = np.uint64(period.row[a, room.states[i]])
                    mass = member.discount * room.weight[a, i] * period.chance[j, r * each]
                    onward[np.uint32(period.target[j, r])] += mass
    return found
