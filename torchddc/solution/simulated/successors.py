"""One period's transitions, for arrays with the batch first."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from torchddc.numerics.compiled import array
from torchddc.transitions.mover import Mover
from torchddc.transitions.sequential import SequentialMover


class Successors(Protocol):
    """The links from n states to the S' of the next period."""

    def of(self, states: Tensor) -> "Successors":
        """The links from some states."""

    def expect(self, values: Tensor) -> Tensor:
        """[B, S'] to [B, A, n]. Several whole batches may follow each other."""

    def push(self, mass: Tensor, into: Tensor) -> None:
        """Add ``mass`` [B, A, n] to ``into`` [B, S']."""


@dataclass(frozen=True)
class ThroughMover:
    """Any transitions, which may differ between the members, from some ``states`` or from all."""

    mover: Mover
    states: Tensor | None = None

    def of(self, states: Tensor) -> "ThroughMover":
        return ThroughMover(self.mover, states)

    def expect(self, values: Tensor) -> Tensor:
        found = self.mover.expect(values.T.unflatten(1, (-1, self.mover.members)))
        found = found if self.states is None else found.index_select(1, self.states)
        return found.flatten(2).permute(2, 0, 1)

    def push(self, mass: Tensor, into: Tensor) -> None:
        mass = mass.permute(1, 2, 0)
        if self.states is not None:
            whole = mass.new_zeros(len(mass), self.mover.states, mass.shape[2])
            mass = whole.index_copy_(1, self.states, mass)
        into += self.mover.push(mass).T


@dataclass(frozen=True)
class Listed:
    """Next states [J, A, ...], and their probabilities unless they are certain."""

    index: Tensor
    weight: Tensor | None

    @functools.cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for compiled kernels, with an empty array for moves that are certain."""
        chance = np.empty((0, 0, 0)) if self.weight is None else array(self.weight)
        return array(self.index, np.int32), chance

    def of(self, states: Tensor) -> "Listed":
        return Listed(
            self.index[:, :, states], None if self.weight is None else self.weight[:, :, states]
        )

    def expect(self, values: Tensor) -> Tensor:
        flat = self.index.flatten()
        reached = (
            values[0].index_select(0, flat) if len(values) == 1 else values.index_select(1, flat)
        )
        reached = reached.view(len(values), *self.index.shape)
        return reached[:, 0] if self.weight is None else (reached * self.weight).sum(1)

    def push(self, mass: Tensor, into: Tensor) -> None:
        moved = (mass if self.weight is None else mass.unsqueeze(1) * self.weight).flatten(1)
        into.scatter_add_(1, self.index.flatten().long().expand_as(moved), moved)


def successors_of(mover: Mover) -> Successors:
    """The links of a mover that all members share."""
    if isinstance(mover, SequentialMover):  # its moves are too many to list
        return ThroughMover(mover)
    stage = mover.sparse()
    rows, weight = stage.row.flatten(), stage.weight[..., 0].expand_as(stage.index)
    in_order = len(rows) == stage.index.shape[1] and bool((rows[1:] > rows[:-1]).all())
    index, weight = (
        (t if in_order else t[:, rows]).unflatten(1, stage.row.shape) for t in (stage.index, weight)
    )
    return Listed(index, None if len(index) == 1 else weight)
