"""Weighted sums of slopes and of their outer products. ``numerics/sums.py`` has the torch form.

The states that have any weight are taken in groups, with one state in each lane of a vector.
"""

from typing import NamedTuple

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, load, splat, store, total

Array = np.ndarray
Place = np.uint64

# The states in a group.
GROUP = 4 * LANES


class Room(NamedTuple):
    """Room for one group of G states, with A choices, K slopes and n weights.

    Attributes:
        states: Their numbers [G].
        slopes: [A, K, G].
        centred: [A, K, G].
        weights: [A, n + 1, G]. The last are the shares.
        sums: One member's sums [n, 2 + K, K, LANES], lane by lane.
    """

    states: Array
    slopes: Array
    centred: Array
    weights: Array
    sums: Array


@inner
def _gather(slopes: Array, shares: Array, weights: Array, count: int, room: Room) -> None:
    """Copy one member's arrays for the first ``count`` states of a group, and centre the slopes."""
    choices, size, _ = room.slopes.shape
    last = len(weights)
    for a in range(Place(choices)):
        for g in range(Place(GROUP)):
            state = room.states[g if g < count else Place(0)]
            for k in range(Place(size)):
                room.slopes[a, k, g] = slopes[a, state, k]
            for w in range(Place(last)):
                room.weights[a, w, g] = weights[w, a, state] if g < count else 0.0
            room.weights[a, last, g] = shares[a, state] if shares.size else 0.0
    for k in range(size):
        for g in range(0, GROUP, LANES):
            mean = splat(0.0)
            for a in range(choices):
                mean += load(room.weights, (a, last, g)) * load(room.slopes, (a, k, g))
            for a in range(choices):
                store(room.centred, (a, k, g), load(room.slopes, (a, k, g)) - mean)


@inner
def _add_group(has_totals: bool, room: Room) -> None:
    choices, size, _ = room.slopes.shape
    sums = room.sums
    x = room.centred
    for w in range(len(sums)):
        for a in range(choices):
            w0 = load(room.weights, (a, w, 0))
            w1 = load(room.weights, (a, w, LANES))
            w2 = load(room.weights, (a, w, 2 * LANES))
            w3 = load(room.weights, (a, w, 3 * LANES))
            for j in range(size):
                x0 = w0 * load(x, (a, j, 0))
                x1 = w1 * load(x, (a, j, LANES))
                x2 = w2 * load(x, (a, j, 2 * LANES))
                x3 = w3 * load(x, (a, j, 3 * LANES))
                if has_totals and w == 0:
                    store(sums, (w, 0, j), load(sums, (w, 0, j)) + (x0 + x1) + (x2 + x3))
                    continue
                squares = load(sums, (w, 1, j))
                for g in range(0, GROUP if has_totals else 0, LANES):
                    whole = load(room.slopes, (a, j, g))
                    squares += load(room.weights, (a, w, g)) * whole * whole
                store(sums, (w, 1, j), squares)
                for k in range(j + 1):
                    first = load(sums, (w, 2 + j, k)) + x0 * load(x, (a, k, 0))
                    first += x1 * load(x, (a, k, LANES))
                    second = x2 * load(x, (a, k, 2 * LANES)) + x3 * load(x, (a, k, 3 * LANES))
                    store(sums, (w, 2 + j, k), first + second)


@in_place
def add_up(
    slopes: Array,
    shares: Array,
    weights: Array,
    has_totals: bool,
    sums: Array,
    room: Room,
    begin: int,
    end: int,
) -> None:
    """Add up the members from ``begin`` to ``end``.

    Args:
        slopes: [B, A, N, K].
        shares: [B, A, N]. The slopes are centred on their mean by these, unless A is 0.
        weights: [B, n, A, N].
        has_totals: Whether the first weights are for the total alone, and the others get squares.
        sums: [B, n, 2 + K, K]: the total, the squares before centring, and the outer products.
        room: For one group.
        begin: The first member.
        end: The member after the last.
    """
    _, choices, states, size = slopes.shape
    for b in range(begin, end):
        for w in range(len(room.sums)):
            for j in range(2 + size):
                for k in range(size):
                    store(room.sums, (w, j, k), splat(0.0))
        count = 0
        for n in range(states):
            has_weight = False
            for w in range(weights.shape[1]):
                for a in range(choices):
                    has_weight |= weights[b, w, a, n] != 0
                if has_weight:
                    break
            room.states[count] = n
            count += has_weight
            if count == GROUP or (count and n == states - 1):
                _gather(slopes[b], shares[b], weights[b], count, room)
                _add_group(has_totals, room)
                count = 0
        for w in range(len(room.sums)):
            for j in range(size):
                sums[b, w, 0, j] = total(load(room.sums, (w, 0, j)))
                sums[b, w, 1, j] = total(load(room.sums, (w, 1, j)))
                for k in range(j + 1):
                    sums[b, w, 2 + j, k] = total(load(room.sums, (w, 2 + j, k)))
                    sums[b, w, 2 + k, j] = sums[b, w, 2 + j, k]


@in_place
def centre(slopes: Array, shares: Array, out: Array, begin: int, end: int) -> None:
    """The ``slopes`` [B, A, N, K] less their mean by the ``shares`` [B, A, N], into ``out``."""
    _, choices, states, size = slopes.shape
    for b in range(Place(begin), Place(end)):
        for n in range(Place(states)):
            for k in range(Place(size)):
                mean = 0.0
                for a in range(Place(choices)):
                    mean += shares[b, a, n] * slopes[b, a, n, k]
                for a in range(Place(choices)):
                    out[b, a, n, k] = slopes[b, a, n, k] - mean
