"""Sums over each agent's hidden histories. ``likelihood/closed_form/smoother.py`` has the method.

There are b members, each with I agents and C programmes. W is the K parameters, rounded up to whole
vectors, or 0 if no scores are wanted.
"""

import math
from typing import NamedTuple

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.histories import Links
from torchddc.kernels.lanes import LANES, load, splat, store

Array = np.ndarray
Place = np.uint64


class Factors(NamedTuple):
    """Their ``logs`` [b, C, factors] and ``scores`` [b, C, factors, W]; the members' ``sample``."""

    logs: Array
    scores: Array
    sample: Array


class Results(NamedTuple):
    """All are zero at first.

    Attributes:
        levels: Each agent's log-likelihood [b, I, C].
        counts: Each piece's expected counts [b C pieces, factors].
        scores: [b, I, C, W].
        variance: Each piece's [b C pieces, K or 0, W], complete in its lower triangle.
    """

    levels: Array
    counts: Array
    scores: Array
    variance: Array


class Room(NamedTuple):
    """Room for one agent's n nodes and E edges. Node 0 comes before the first step.

    Attributes:
        begins: Where each step's nodes begin, and the edges that leave them, [2, S + 2].
        rest: The log probability [n] of all that follows a node, with its own factors.
        posterior: [n].
        share: Each edge's share [E] of what follows its tail.
        mean: The expected score [n + 1, W] from each node on, and then one edge's surprise.
    """

    begins: Array
    rest: Array
    posterior: Array
    share: Array
    mean: Array


@inner
def _lay_out(links: Links, link: Array, room: Room) -> int:
    """Give the nodes and edges of one agent's ``link`` [S] their places. Returns the steps."""
    room.begins[0, 0] = 0
    room.begins[0, 1] = 1
    room.begins[1, 0] = 0
    for step in range(len(link)):
        if link[step] < 0:
            return step
        support = links.support[link[step]]
        first = links.first_row[link[step]]
        last = first + room.begins[0, step + 1] - room.begins[0, step]
        nodes = links.node_begins[support + 1] - links.node_begins[support]
        room.begins[0, step + 2] = room.begins[0, step + 1] + nodes
        room.begins[1, step + 1] = (
            room.begins[1, step] + links.row_begins[last] - links.row_begins[first]
        )
    return len(link)


@inner
def _backward(links: Links, link: Array, outcome: Array, logs: Array, room: Room) -> None:
    """Fill ``rest`` and ``share``."""
    rest = room.rest
    share = room.share
    rest[room.begins[0, len(link)] : room.begins[0, len(link) + 1]] = 0.0
    for step in range(len(link) - 1, -1, -1):
        heads = Place(room.begins[0, step + 1])
        first_node = Place(links.node_begins[links.support[link[step]]])
        for j in range(Place(room.begins[0, step + 2]) - heads):
            rest[heads + j] += logs[links.node_factor[first_node + j]]
            if outcome[step] >= 0:
                rest[heads + j] += logs[Place(outcome[step]) + j]
        row = Place(links.first_row[link[step]])
        place = Place(room.begins[1, step])
        for tail in range(Place(room.begins[0, step]), heads):
            first = place
            top = -1e300
            for edge in range(
                Place(links.row_begins[row]), Place(links.row_begins[row + Place(1)])
            ):
                ahead = logs[links.edge_factor[edge]] + rest[heads + links.head[edge]]
                share[place] = ahead
                top = ahead if ahead > top else top
                place += Place(1)
            total = 0.0
            for edge in range(first, place):
                share[edge] = 1.0 if share[edge] == top else math.exp(share[edge] - top)
                total += share[edge]
            rest[tail] = top if total == 1 else top + math.log(total)
            if total > 1:
                for edge in range(first, place):
                    share[edge] /= total
            row += Place(1)


@inner
def _forward(links: Links, link: Array, outcome: Array, room: Room, counts: Array) -> None:
    """Carry the weight in ``posterior[0]`` to every node, and add it to the ``counts``."""
    posterior = room.posterior
    posterior[1 : room.begins[0, len(link) + 1]] = 0.0
    place = Place(0)
    for step in range(len(link)):
        heads = Place(room.begins[0, step + 1])
        row = Place(links.first_row[link[step]])
        for tail in range(Place(room.begins[0, step]), heads):
            for edge in range(
                Place(links.row_begins[row]), Place(links.row_begins[row + Place(1)])
            ):
                weight = posterior[tail] * room.share[place]
                posterior[heads + links.head[edge]] += weight
                counts[links.edge_factor[edge]] += weight
                place += Place(1)
            row += Place(1)
        first_node = Place(links.node_begins[links.support[link[step]]])
        for j in range(Place(room.begins[0, step + 2]) - heads):
            counts[links.node_factor[first_node + j]] += posterior[heads + j]
            if outcome[step] >= 0:
                counts[Place(outcome[step]) + j] += posterior[heads + j]


@inner
def _mean_scores(
    links: Links, link: Array, outcome: Array, scores: Array, room: Room, variance: Array
) -> None:
    """Fill ``mean``, and add to the ``variance``. Both are updated edge by edge, as Welford did."""
    mean = room.mean
    surprise = len(mean) - 1
    size = Place(len(variance))
    width = mean.shape[1]
    for node in range(room.begins[0, len(link) + 1]):
        for k in range(0, width, LANES):
            store(mean, (node, k), splat(0.0))
    for step in range(len(link) - 1, -1, -1):
        heads = Place(room.begins[0, step + 1])
        first_node = Place(links.node_begins[links.support[link[step]]])
        for j in range(Place(room.begins[0, step + 2]) - heads):
            for k in range(0, width, LANES):
                own = load(scores, (links.node_factor[first_node + j], k))
                if outcome[step] >= 0:
                    own += load(scores, (Place(outcome[step]) + j, k))
                store(mean, (heads + j, k), load(mean, (heads + j, k)) + own)
        row = Place(links.first_row[link[step]])
        place = Place(room.begins[1, step])
        for tail in range(Place(room.begins[0, step]), heads):
            seen = 0.0
            for edge in range(
                Place(links.row_begins[row]), Place(links.row_begins[row + Place(1)])
            ):
                share = room.share[place]
                place += Place(1)
                if share == 0:
                    continue
                ratio = share / (seen + share)
                weight = room.posterior[tail] * seen * ratio
                seen += share
                for k in range(0, width, LANES):
                    ahead = load(mean, (heads + links.head[edge], k))
                    gap = ahead + load(scores, (links.edge_factor[edge], k)) - load(mean, (tail, k))
                    store(mean, (tail, k), load(mean, (tail, k)) + ratio * gap)
                    store(mean, (surprise, k), gap)
                for k in range(0, len(variance) if weight > 0 else 0, LANES):
                    scaled = weight * load(mean, (surprise, k))
                    for j in range(Place(k), size):
                        store(variance, (j, k), load(variance, (j, k)) + mean[surprise, j] * scaled)
            row += Place(1)


@in_place
def smooth(
    links: Links,
    factors: Factors,
    weights: Array,
    out: Results,
    room: Room,
    pieces: int,
    begin: int,
    end: int,
) -> None:
    """Take the pieces from ``begin`` to ``end``, of which each programme has so many ``pieces``.

    If the ``weights`` [b, I, C] are empty, it gives the levels alone.
    """
    _, agents, types = out.levels.shape
    for job in range(begin, end):
        programme, piece = divmod(job, pieces)
        b, c = divmod(programme, types)
        p = factors.sample[b] % len(links.link)
        for i in range(agents * piece // pieces, agents * (piece + 1) // pieces):
            link = links.link[p, i, : _lay_out(links, links.link[p, i], room)]
            outcome = links.first_outcome[p, i]
            _backward(links, link, outcome, factors.logs[b, c], room)
            out.levels[b, i, c] = room.rest[0]
            if len(weights) == 0:
                continue
            room.posterior[0] = weights[b, i, c]
            _forward(links, link, outcome, room, out.counts[job])
            if out.scores.shape[3] == 0:
                continue
            _mean_scores(links, link, outcome, factors.scores[b, c], room, out.variance[job])
            for k in range(0, out.scores.shape[3], LANES):
                store(out.scores, (b, i, c, k), load(room.mean, (0, k)))
