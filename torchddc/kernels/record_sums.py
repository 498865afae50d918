"""Sums over records of a table's rows. ``likelihood/closed_form/record_sums.py`` is their twin.

Each loop takes the members from ``begin`` to ``end``, of which ``sample`` [b] gives the samples.
The last axis of every table, W, is a whole number of vectors.
"""

from typing import NamedTuple

import numpy as np

from torchddc.kernels.compiler import in_place
from torchddc.kernels.lanes import LANES, lane, load, splat, store

Array = np.ndarray


class Records(NamedTuple):
    """Each record's rows ``index`` [P, R, c], their ``amount`` [P, R, c] unless that is empty, and
    where each agent's records begin, ``begins`` [I + 1].
    """

    index: Array  # type: ignore[assignment]
    amount: Array
    begins: Array


@in_place
def by_agent(
    records: Records, sample: Array, table: Array, out: Array, begin: int, end: int
) -> None:
    """From ``table`` [b, rows, W], each agent's sum ``out`` [b, I, W]."""
    has_amounts = len(records.amount) > 0
    for b in range(begin, end):
        p = sample[b] % len(records.index)
        amount_sample = sample[b] % max(1, len(records.amount))
        for i in range(len(records.begins) - 1):
            for k in range(0, table.shape[2], LANES):
                total = splat(0.0)
                for c in range(np.uint64(records.index.shape[2])):
                    for r in range(records.begins[i], records.begins[i + 1]):
                        amount = records.amount[amount_sample, r, c] if has_amounts else 1.0
                        total += amount * load(table, (b, records.index[p, r, c], k))
                store(out, (b, i, k), total)


@in_place
def tally(
    records: Records, sample: Array, weights: Array, out: Array, begin: int, end: int
) -> None:
    """Add each agent's ``weights`` [b, I, W] to the rows of ``out`` [b, rows, W] that they have."""
    has_amounts = len(records.amount) > 0
    for b in range(begin, end):
        p = sample[b] % len(records.index)
        amount_sample = sample[b] % max(1, len(records.amount))
        for i in range(len(records.begins) - 1):
            for k in range(0, out.shape[2], LANES):
                weight = load(weights, (b, i, k))
                for r in range(records.begins[i], records.begins[i + 1]):
                    for c in range(np.uint64(records.index.shape[2])):
                        place = (b, records.index[p, r, c], k)
                        amount = records.amount[amount_sample, r, c] if has_amounts else 1.0
                        store(out, place, load(out, place) + amount * weight)


@in_place
def outer(
    records: Records, sample: Array, table: Array, weight: Array, out: Array, begin: int, end: int
) -> None:
    """Add each record's outer product, times any ``weight`` [P, R], to the lower triangle of
    ``out`` [b, K + 1, W]. Its last row is room for the record's own sum.
    """
    has_amounts = len(records.amount) > 0
    size = out.shape[1] - 1
    for b in range(begin, end):
        p = sample[b] % len(records.index)
        amount_sample = sample[b] % max(1, len(records.amount))
        for r in range(np.uint64(records.index.shape[1])):
            factor = weight[sample[b] % len(weight), r] if len(weight) else 1.0
            if factor == 0:
                continue
            for k in range(0, size, LANES):
                total = splat(0.0)
                for c in range(np.uint64(records.index.shape[2])):
                    amount = records.amount[amount_sample, r, c] if has_amounts else 1.0
                    total += amount * load(table, (b, records.index[p, r, c], k))
                store(out, (b, size, k), total)
            for k in range(0, size, LANES):
                scaled = factor * load(out, (b, size, k))
                for j in range(np.uint64(k), np.uint64(size)):
                    store(out, (b, j, k), load(out, (b, j, k)) + out[b, size, j] * scaled)


@in_place
def interpolate(
    table: Array, corners: Array, weights: Array, out: Array, begin: int, end: int
) -> None:
    """From ``table`` [B, A, N, W] on a grid, ``out`` [B, A, n K] at n points that have these
    ``corners`` and ``weights`` [B or 1, c, n].
    """
    _, count, points = corners.shape
    length = out.shape[2]
    size = length // points
    for b in range(begin, end):
        p = np.uint64(b % len(corners))
        for a in range(out.shape[1]):
            for n in range(np.uint64(points)):
                for k in range(0, size, LANES):
                    total = splat(0.0)
                    for c in range(np.uint64(count)):
                        total += weights[p, c, n] * load(table, (b, a, corners[p, c, n], k))
                    # What a vector writes beyond its point, the next point writes over.
                    place = np.int64(n) * size + k
                    if place + LANES <= length:
                        store(out, (b, a, place), total)
                    else:
                        for j in range(length - place):
                            out[b, a, place + j] = lane(total, j)
