"""The forward filter for one programme, agent by agent, with its derivatives.

A period is one step: the mass in each state that agrees with the record goes along the *entries*
of the recorded choice, or of all choices. An entry's number is the chance of its choice and move.
The mass is rescaled to a sum of 1 by a constant. Its last axis, of a multiple of eight, holds the
mass itself and then its derivatives.

The second derivative of the likelihood L has two parts. One is the sum of each number's second
derivative times dL/d(number), which a backward pass gives. The other comes from pairs of first
derivatives in two periods: that of the mass so far, with that of the next step.
"""

import math

import numpy as np

from torchddc.kernels.compiler import kernel, routine
from torchddc.kernels.lanes import LANES, load, store


@routine
def _add(out: np.ndarray, row: int, factor: float, given: np.ndarray, source: int) -> None:
    for k in range(0, out.shape[1], LANES):
        store(out, (row, k), load(out, (row, k)) + factor * load(given, (source, k)))


@routine
def _clear(out: np.ndarray, begin: int, end: int) -> None:
    for row in range(begin, end):
        for k in range(0, out.shape[1], LANES):
            store(out, (row, k), 0.0)


@routine
def _rescale(mass: np.ndarray, begin: int, end: int, sums: np.ndarray, t: int) -> float:
    """Bring these rows to a sum of 1, and return their sum. ``sums[t]`` gets the score so far."""
    _clear(sums, t, t + 1)
    for row in range(begin, end):
        _add(sums, t, 1.0, mass, row)
    total = sums[t, 0]
    scale = 1 / total
    for k in range(0, mass.shape[1], LANES):
        store(sums, (t, k), scale * load(sums, (t, k)))
        for row in range(begin, end):
            store(mass, (row, k), scale * load(mass, (row, k)))
    return total


@kernel
def follow(
    timetable: np.ndarray,
    taken: np.ndarray,
    flags: np.ndarray,
    recorded: np.ndarray,
    periods: np.ndarray,
    codes: np.ndarray,
    alive: np.ndarray,
    pointers: np.ndarray,
    targets: np.ndarray,
    numbers: np.ndarray,
    slopes: np.ndarray,
    terms: np.ndarray,
    scores: np.ndarray,
    weight: np.ndarray,
    uses: np.ndarray,
    pairs: np.ndarray,
    least: np.ndarray,
    mass: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Filter the agents from ``begin`` to ``end``.

    Args:
        timetable: Each agent's record [agents, T] in each period, or -1 if none counts.
        taken: Each record's choice [R].
        flags: 1 if the agent ended after it [R], -1 if they did not, and 0 if nothing says.
        recorded: Its variables' codes [R, V], or NaN.
        periods: The first cell and the number of states [T + 1, 2] in each period.
        codes: Those of each cell [N, V].
        alive: Whether agents choose in each cell [N].
        pointers: Where the entries of each cell and choice start [N A + 1].
        targets: Each entry's state [E] in the next period.
        numbers: The entries' chances, then each cell's chance of being a first state [E + N].
        slopes: A zero and then their derivatives [E + N, W]. Without derivatives it has no rows.
        terms: The result [R]: each record's log-likelihood, given the earlier ones.
        scores: The result [agents, W]: from place 1 on, the derivatives of the sum of those.
        weight: Each agent's weight [agents] in the two sums that follow. If it is 0, none is made.
        uses: Gets the sum [E + N] of the log-likelihoods' derivatives in the ``numbers``.
        pairs: Gets a sum [W, W] which, with its transpose, is the rest of their Hessian.
        least: Gets each agent's smallest mass [agents] above 0 that was moved, if that is less.
        mass: Working memory [(T + 1) S, W], for the most states S of any period.
        sums: Working memory [T + 2, W].
        scratch: Working memory [T + 3, S or T + 1, whichever is larger].
        begin: The first agent.
        end: The agent after the last.
    """
    length, entries, width = timetable.shape[1], len(targets), mass.shape[1]
    most, choices = len(mass) // (length + 1), (len(pointers) - 1) // len(codes)
    totals, spare = length, length + 1  # rows of the working memory, after those of the periods
    for i in range(begin, end):
        first, last = length, -1
        for t in range(length):
            r = timetable[i, t]
            if r >= 0:
                first, last, terms[r] = min(first, t), t, -math.inf
            for s in range(periods[t, 1]):
                cell = periods[t, 0] + s
                fits = alive[cell]
                for v in range(codes.shape[1] if r >= 0 else 0):
                    fits &= not abs(codes[cell, v] - recorded[r, v]) > 0
                scratch[t, s] = fits
        if last < 0:
            continue

        # A first state that the record settles needs no chance among the initial ones.
        candidates, opening = 0.0, entries + periods[first, 0]
        for s in range(periods[first, 1]):
            candidates += scratch[first, s]
        _clear(mass, first * most, (first + 1) * most)
        for s in range(periods[first, 1]):
            if scratch[first, s]:
                if candidates > 1 and len(slopes):
                    _add(mass, first * most + s, 1.0, slopes, opening + s)
                mass[first * most + s, 0] = numbers[opening + s] if candidates > 1 else 1.0
        total = _rescale(mass, first * most, first * most + periods[first, 1], sums, first)
        scratch[totals, first], owed = total, 0.0

        for t in range(first, last + 1):
            if not total > 0:
                break
            r, now, then = timetable[i, t], t * most, (t + 1) * most
            low, high = (taken[r], taken[r] + 1) if r >= 0 else (0, choices)
            _clear(mass, then, then + periods[t + 1, 1])
            for s in range(periods[t, 1]):
                if scratch[t, s]:
                    place, own = (periods[t, 0] + s) * choices, mass[now + s, 0]
                    if 0 < own < least[i]:
                        least[i] = own
                    for e in range(pointers[place + low], pointers[place + high]):
                        _add(mass, then + targets[e], numbers[e], mass, now + s)
                        if len(slopes):
                            _add(mass, then + targets[e], own, slopes, e)
            for s in range(periods[t + 1, 1] if r >= 0 and flags[r] != 0 else 0):
                if alive[periods[t + 1, 0] + s] == (flags[r] > 0):
                    _clear(mass, then + s, then + s + 1)
            total = _rescale(mass, then, then + periods[t + 1, 1], sums, t + 1)
            scratch[totals, t + 1] = total
            owed += math.log(total)
            if r >= 0:
                terms[r], owed = owed, 0.0
        if not total > 0:
            continue
        _add(scores, i, 1.0, sums, last + 1)
        _add(scores, i, -1.0, sums, first)
        if weight[i] == 0:
            continue

        # The likelihood of all later records, from each state, in rows that take turns.
        later = spare
        flag = flags[timetable[i, last]]
        for s in range(periods[last + 1, 1]):
            scratch[later, s] = flag == 0 or alive[periods[last + 1, 0] + s] != (flag > 0)
        for t in range(last, first - 1, -1):
            r, earlier, scale = timetable[i, t], 2 * spare + 1 - later, 1 / scratch[totals, t + 1]
            low, high = (taken[r], taken[r] + 1) if r >= 0 else (0, choices)
            for s in range(periods[t, 1]):
                scratch[earlier, s] = 0.0
                if scratch[t, s]:
                    place = (periods[t, 0] + s) * choices
                    _clear(sums, spare, spare + 1)
                    for e in range(pointers[place + low], pointers[place + high]):
                        ahead = scratch[later, targets[e]] * scale
                        scratch[earlier, s] += numbers[e] * ahead
                        uses[e] += weight[i] * mass[t * most + s, 0] * ahead
                        _add(sums, spare, ahead, slopes, e)
                    for k in range(1, width):
                        _add(pairs, k, weight[i] * mass[t * most + s, k], sums, spare)
            later = earlier
        for s in range(periods[first, 1] if candidates > 1 else 0):
            own = scratch[first, s] * (scratch[later, s] - 1) / scratch[totals, first]
            uses[opening + s] += weight[i] * own
        for k in range(1, width):  # from the second derivatives of L to those of its logarithm
            _add(pairs, k, weight[i] / 2 * sums[first, k], sums, first)
            _add(pairs, k, -weight[i] / 2 * sums[last + 1, k], sums, last + 1)
