"""Sweeps through all periods of a finite horizon, on the graph of ``transitions/graph.py``.

``likelihood/closed_form/programme.py`` has the equations and the torch form. Every array has the
members first, and a first axis of 1 is shared. W is the K parameters, rounded up to whole vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, load, splat, store

Array = np.ndarray


class Chain(NamedTuple):
    """The graph's ``entry``, ``begins``, ``source``, ``place`` and ``periods``, with its numbers.

    Attributes:
        chances: [B, places].
        discount: [B, A, N]. Any of its axes may have the length 1.
    """

    entry: Array
    begins: Array
    source: Array
    place: Array
    periods: Array
    chances: Array
    discount: Array


class Shocks(NamedTuple):
    """Each choice's ``nest`` [A] or -1, the nests' ``scales`` [B, nests], and the shocks' mean."""

    nest: Array
    scales: Array
    is_probit: bool
    mean: float


class Solution(NamedTuple):
    """The ``values`` [B, nodes], and the ``choice_values`` and ``ccp`` [B, A, N]."""

    values: Array
    choice_values: Array
    ccp: Array


class Tangents(NamedTuple):
    """The derivatives that the sweep back in time reads and writes.

    Attributes:
        direct: Those [B, K, A, N] of the choice values, given the expected values.
        flow: What else [B, K, N] changes the value of a cell. It may be empty.
        chances: Those [B, places, W] of the chances. It is empty if all are zero.
        is_moving: Whether each chance [places] has any.
        nodes: Those [B, nodes, W] of every node's value. They are kept only if chances move.
        choice_values: [B, A, N, K].
        expected: Those [B, A, N, K] of the expected values. It is empty unless they are wanted.
    """

    direct: Array
    flow: Array
    chances: Array
    is_moving: Array
    nodes: Array
    choice_values: Array
    expected: Array


class Adjoints(NamedTuple):
    """The derivatives of one sum that the sweep forward in time reads and writes.

    Attributes:
        future: In each choice's future [B, A, N]. Those that pass through the values are added.
        nodes: In every node's value [B, nodes]. It is zero at first, as are the rest.
        chances: In each chance [B, places]. It is empty if no chance moves.
        crossed: The derivatives of those in the parameters [B, places, W].
    """

    future: Array
    nodes: Array
    chances: Array
    crossed: Array


@inner
def _probit(v: Array, ccp: Array) -> float:
    """Emax of the two choice values ``v``. Their probabilities are put into ``ccp``."""
    lead = v[1] - v[0]
    ccp[0] = math.erfc(lead / math.sqrt(2)) / 2
    ccp[1] = math.erfc(-lead / math.sqrt(2)) / 2
    if math.isinf(lead):
        return max(v[0], v[1])
    return ccp[0] * v[0] + ccp[1] * v[1] + math.exp(-lead * lead / 2) / math.sqrt(2 * math.pi)


@inner
def _within_nests(v: Array, ccp: Array, nest: Array, scales: Array) -> None:
    """Replace each nested choice's value by its nest's, plus its log probability within the nest.

    A plain logit of those then gives the probabilities and Emax.
    """
    for i in range(len(scales)):
        top = -math.inf
        for a in range(len(v)):
            if nest[a] == i and v[a] > top:
                top = v[a]
        if top == -math.inf:
            continue
        total = 0.0
        for a in range(len(v)):
            if nest[a] == i:
                ccp[a] = (v[a] - top) / scales[i]
                total += math.exp(ccp[a])
        level = top + (scales[i] - 1) * math.log(total)
        for a in range(len(v)):
            if nest[a] == i:
                v[a] = level + ccp[a]


@in_place
def solve(
    chain: Chain,
    utility: Array,
    shocks: Shocks,
    is_given: bool,
    out: Solution,
    room: Array,
    begin: int,
    end: int,
) -> None:
    """Backward induction from ``utility`` [B, A, N], with ``room`` [2, A].

    If the cells' values are given, only the inner nodes get theirs.
    """
    choices, cells = chain.entry.shape
    by_choice = chain.discount.shape[1] > 1
    by_cell = chain.discount.shape[2] > 1
    v = room[0]
    ccp = room[1]
    for b in range(begin, end):
        chances = chain.chances[b % len(chain.chances)]
        discount = chain.discount[b % len(chain.discount)]
        scales = shocks.scales[b % len(shocks.scales)]
        payoff = utility[b % len(utility)]
        values = out.values[b]
        values[cells] = 0.0
        for t in range(len(chain.periods) - 2, -1, -1):
            for node in range(chain.periods[t, 1], chain.periods[t + 1, 1]):
                total = 0.0
                for edge in range(np.uint64(chain.begins[node]), np.uint64(chain.begins[node + 1])):
                    total += chances[chain.place[edge]] * values[chain.source[edge]]
                values[node] = total
            if is_given:
                continue
            for n in range(chain.periods[t, 0], chain.periods[t + 1, 0]):
                for a in range(choices):
                    future = discount[a * by_choice, n * by_cell] * values[chain.entry[a, n]]
                    v[a] = payoff[a, n] + future
                    out.choice_values[b, a, n] = v[a]
                if shocks.is_probit:
                    values[n] = _probit(v, ccp) + shocks.mean
                    total = 1.0
                else:
                    if len(scales):
                        _within_nests(v, ccp, shocks.nest, scales)
                    top = -math.inf
                    for a in range(choices):
                        top = max(top, v[a])
                    total = 0.0
                    for a in range(choices):
                        gap = v[a] - top
                        ccp[a] = 1.0 if gap == 0 else math.exp(gap)
                        total += ccp[a]
                    values[n] = top + math.log(total) + shocks.mean
                for a in range(choices):
                    out.ccp[b, a, n] = ccp[a] / total


@in_place
def tangents(
    chain: Chain, values: Array, policy: Array, slopes: Tangents, begin: int, end: int
) -> None:
    """The derivatives of the ``values`` [B, nodes] and choice values, for ``policy`` [B, A, N]."""
    choices = len(chain.entry)
    size = slopes.direct.shape[1]
    by_choice = chain.discount.shape[1] > 1
    by_cell = chain.discount.shape[2] > 1
    chances_move = len(slopes.chances) > 0
    for b in range(begin, end):
        chances = chain.chances[b % len(chain.chances)]
        discount = chain.discount[b % len(chain.discount)]
        direct = slopes.direct[b % len(slopes.direct)]
        nodes = slopes.nodes[b % len(slopes.nodes)]
        for t in range(len(chain.periods) - 2, -1, -1):
            for node in range(chain.periods[t, 1], chain.periods[t + 1, 1]):
                first = np.uint64(chain.begins[node])
                last = np.uint64(chain.begins[node + 1])
                for k in range(0, size, LANES):
                    total = splat(0.0)
                    for edge in range(first, last):
                        place = chain.place[edge]
                        source = chain.source[edge]
                        total += chances[place] * load(nodes, (source, k))
                        if chances_move and slopes.is_moving[place]:
                            total += values[b, source] * load(slopes.chances, (b, place, k))
                    store(nodes, (node, k), total)
            for n in range(np.uint64(chain.periods[t, 0]), np.uint64(chain.periods[t + 1, 0])):
                for k in range(np.uint64(size)):
                    nodes[n, k] = slopes.flow[b, k, n] if len(slopes.flow) else 0.0
                for a in range(np.uint64(choices)):
                    node = chain.entry[a, n]
                    factor = discount[
                        a if by_choice else np.uint64(0), n if by_cell else np.uint64(0)
                    ]
                    share = policy[b, a, n]
                    for k in range(np.uint64(size)):
                        slope = direct[k, a, n] + factor * nodes[node, k]
                        slopes.choice_values[b, a, n, k] = slope
                        nodes[n, k] += share * slope
                    for k in range(np.uint64(size if len(slopes.expected) else 0)):
                        slopes.expected[b, a, n, k] = nodes[node, k]


@in_place
def adjoints(
    chain: Chain,
    values: Array,
    policy: Array,
    slopes: Tangents,
    pull: Adjoints,
    begin: int,
    end: int,
) -> None:
    """Carry the derivatives in each choice's future forward, to all that the future depends on."""
    choices = len(chain.entry)
    size = slopes.direct.shape[1]
    by_choice = chain.discount.shape[1] > 1
    by_cell = chain.discount.shape[2] > 1
    chances_move = len(slopes.chances) > 0
    for b in range(begin, end):
        chances = chain.chances[b % len(chain.chances)]
        discount = chain.discount[b % len(chain.discount)]
        nodes = pull.nodes[b]
        for t in range(len(chain.periods) - 1):
            for a in range(choices):
                for n in range(chain.periods[t, 0], chain.periods[t + 1, 0]):
                    weight = pull.future[b, a, n] + nodes[n] * policy[b, a, n]
                    pull.future[b, a, n] = weight
                    nodes[chain.entry[a, n]] += weight * discount[a * by_choice, n * by_cell]
            for node in range(chain.periods[t + 1, 1] - 1, chain.periods[t, 1] - 1, -1):
                weight = nodes[node]
                if weight == 0:
                    continue
                for edge in range(np.uint64(chain.begins[node]), np.uint64(chain.begins[node + 1])):
                    place = chain.place[edge]
                    source = chain.source[edge]
                    nodes[source] += weight * chances[place]
                    if chances_move and slopes.is_moving[place]:
                        pull.chances[b, place] += weight * values[b, source]
                        for k in range(0, size, LANES):
                            more = weight * load(slopes.nodes, (b, source, k))
                            store(
                                pull.crossed,
                                (b, place, k),
                                load(pull.crossed, (b, place, k)) + more,
                            )
