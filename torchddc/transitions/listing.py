"""Transitions as the lists of moves that compiled kernels read."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import LANES, aligned, array, in_parallel
from torchddc.transitions.drift import Drift, Entries
from torchddc.transitions.mover import LINEAR_TOLERANCE, Mover

if TYPE_CHECKING:
    from torchddc.kernels.chain import Factors, Moves, Split
    from torchddc.transitions.sparse import SparseMover

# Without a triangular structure, LAPACK is faster above this many states.
LARGEST_UNSTRUCTURED = 100
# With more moves than this over all periods, eight members at a time outgrow the caches.
MOST_MOVES = 2**20
# With fewer states than this in a batch, a solve gains too little to pay for loading a kernel.
COMPILED_FROM = 200

_PLANS: dict[object, "tuple[Moves, Split]"] = {}


class Listing(NamedTuple):
    """The pattern of ``moves``, its ``split``, and the ``chances`` [slots, B or 1].

    The slots are the weights of each distinct stage in turn, and then a 1.
    """

    moves: "Moves"
    split: "Split"
    chances: np.ndarray

    def new_factors(self) -> "Factors":
        """Room for the factors of eight members."""
        from torchddc.kernels.chain import Factors

        cells, rank = self.moves.stages[-1, 0], max(self.split.rank, 0)
        shapes = [(cells,), (self.split.ends[1],), (cells, rank), (rank, rank), (rank,)]
        return Factors(*(in_lanes(*shape) for shape in shapes))

    def in_parallel(self, work: Callable[[int, int], None], members: int) -> None:
        """Share out the members in whole blocks, and enough of them to be worth a thread."""
        in_parallel(
            work, members, LANES * (1 + 2**14 // (len(self.moves.row) + self.split.ends[3]))
        )


def in_lanes(*shape: int) -> np.ndarray:
    """An empty array with a last axis for eight members."""
    return aligned(*shape, LANES)


def _table(*columns: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), 1).astype(np.uint32)


def _own_moves(stage: "SparseMover") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each move's distribution, target and slot, in the order of the first."""
    index, shared = stage.index.numpy(), stage.weight.shape[1] == 1
    row, j = np.nonzero((stage.live | shared).T)
    return row, index[j, row], j if shared else j * index.shape[1] + row


def _moves(stages: "list[SparseMover]", firsts: list[int], finite: bool) -> "Moves":
    from torchddc.kernels.chain import Moves

    cell = distribution = 0
    bounds, rows, owners, moves = [], [], [], []
    for t, (stage, first) in enumerate(zip(stages, firsts, strict=True)):
        bounds.append((cell, distribution))
        rows.append(stage.row.numpy() + distribution)
        cell += stage.states
        kept = slice(0 if finite and t == len(stages) - 1 else None)
        row, target, slot = (part[kept] for part in _own_moves(stage))
        owners.append(row + distribution)
        moves.append(_table(target + cell * finite, slot + first))
        distribution += stage.index.shape[1]
    return Moves(
        stages[0].choices,
        np.concatenate(rows, 1).astype(np.uint32).ravel(),
        np.searchsorted(np.concatenate(owners), np.arange(distribution + 1)),
        np.concatenate(moves),
        np.array([*bounds, (cell, distribution)], np.int64),
    )


def _drifting(drift: Drift) -> list[np.ndarray]:
    def table(entries: Entries, width: int) -> np.ndarray:
        source = entries.source.numpy() if len(entries.source) else np.zeros(1)[: len(entries.slot)]
        return _table(source, entries.slot.numpy(), *np.divmod(entries.place.numpy(), width or 1))

    restarts = table(drift.restarts, len(drift.landing))
    restarts[:, 3] = drift.landing.numpy()[restarts[:, 3]]
    return [
        table(drift.stays, 1),
        table(drift.links, drift.states),
        table(drift.returns, drift.rank),
        restarts,
    ]


def _unstructured(stage: "SparseMover", one: int) -> list[np.ndarray]:
    """T is the identity, U holds every move, and W is the identity."""
    row, states = stage.row.numpy().ravel(), np.arange(stage.states)
    j, source = np.nonzero(stage.live[:, row])
    slot = j if stage.weight.shape[1] == 1 else j * stage.index.shape[1] + row[source]
    returns = _table(source, slot, source % stage.states, stage.index.numpy()[j, row[source]])
    return [returns[:0], returns[:0], returns, _table(0 * states, np.array(one), states, states)]


def _split(stage: "SparseMover", finite: bool, one: int) -> "Split":
    from torchddc.kernels.chain import Split

    if finite:
        return Split(np.zeros((0, 4), np.uint32), (0, 0, 0, 0), -1)
    drift = stage.drift
    parts = _unstructured(stage, one) if drift is None else _drifting(drift)
    ends = tuple(np.cumsum([len(part) for part in parts]).tolist())
    return Split(np.concatenate(parts), ends, stage.states if drift is None else drift.rank)


def listing_of(mover: Mover) -> Listing | None:
    """The listing of transitions on the CPU, unless they are too many or have no direct solver."""
    finite, distinct = mover.periods is not None, dict[int, "SparseMover"]()
    stages, moves = list["SparseMover"](), 0
    for t in range(mover.periods or 1):
        if (stage := mover.stage(t).listed) is None:
            return None
        if (moves := moves + stage.index.numel() + stage.row.numel()) > MOST_MOVES:
            return None
        stages.append(distinct.setdefault(id(stage), stage))
    if not finite and stages[0].states > LARGEST_UNSTRUCTURED and stages[0].drift is None:
        return None
    weights = [array(stage.weight).reshape(-1, stage.members) for stage in distinct.values()]
    starts = np.cumsum([0, *map(len, weights)]).tolist()
    chances = np.ones((starts[-1] + 1, mover.members))
    for begin, own in zip(starts, weights, strict=False):
        chances[begin : begin + len(own)] = own
    first = dict(zip(distinct, starts, strict=False))
    firsts = [first[id(stage)] for stage in stages]
    key = finite, *firsts, *(stage.pattern_key for stage in distinct.values())
    if (plan := _PLANS.get(key)) is None:
        if len(_PLANS) >= 8:
            _PLANS.clear()
        plan = _PLANS[key] = _moves(stages, firsts, finite), _split(stages[0], finite, starts[-1])
    return Listing(*plan, chances)


class CompiledSystem:
    """I - F_w for an infinite horizon. Factorising costs no more than a solve, and is repeated."""

    def __init__(self, listing: Listing, weights: Tensor) -> None:
        self._listing, self._weights = listing, array(weights.flatten(0, 1))

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        from torchddc.kernels import chain

        _, split, chances = self._listing
        members = max(right.shape[2], self._weights.shape[1], chances.shape[1])
        x = np.empty((*right.shape[:2], members))
        x[...] = right.detach().numpy()

        def work(begin: int, end: int) -> None:
            chance, weights = in_lanes(len(chances)), in_lanes(len(self._weights))
            own, place = in_lanes(*x.shape[:2]), np.empty(chain.LANES, np.int64)
            room = chain.Room(place, chance, weights, own, own.reshape(-1, chain.LANES))
            given = split, chances, self._weights, x.reshape(-1, members), transposed
            chain.solve_systems(*given, self._listing.new_factors(), room, begin, end)

        self._listing.in_parallel(work, members)
        return torch.from_numpy(x)
