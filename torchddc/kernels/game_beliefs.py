"""A game's expectations over the rivals' choices, one member at a time, with states in the lanes.

These are the twins of ``Beliefs.expect`` and ``GameSystem.rivals`` in ``games/``, which explain the
axes. ``blocks`` [N, n, lanes] lists each player's states so that a block lies in one row of a
table; the last state of a row fills up its last block.
"""

from typing import Any

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, load, select, splat, store


@inner
def believe(ccp: Any, blocks: Any, weights: Any, gathered: Any) -> None:
    """The chances ``weights`` [N, blocks, O, lanes] of rivals' profiles, by ``ccp`` [A, N, S]."""
    choices, players, _ = ccp.shape
    for i in range(players):
        for k in range(blocks.shape[1]):
            store(weights, (i, k, 0), splat(1.0))
            length = 1
            for rival in range(players - 1):
                j = players - 1 - rival - (players - 1 - rival <= i)
                for b in range(choices):
                    for own in range(LANES):
                        gathered[b, own] = ccp[b, j, np.uint64(blocks[i, k, own])]
                for down in range(choices):
                    b = choices - 1 - down
                    chance = load(gathered, (b,))
                    for o in range(length):
                        store(weights, (i, k, b * length + o), chance * load(weights, (i, k, o)))
                length *= choices


@inner
def expect(weights: Any, blocks: Any, tables: Any, out: Any, spare: Any) -> None:
    """The means ``out`` [A, N, S or more] of ``tables`` [N, rows or Z, A, O]."""
    players, rows, choices, others = tables.shape
    each = blocks.shape[1] // rows
    for i in range(players):
        for r in range(rows):
            for pair in range((choices + 1) // 2):  # two choices share each load of the weights
                a = 2 * pair
                b = min(a + 1, choices - 1)
                for k in range(r * each, (r + 1) * each):
                    first, second = splat(0.0), splat(0.0)
                    for o in range(others):
                        weight = load(weights, (i, k, o))
                        first += weight * tables[i, r, a, o]
                        second += weight * tables[i, r, b, o]
                    low, high = blocks[i, k, 0], blocks[i, k, LANES - 1]
                    if high - low == LANES - 1 and high > blocks[i, k, LANES - 2]:  # neighbours
                        store(out, (a, i, low), first)
                        store(out, (b, i, low), second)
                        continue
                    store(spare, (0,), first)
                    store(spare, (1,), second)
                    for own in range(LANES):
                        s = np.uint64(blocks[i, k, own])
                        out[a, i, s], out[b, i, s] = spare[0, own], spare[1, own]


@in_place
def expectations(
    ccp: Any, blocks: Any, tables: Any, out: Any, work: Any, begin: int, end: int
) -> None:
    """``out`` [B, C, A, N, S] from ``ccp`` [B, A, N, S] and ``tables`` [B or 1, C, N, ...]."""
    weights, gathered = work
    for member in range(begin, end):
        believe(ccp[member], blocks, weights, gathered)
        for c in range(tables.shape[1]):
            expect(
                weights, blocks, tables[min(member, len(tables) - 1), c], out[member, c], gathered
            )


@inner
def _add_rival(k: int, b: int, mean: Any, part: Any, slopes: Any, out: Any) -> None:
    """Add to L, ``out`` [A N, (A - 1) N, S or more], the term of each player's rival number ``k``
    taking choice ``b``. ``part`` [A, N, S] is what those profiles give of the ``mean`` payoff.
    """
    choices, players, _ = mean.shape
    for a in range(choices):
        for i in range(players):
            j = k + (k >= i)
            for c in range(choices - 1):
                p, q = np.uint64(a * players + i), np.uint64(c * players + j)
                for s in range(slopes.shape[3]):
                    first = slopes[0, c, np.uint64(j), s]
                    before = mean[a, i, s] * first if b == 1 else out[p, q, s]
                    out[p, q, s] = before + part[a, i, s] * (slopes[b, c, np.uint64(j), s] - first)


@inner
def _eliminate(rivals: Any, players: int, work: Any) -> None:
    """Replace L by L (I - leads of L)^-1, so that R x is x plus this times the leads of x.

    Column operations on L and on that matrix together, with a pivot for each lane.
    """
    height, size, states = rivals.shape
    for s in range(0, states, LANES):
        for q in range(size):
            for p in range(size):
                lead = load(rivals, (players + p, q, s)) - load(rivals, (p % players, q, s))
                store(work, (q, p), (1.0 if p == q else 0.0) - lead)
            for p in range(height):
                store(work, (q, size + p), load(rivals, (p, q, s)))
        for k in range(size):
            for q in range(k + 1, size):
                larger = abs(load(work, (q, k))) > abs(load(work, (k, k)))
                for p in range(k, size + height):
                    own, other = load(work, (k, p)), load(work, (q, p))
                    store(work, (k, p), select(larger, other, own))
                    store(work, (q, p), select(larger, own, other))
            inverse = 1.0 / load(work, (k, k))
            for p in range(k, size + height):
                store(work, (k, p), inverse * load(work, (k, p)))
            for q in range(size):
                factor = load(work, (q, k))
                for p in range(k if q != k else size + height, size + height):
                    store(work, (q, p), load(work, (q, p)) - factor * load(work, (k, p)))
        for q in range(size):
            for p in range(height):
                store(rivals, (p, q, s), load(work, (q, size + p)))


@inner
def clear(array: Any) -> None:
    """Fill ``array`` [n, whole vectors] with zeros."""
    for i in range(len(array)):
        for s in range(0, array.shape[1], LANES):
            store(array, (i, s), splat(0.0))


@inner
def respond(
    tables: Any, slopes: Any, blocks: Any, taken: Any, ccp: Any, wide: Any, work: Any
) -> None:
    """Fill ``local`` with R - I as a function of the leads, and ``reducing`` with P' times that."""
    masked, local, reducing, columns, weights, spare = work
    believe(ccp, blocks, weights, spare)
    players, rows, choices, others = tables.shape
    expect(weights, blocks, tables, wide[1], spare)
    for p in range(len(local)):
        clear(local[p])
    for k in range(players - 1):
        for b in range(1, choices):
            for i in range(players):
                for r in range(rows):
                    for a in range(choices):
                        for o in range(others):
                            masked[i, r, a, o] = tables[i, r, a, o] if taken[k, o] == b else 0.0
            expect(weights, blocks, masked, wide[2], spare)
            _add_rival(k, b, wide[1], wide[2], slopes, local)
    _eliminate(local, players, columns)
    for i in range(players):
        for q in range(local.shape[1]):
            for s in range(0, local.shape[2], LANES):
                found = splat(0.0)
                for a in range(choices):
                    found += load(wide, (0, a, i, s)) * load(local, (a * players + i, q, s))
                store(reducing, (i, q, s), found)
