"""Newton's method, scoring and BHHH for each member of a batch, within bounds.

These are the rules of ``numerics/optimizer.py``, which explains them. One call judges every running
member's trial point and proposes its next.
"""

from typing import NamedTuple

import numpy as np

from torchddc.kernels.chain import Array
from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.inverse import factorise

# The columns of ``Searches.numbers``.
VALUE, DISTANCE, LENGTH, RADIUS, CAPPED, LEGS, ITERATIONS, STATUS = range(8)
# The rows of ``Searches.vectors`` and ``Searches.matrices``.
THETA, GRADIENT, TRIAL = range(3)
CURVATURE, EXACT, METRIC = range(3)


class Rules(NamedTuple):
    """The bounds [K], which parameters are ``free``, the optimiser's options and constants, and
    the codes of a search that is running, has converged, is at its limit, is not finite or stalled.
    """

    lower: Array
    upper: Array
    free: Array
    newton: bool
    auto: bool
    tolerance: float
    max_iterations: int
    scoring_steps: int
    shortest_step: float
    rounding_step: float
    rounding_distance: float
    detours: int
    codes: tuple[int, ...]


class Searches(NamedTuple):
    """Each member's ``numbers`` [B, 8], ``vectors`` [B, 3, K] and ``matrices`` [B, 3, K, K].

    LEGS is -1 unless the trial is a detour's, and ITERATIONS is -1 before the first point.
    """

    numbers: Array
    vectors: Array
    matrices: Array


class Trials(NamedTuple):
    """The objective at the trial points. A matrix that it did not give is empty."""

    value: Array
    gradient: Array
    curvature: Array
    hessian: Array
    metric: Array


class Room(NamedTuple):
    """The trial's ``matrices`` [3, K, K], a Cholesky ``factor``, and vectors [K]."""

    matrices: Array
    factor: Array
    scale: Array
    step: Array
    keep: Array


@inner
def _solve(matrix: Array, right: Array, room: Room) -> bool:
    """``solve_positive``, into ``room.step``."""
    _, factor, scale, step, keep = room
    positive = True
    for i in range(len(step)):
        scale[i] = 1 / np.sqrt(matrix[i, i]) if keep[i] and matrix[i, i] > 0 else 0.0
        positive &= not (keep[i] and matrix[i, i] < 0)
    positive &= factorise(matrix, scale, np.float64(1e-13), factor)
    for i in range(len(step)):
        step[i] = right[i] * scale[i]
        for k in range(i):
            step[i] -= factor[i, k] * step[k]
        step[i] *= factor[i, i]
    for i in range(len(step) - 1, -1, -1):
        for k in range(i + 1, len(step)):
            step[i] -= factor[k, i] * step[k]
        step[i] *= factor[i, i]
    for i in range(len(step)):
        step[i] *= scale[i]
    return positive


@inner
def _hold(rules: Rules, theta: Array, direction: Array, keep: Array) -> bool:
    """Stop keeping the parameters that ``direction`` takes out of their bounds. Were there any?"""
    found = False
    for k in range(len(theta)):
        below = theta[k] <= rules.lower[k] and direction[k] < 0
        if keep[k] and (below or (theta[k] >= rules.upper[k] and direction[k] > 0)):
            keep[k], found = False, True
    return found


@inner
def _ascent(
    rules: Rules, theta: Array, gradient: Array, matrices: Array, preferred: int, room: Room
) -> float:
    """The full step, into ``room.step``, and g' H^-1 g."""
    for k in range(len(theta)):
        room.keep[k] = rules.free[k]
    _hold(rules, theta, gradient, room.keep)
    while True:
        if not _solve(matrices[preferred], gradient, room):
            _solve(matrices[CURVATURE], gradient, room)
        if not _hold(rules, theta, room.step, room.keep):
            break
    distance = 0.0
    for k in range(len(theta)):
        distance += room.step[k] * gradient[k]
    return distance


@inner
def _move(
    rules: Rules, theta: Array, step: Array, metric: Array, radius: float, length: float, out: Array
) -> bool:
    """Go ``length`` times the step, within the radius and bounds. Was it beyond the radius?"""
    reach, inside = 0.0, 1.0
    for i in range(len(step)):
        for j in range(len(step)):
            reach += step[i] * metric[i, j] * step[j]
    capped = reach > radius * radius
    for k in range(len(step)):
        step[k] *= radius / np.sqrt(reach) if capped else 1.0
        bound = rules.upper[k] if step[k] > 0 else rules.lower[k]
        if step[k] != 0 and (bound - theta[k]) / step[k] < inside:
            inside = (bound - theta[k]) / step[k]
    for k in range(len(step)):
        bound = rules.upper[k] if step[k] > 0 else rules.lower[k]
        arrives = step[k] != 0 and length * inside >= (bound - theta[k]) / step[k] * (1 - 1e-12)
        out[k] = bound if arrives else theta[k] + length * inside * step[k]
    return capped


@inner
def _is_near(rules: Rules, own: Array) -> bool:
    return rules.newton or (
        rules.auto and (own[DISTANCE] < 1 or own[ITERATIONS] >= rules.scoring_steps)
    )


@in_place
def advance(
    rules: Rules, searches: Searches, members: Array, trials: Trials, room: Room
) -> tuple[int, bool]:
    """Judge the ``trials`` of these members, and write their status and next trial points.

    Those who go on are moved to the front of ``members``. Returns their number, and whether any
    is near enough to want the Hessian.
    """
    size, point, left, any_near = len(rules.free), room.matrices, 0, False
    running, converged, at_limit, not_finite, stalled = rules.codes
    for i in range(len(members)):
        own, matrices = searches.numbers[members[i]], searches.matrices[members[i]]
        vectors, turned = searches.vectors[members[i]], trials.gradient[i]
        theta, gradient, trial = vectors[THETA], vectors[GRADIENT], vectors[TRIAL]
        first, on_detour, length = own[ITERATIONS] < 0, own[LEGS] >= 0, own[LENGTH]
        near = _is_near(rules, own)
        value, slope, new_slope = trials.value[i], 0.0, 0.0
        for j in range(size):
            value += 0.0 * turned[j]
            slope += gradient[j] * (trial[j] - theta[j])
            new_slope += turned[j] * (trial[j] - theta[j])
            for k in range(size):
                point[METRIC, j, k] = trials.metric[i, j, k] if len(trials.metric) else 0.0
                curvature = trials.curvature[i, j, k] + 1e-12 * point[METRIC, j, k]
                point[CURVATURE, j, k] = curvature
                exact = near and len(trials.hessian) > 0
                point[EXACT, j, k] = -trials.hessian[i, j, k] if exact else curvature
        value += 0.0 * value
        gain = value - own[VALUE]
        flat = abs(gain) <= 1e-9 + 1e-12 * abs(own[VALUE])
        accept = new_slope >= -0.8 * slope if flat else gain >= 1e-4 * slope
        accept = first or (gain > 1e-4 * own[DISTANCE] if on_detour else accept)
        if accept:
            own[RADIUS] *= 3 if own[CAPPED] and length == 1 else 1
            own[VALUE], own[LENGTH], own[LEGS] = value, 1, -1
            own[ITERATIONS] += 1
            for j in range(size):
                theta[j], gradient[j] = trial[j], turned[j]
                for k in range(size):
                    for m in range(3):
                        matrices[m, j, k] = point[m, j, k]
        else:
            peak = slope / (slope - new_slope) if flat else 0.5 * slope / (slope - gain)
            own[LENGTH] *= 1 if on_detour else min(0.5, max(0.1, peak)) if peak == peak else 0.25
            goes_on = own[LEGS] + 1 < rules.detours if on_detour else length == 1
            goes_on &= value == value and own[DISTANCE] > 1e-3
            if goes_on:
                _ascent(rules, trial, turned, point, np.int64(CURVATURE), room)
                _move(rules, trial, room.step, point[METRIC], own[RADIUS], np.float64(1), trial)
            own[LEGS] = own[LEGS] + 1 if goes_on and abs(trial[0]) < np.inf else -1
        distance = own[DISTANCE] = _ascent(rules, theta, gradient, matrices, np.int64(EXACT), room)
        proposal = trial if own[LEGS] < 0 else room.scale
        own[CAPPED] = _move(
            rules, theta, room.step, matrices[METRIC], own[RADIUS], own[LENGTH], proposal
        )
        rounding = own[LENGTH] < rules.rounding_step and distance <= rules.rounding_distance
        if own[VALUE] != own[VALUE]:
            own[STATUS] = not_finite
        elif distance <= rules.tolerance or rounding:
            own[STATUS] = converged
        elif own[ITERATIONS] >= rules.max_iterations:
            own[STATUS] = at_limit
        else:
            stuck = own[LENGTH] < rules.shortest_step or distance != distance
            own[STATUS] = stalled if stuck else running
        if own[STATUS] == running:
            members[left], left, any_near = members[i], left + 1, any_near or _is_near(rules, own)
    return left, any_near
