"""The probabilities of some distinct moves between cells."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.data.endings import ending_chances, fates
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.distinct import numbered
from torchddc.transitions.graph import Graph, graph_of, listed_chances
from torchddc.transitions.mover import Mover

# A move leads to a cell, or to one of two more places after the N cells: the end, and survival.
END, SURVIVAL = 0, 1


def graph_for(spec: Specification, mover: Mover | None) -> Graph | None:
    """The graph of a ``mover``; or, given None, of all moves that some parameters allow."""
    if mover is not None:
        return graph_of(mover)
    # Only named states say which chances are zero at all parameters.
    return graph_of(spec.dynamics.possible, keeps_zeros=spec.law is None)


def move_keys(slot: Any, following: Any, cells: int) -> Any:
    """One number for each move from a ``slot`` in an array [A N] to a ``following`` place."""
    return slot * (cells + 2) + following


def possible_logs(chance: Tensor) -> Tensor:
    """The logarithms of a ``chance``. One of zero has no derivative, which would spoil others."""
    is_zero = chance == 0
    return chance.masked_fill(is_zero, 1.0).log().masked_fill(is_zero, -torch.inf)


class _Paths(NamedTuple):
    """The ``move`` [E] that each path on a ``graph`` is a part of, and its ``places`` [L, E]."""

    graph: Graph
    move: Tensor
    places: Tensor


class MoveList:
    """The moves whose ``move_keys`` are ``keys`` [Q], and which leave these ``slots`` [Q]."""

    def __init__(self, spec: Specification, keys: Tensor) -> None:
        self._spec = spec
        self.keys = keys
        self._merged: tuple[Graph, MoveList, Tensor] | None = None
        self._cells = spec.space.cells
        self.slots = keys // (self._cells + 2)
        self._following = keys % (self._cells + 2)
        self._paths: _Paths | None = None

    def _paths_on(self, graph: Graph) -> _Paths:
        """The paths to each move's cell; for the end and for survival, those that end."""
        slot = self.slots.cpu().numpy()
        following = self._following.cpu().numpy()
        shown = np.flatnonzero(following < self._cells)
        paths = graph.paths(slot[shown], following[shown])
        move = shown[paths.origin]
        places = paths.places
        if self._spec.alive is not None:
            others = np.flatnonzero(following >= self._cells)
            paths = graph.paths(slot[others])
            ends = ~self._spec.alive.cpu().numpy()[paths.target]
            move = np.concatenate([move, others[paths.origin[ends]]])
            places = np.concatenate([places, paths.places[:, ends]], 1)
        device = self.slots.device
        return _Paths(
            graph, *(torch.from_numpy(a.astype(np.int64)).to(device) for a in (move, places))
        )

    def _known_paths(self, graph: Graph) -> _Paths:
        if self._paths is None or self._paths.graph is not graph:
            self._paths = self._paths_on(graph)
        return self._paths

    def merged(self, graph: Graph) -> tuple["MoveList", Tensor]:
        """One of each set of moves that multiply the same chances on a ``graph``, and each move's
        place [Q] among those.
        """
        if self._merged is None or self._merged[0] is not graph:
            paths = self._known_paths(graph)
            count = len(self.keys)
            if count == 0:
                return self, self.keys
            is_single = torch.bincount(paths.move, minlength=count) == 1
            places = paths.places.new_zeros(len(paths.places), count)
            places[:, paths.move] = paths.places
            numbers = torch.arange(1, count + 1, device=self.keys.device)
            survives = self._following == self._cells + SURVIVAL
            place, examples = numbered([numbers * ~is_single, survives, *(places * is_single)])
            merged = MoveList(self._spec, self.keys[examples])
            kept = (examples[place[paths.move]] == paths.move).nonzero().squeeze(1)
            merged._paths = _Paths(graph, place[paths.move[kept]], paths.places[:, kept])
            self._merged = graph, merged, place
        return self._merged[1:]

    def _along_paths(self, mover: Mover, graph: Graph) -> Tensor:
        paths = self._known_paths(graph)
        chances = listed_chances(mover.tensors)
        factors = [chances.index_select(0, places) for places in paths.places]
        by_path = functools.reduce(torch.mul, factors)
        total = by_path.new_zeros(len(self.slots), by_path.shape[1])
        return total.index_add(0, paths.move, by_path)

    def _to_cells(self, mover: Mover, moves: Tensor | slice) -> Tensor:
        slot = self.slots[moves]
        return mover.probability(slot % self._cells, slot // self._cells, self._following[moves])

    @functools.cached_property
    def _shown(self) -> Tensor:
        """The moves [n] that lead to a cell."""
        return (self._following < self._cells).nonzero().squeeze(1)

    def probability(self, mover: Mover, graph: Graph | None = None) -> Tensor:
        """[Q, B]. The mover's ``graph``, if it is given, takes all periods at once."""
        if self._spec.alive is None:
            return (
                self._to_cells(mover, slice(None))
                if graph is None
                else self._along_paths(mover, graph)
            )
        if graph is None:
            ending = ending_chances(self._spec, mover).flatten(0, 1).index_select(0, self.slots)
            ending = ending.masked_fill((self._following < self._cells).unsqueeze(1), 0.0)
            to_cells = self._to_cells(mover, self._shown).expand(-1, ending.shape[1])
            chance = ending + torch.zeros_like(ending).index_add(0, self._shown, to_cells)
        else:
            chance = self._along_paths(mover, graph)
        survives = (self._following == self._cells + SURVIVAL).unsqueeze(1)
        return torch.where(survives, (1 - chance).clamp(min=0), chance)

    @functools.cached_property
    def is_possible(self) -> Tensor:
        """Whether some parameters allow each move [Q]."""
        spec = self._spec
        mover = spec.dynamics.possible
        if spec.dynamics.parametric and mover.periods and (graph := graph_for(spec, None)):
            return (self.probability(mover, graph).detach() > 0).any(-1)
        possible = torch.ones_like(self.slots, dtype=torch.bool)
        if spec.alive is not None:
            can_end, can_go_on = (fate.flatten()[self.slots] for fate in fates(spec))
            possible = torch.where(self._following == self._cells + END, can_end, can_go_on)
        to_cells = (self._to_cells(mover, self._shown).detach() > 0).any(-1)
        return possible.index_put((self._shown,), to_cells)
