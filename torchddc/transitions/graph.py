"""The transitions of all periods as one graph, on the host.

A *node* is a cell, or a partial expectation. The value of such an *inner* node is the sum, over its
edges, of a chance times the value of another node. The expected value after a choice in a cell is
that of its *entry* node. Each mover has a few layers of inner nodes, so that variables which move
independently cost the sum of their numbers of values, and not the product.

The chances of all edges lie in one list: the mover's tensors, flattened in turn, and then a 1.
"""

import functools
import hashlib
import itertools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.transitions.mover import Layer, Mover

# The most edges that a graph may have, and the most graphs that are kept for later fits.
MOST_EDGES, MOST_KEPT = 2**23, 4


class Paths(NamedTuple):
    """E ways from some choices and cells to the next period.

    Attributes:
        origin: Which of those [E] each begins at, in rising order.
        target: The cell [E] in which it ends.
        places: The places [layers, E] of the chances whose product is its own.
    """

    origin: np.ndarray
    target: np.ndarray
    places: np.ndarray


def ranges(begins: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ranges of whole numbers laid end to end: each number's range, and the number."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    shifts = begins - (lengths.cumsum() - lengths)
    return owner, np.arange(len(owner)) + shifts[owner]


@dataclass(frozen=True, eq=False)
class Graph:
    """The N cells are the first nodes. Node N is worth nothing, and follows the last period.

    Attributes:
        entry: The entry node [A, N] of each choice and cell.
        begins: Where the edges of each node [nodes + 1] begin. A cell has none.
        source: The node [E] whose value an edge takes.
        place: The place [E] of its chance.
        term: Its number [E] among the terms of its layer's sum.
        reached: For each layer, the term [N] by which each cell can be reached, or -1 for any.
        periods: Where the cells and the inner nodes of each period [T + 1, 2] begin. Within a
            period, an inner node comes after all that it reads.
    """

    entry: np.ndarray
    begins: np.ndarray
    source: np.ndarray
    place: np.ndarray
    term: np.ndarray
    reached: np.ndarray
    periods: np.ndarray

    @property
    def cells(self) -> int:
        """N."""
        return self.entry.shape[1]

    def paths(self, slots: np.ndarray, following: np.ndarray | None = None) -> Paths:
        """All paths from ``slots`` [n], which are places in an array [A N]; or only those that lead
        to each slot's ``following`` cell [n].
        """
        node = self.entry.ravel()[slots]
        origin = np.flatnonzero(node != self.cells)
        node = node[origin]
        places: list[np.ndarray] = []
        for reached in self.reached:
            parent, edge = ranges(self.begins[node], self.begins[node + 1] - self.begins[node])
            if following is not None:
                wanted = reached[following[origin]][parent]
                kept = np.flatnonzero((wanted < 0) | (wanted == self.term[edge]))
                parent = parent[kept]
                edge = edge[kept]
            origin = origin[parent]
            node = self.source[edge]
            places = [*(earlier[parent] for earlier in places), self.place[edge]]
        arrives = slice(None) if following is None else node == following[origin]
        return Paths(origin[arrives], node[arrives].astype(np.int64), np.stack(places)[:, arrives])


def listed_chances(tensors: Sequence[Tensor]) -> Tensor:
    """The list [places, B] of a mover's chances, from its ``tensors``."""
    members = max(tensor.shape[-1] for tensor in tensors)
    parts = [tensor.flatten(0, -2).expand(-1, members) for tensor in tensors]
    return torch.cat([*parts, torch.ones_like(parts[0][:1])])


def first_places(tensors: Sequence[Tensor]) -> list[int]:
    """Where each of a mover's ``tensors`` begins in that list, and where the 1 is."""
    return [0, *itertools.accumulate(tensor[..., 0].numel() for tensor in tensors)]


def _stages_that_move(mover: Mover) -> list[Mover]:
    return [mover] if mover.periods is None else [mover.stage(t) for t in range(mover.periods - 1)]


def _build(mover: Mover, is_possible: np.ndarray) -> Graph:
    """The graph without the edges whose place is not possible."""
    stages = _stages_that_move(mover)
    *firsts, one = first_places(mover.tensors)
    first_place = dict(zip(map(id, mover.tensors), firsts, strict=True))
    layered = functools.cache(lambda stage: stage.layers())
    depth = max([1, *(len(layered(stage)[1]) for stage in stages)])
    cells = mover.states
    entry = np.full((mover.choices, cells), cells, np.uint32)
    reached = np.full((depth, cells), -1, np.int32)
    degrees = [np.zeros(cells + 1, np.int64)]
    edges = [np.zeros((3, 0), np.uint32)]
    periods = [(0, cells + 1)]
    for stage in stages:
        first_cell, node = periods[-1]
        next_cell = first_cell + stage.states
        rows, layers = layered(stage)
        offsets = [first_place[id(tensor)] for tensor in stage.tensors[: len(layers)]]
        # A stage with fewer layers gets some that pass each next state's value on.
        targets = np.arange(stage.targets)[:, None]
        layers = layers + [Layer(targets, 0 * targets, None)] * (depth - len(layers))
        offsets += [one] * (depth - len(offsets))
        first_target = 0 if mover.periods is None else next_cell
        inputs = first_target
        for level in reversed(range(depth)):
            layer = layers[level]
            place = layer.place + offsets[level]
            is_kept = is_possible[place]
            kept = layer.source[is_kept] + inputs, place[is_kept], is_kept.nonzero()[1]
            edges.append(np.array(kept, np.uint32))
            degrees.append(is_kept.sum(1))
            if layer.reached is not None:
                reached[level, first_target : first_target + stage.targets] = layer.reached
            inputs = node
            node += len(place)
        entry[:, first_cell:next_cell] = rows + inputs
        periods.append((next_cell, node))
    if mover.periods is not None:
        periods.append((cells, periods[-1][1]))
    begins = np.concatenate([[0], *degrees]).cumsum()
    source, place, term = np.concatenate(edges, 1)
    return Graph(entry, begins, source, place, term, reached, np.array(periods, np.int64))


# By a mover's pattern and its possible moves: the graph, and the pattern's tensors.
_KEPT: dict[tuple[object, ...], tuple[Graph, list[weakref.ref[Tensor]]]] = {}


def graph_of(mover: Mover, keeps_zeros: bool = False) -> Graph | None:
    """The graph of these transitions; None if their moves are not known, or are too many.

    A chance that is 0 for all members has no edge, unless the graph ``keeps_zeros``.
    """
    if mover.opaque or sum(stage.terms for stage in _stages_that_move(mover)) > MOST_EDGES:
        return None
    parts = [(tensor.detach() != 0).any(-1).flatten() for tensor in mover.tensors]
    is_possible = np.append(torch.cat(parts).cpu().numpy() | keeps_zeros, True)
    stages = [mover.stage(t) for t in range(mover.periods or 1)]
    numbers = {id(tensor): number for number, tensor in enumerate(mover.tensors)}
    pattern = [tensor for stage in stages for tensor in stage.pattern]
    key = (
        *map(id, pattern),
        *(
            (stage.form, stage.choices, *(numbers[id(t)] for t in stage.tensors))
            for stage in stages
        ),
        *(tensor.shape[:-1] for tensor in mover.tensors),
        mover.periods,
        hashlib.sha256(np.packbits(is_possible).tobytes()).digest(),
    )
    graph, held = _KEPT.pop(key, (None, []))
    if graph is None or any(reference() is None for reference in held):
        graph = _build(mover, is_possible)
    for old in list(_KEPT)[: 1 - MOST_KEPT]:
        _KEPT.pop(old, None)
    _KEPT[key] = graph, [weakref.ref(tensor) for tensor in pattern]
    return graph
