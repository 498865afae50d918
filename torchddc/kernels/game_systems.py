"""A game's linear systems by GMRES: the twin of ``GameSystem.solve``, which explains the method.

One member's beliefs and Krylov basis stay in the cache. Arrays over the states are padded with
zeros to whole vectors.
"""

import math
from typing import Any

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.game_beliefs import believe, clear, expect, respond
from torchddc.kernels.lanes import LANES, load, splat, store, total

RESTART = 40


@inner
def _add_leads(matrix: Any, x: Any, out: Any, scratch: Any) -> None:
    """Add ``matrix`` [P, n, S] times the leads of ``x`` [A, N, S] to ``out`` [P, S]."""
    choices, players, states = x.shape
    for s in range(0, states if matrix.shape[1] else 0, LANES):
        for a in range(1, choices):
            for j in range(players):
                store(scratch, ((a - 1) * players + j,), load(x, (a, j, s)) - load(x, (0, j, s)))
        for p in range(len(matrix)):
            found = load(out, (p, s))
            for q in range(matrix.shape[1]):
                found += load(matrix, (p, q, s)) * load(scratch, (q,))
            store(out, (p, s), found)


@inner
def _mean(ccp: Any, x: Any, out: Any) -> None:
    """P'x: ``out`` [N, S] from ``ccp`` and ``x`` [A, N, S]."""
    for i in range(x.shape[1]):
        for s in range(0, x.shape[2], LANES):
            found = splat(0.0)
            for a in range(len(x)):
                found += load(ccp, (a, i, s)) * load(x, (a, i, s))
            store(out, (i, s), found)


@inner
def _ahead(future: Any, value: Any, profile: Any, tables: Any, scratch: Any) -> None:
    """``tables`` [N, Z, J], each player's own choice first, from ``value`` [N, S or more]."""
    players, levels, profiles = tables.shape
    whole = profiles - profiles % LANES
    for i in range(players):
        for z in range(levels):
            for j in range(0, whole, LANES):
                found = splat(0.0)
                for y in range(levels):
                    found += future[z, y] * load(value, (i, y * profiles + j))
                store(scratch, j, found)
            for j in range(whole, profiles):
                one = 0.0
                for y in range(levels):
                    one += future[z, y] * value[i, y * profiles + j]
                scratch[j] = one
            for j in range(profiles):
                tables[i, z, j] = scratch[np.uint64(profile[i, j])]


@inner
def _precondition(coarse: Any, value: Any, profiles: int, means: Any) -> None:
    """Add to ``value`` [N, S or more] ``coarse`` [Z, Z] times its means over the profiles."""
    levels, whole = len(coarse), profiles - profiles % LANES
    for i in range(len(value)):
        for z in range(levels):
            found = splat(0.0)
            for j in range(0, whole, LANES):
                found += load(value, (i, z * profiles + j))
            means[z] = total(found)
            for j in range(whole, profiles):
                means[z] += value[i, z * profiles + j]
        for z in range(levels):
            shift = 0.0
            for y in range(levels):
                shift += coarse[z, y] * means[y]
            shift /= profiles
            for j in range(0, whole, LANES):
                store(value, (i, z * profiles + j), shift + load(value, (i, z * profiles + j)))
            for j in range(whole, profiles):
                value[i, z * profiles + j] += shift


@inner
def _dot(x: Any, y: Any) -> float:
    found = splat(0.0)
    for i in range(len(x)):
        for s in range(0, x.shape[1], LANES):
            found += load(x, (i, s)) * load(y, (i, s))
    return total(found)


@inner
def _combine(out: Any, a: float, x: Any, b: float, y: Any) -> None:
    """``out`` = a x + b y."""
    for i in range(len(x)):
        for s in range(0, x.shape[1], LANES):
            store(out, (i, s), a * load(x, (i, s)) + b * load(y, (i, s)))


@inner
def _copy(source: Any, out: Any, states: int) -> None:
    whole = states - states % LANES
    for a in range(len(out)):
        for i in range(out.shape[1]):
            for s in range(0, whole, LANES):
                store(out, (a, i, s), load(source, (a, i, s)))
            for s in range(whole, states):
                out[a, i, s] = source[a, i, s]


@inner
def _arnoldi(basis: Any, used: int, triangle: Any, turns: Any, left: Any) -> None:
    """Make ``basis[used]`` orthonormal to those before, and rotate its column into ``triangle``."""
    new, column = basis[used], used - 1
    for k in range(used):
        triangle[k, column] = _dot(new, basis[k])
        _combine(new, 1.0, new, -triangle[k, column], basis[k])
    length = math.sqrt(_dot(new, new))
    _combine(new, 1 / length if length > 0 else 0.0, new, 0.0, new)
    for k in range(column):
        upper, lower = triangle[k, column], triangle[k + 1, column]
        triangle[k, column] = turns[k, 0] * upper + turns[k, 1] * lower
        triangle[k + 1, column] = turns[k, 0] * lower - turns[k, 1] * upper
    size = math.sqrt(triangle[column, column] * triangle[column, column] + length * length)
    turns[column, 0], turns[column, 1] = triangle[column, column] / size, length / size
    triangle[column, column] = size
    left[used], left[column] = -turns[column, 1] * left[column], turns[column, 0] * left[column]


@in_place
def solutions(
    point: Any, motion: Any, columns: Any, responses: Any, work: Any, begin: int, end: int
) -> None:
    """Solve for each column; NaN where that fails. ``games/compiled.py`` lays out the arguments."""
    ccp, tables, slopes = point
    future, coarse, by_row, blocks, profile, taken = motion
    right, start, tolerance, cycles, out = columns
    weights, later, by_choice, wide, flat, basis, triangle, turns, left, leads, scratch = work
    shares, given, x, local, reducing = wide[0], wide[1], wide[2], responses[1], responses[2]
    goal, solution, vector = basis[RESTART + 1], basis[RESTART + 2], basis[RESTART + 3]
    states, profiles = ccp.shape[3], profile.shape[1]
    for member in range(begin, end):
        own = min(member, len(future) - 1)
        moves, slowest = future[own], coarse[own]
        believe(ccp[member], blocks, weights, leads)
        _copy(ccp[member], shares, states)
        clear(flat[1])
        if len(tables):
            respond(tables[member], slopes[member], by_row, taken, ccp[member], wide, responses)
        for c in range(right.shape[1]):
            clear(flat[2])
            if len(start):
                _copy(start[member, c], x, states)
            _mean(shares, x, solution)
            _copy(right[member, c], given, states)
            _mean(shares, given, goal)
            _add_leads(reducing, given, goal, leads)
            allowed = tolerance[member, c] * math.sqrt(_dot(goal, goal))
            # Each pass takes one product: with the solution if nothing of the basis is ``used``,
            # which gives the residual, and otherwise with the last vector of the basis.
            used, cycle, error, target = np.int64(0), 0, math.inf, 0.0
            while True:
                source, new = basis[used - 1 if used else RESTART + 2], basis[used]
                _combine(vector, 1.0, source, 0.0, source)
                if used:
                    _precondition(slowest, vector, profiles, scratch)
                if used + cycle + len(start):
                    _ahead(moves, vector, profile, later, scratch)
                    expect(weights, blocks, by_choice, x, leads)
                _mean(shares, x, new)
                _add_leads(reducing, x, new, leads)
                _combine(new, 1.0, vector, -1.0, new)
                if used == 0:
                    _combine(new, 1.0, goal, -1.0, new)
                    before, error = error, math.sqrt(_dot(new, new))
                    target = max(allowed, 2e-15 * math.sqrt(_dot(solution, solution)))
                    if cycle == cycles or not target < error < 0.999 * before:
                        break
                    _combine(new, 1 / error, new, 0.0, new)
                    left[0], used, cycle = error, used + 1, cycle + 1
                    continue
                _arnoldi(basis, used, triangle, turns, left)
                if used < RESTART and abs(left[used]) > 0.7 * target:
                    used += 1
                    continue
                clear(vector)
                for k in range(used - 1, -1, -1):
                    for other in range(k + 1, used):
                        left[k] -= triangle[k, other] * left[other]
                    left[k] /= triangle[k, k]
                    _combine(vector, 1.0, vector, left[k], basis[k])
                _precondition(slowest, vector, profiles, scratch)
                _combine(solution, 1.0, solution, 1.0, vector)
                used -= used
            _combine(flat[2], 1.0 if error <= 10 * target else math.nan, flat[2], 1.0, flat[1])
            _add_leads(local, x, flat[2], leads)
            _copy(x, out[member, c], states)
