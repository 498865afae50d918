"""Transitions held as full matrices."""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.draws import cumulate, pick
from torchddc.transitions import costs
from torchddc.transitions.direct import DenseSystem
from torchddc.transitions.listing import LARGEST_UNSTRUCTURED
from torchddc.transitions.mover import Layer, Mover, System
from torchddc.transitions.sparse import SparseMover


class DenseMover(Mover):
    """``matrix`` is [A, S, S', B], usually a view of [B, A, S, S']."""

    form = "dense"
    has_lottery = True

    def __init__(self, matrix: Tensor) -> None:
        self.tensors = (matrix,)
        self.choices, self.states, self.targets, _ = matrix.shape
        self._stacked = matrix.movedim(-1, 0)

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return type(self)(tensors[0])

    def with_batch_first(self, tensors: Sequence[Tensor]) -> Self:
        return self.with_tensors([tensors[0].movedim(0, -1)])

    def select(self, members: Tensor) -> Self:
        chosen = super().select(members)
        if chosen is not self and "_structured" in self.__dict__:
            chosen._structured = self._structured and self._structured.select(members)
        return chosen

    def _expect(self, values: Tensor) -> Tensor:
        rows = self._stacked.flatten(1, 2)
        if self.members == 1:
            return (rows[0] @ values.flatten(1)).view(self.choices, self.states, *values.shape[1:])
        out = (rows @ values.permute(2, 0, 1)).permute(1, 2, 0).contiguous()
        return out.unflatten(0, (self.choices, self.states))

    def _push(self, mass: Tensor) -> Tensor:
        rows, mass = self._stacked.flatten(1, 2), mass.flatten(0, 1)
        if self.members == 1:
            return (rows[0].T @ mass.flatten(1)).view(self.targets, *mass.shape[1:])
        return (rows.mT @ mass.permute(2, 0, 1)).permute(1, 2, 0).contiguous()

    def sparse(self) -> SparseMover:
        rows = self._stacked.detach().flatten(1, 2)
        source, target = (rows != 0).any(0).nonzero().unbind(1)
        weight = rows[:, source, target].T
        return SparseMover.from_entries(self, source, target, weight).without_repeats()

    @functools.cached_property
    def _structured(self) -> SparseMover | None:
        """The same transitions as a sparse mover, if their pattern allows triangular solves."""
        if bool((self._stacked[0] != 0).all()):
            return None
        sparse = self.sparse()
        return sparse if sparse.drift is not None else None

    @functools.cached_property
    def listed(self) -> SparseMover | None:
        if self.states <= LARGEST_UNSTRUCTURED or self.states != self.targets:
            return self.sparse() if self.is_small else None
        return self._structured

    def _worth_analysing(self, members: int) -> bool:
        """Whether dense solves are slow enough to pay for a search for triangular structure."""
        return costs.dense(self.states, members) > 1500

    def system(self, weights: Tensor) -> System:
        if self._worth_analysing(weights.shape[-1]) and self._structured is not None:
            return self._structured.system(weights)
        negated = weights.permute(2, 0, 1).unsqueeze(-1).neg()
        matrix = negated[:, 0].contiguous() * self._stacked[:, 0]
        for choice in range(1, self.choices):
            matrix.addcmul_(negated[:, choice].contiguous(), self._stacked[:, choice])
        return DenseSystem(matrix)

    def newton_cost(self, members: int) -> float:
        if self._worth_analysing(members) and self._structured is not None:
            return 1.0
        products = self.choices * self.states**2 * (1e-4 if self.members == 1 else 1e-3)
        return costs.dense(self.states, members) / (60 + members * (products + 0.03 * self.states))

    def member_bytes(self) -> float:
        if self.members == 1 and self._worth_analysing(1000) and self._structured is not None:
            return self._structured.member_bytes()
        return 8.0 * self.states**2 * (3 + (self.members > 1) * 2 * self.choices)

    @functools.cached_property
    def _cumulative(self) -> Tensor:
        return cumulate(self.tensors[0].flatten(0, 1).transpose(0, 1))

    def lottery(self) -> tuple[Tensor, Tensor, Tensor]:
        targets, rows = (
            torch.arange(n, device=self._stacked.device) for n in self._cumulative.shape[:2]
        )
        return rows.view(self.choices, -1), targets.unsqueeze(1), self._cumulative

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        return pick(self._cumulative, choice * self.states + state, uniform)

    @property
    def terms(self) -> float:
        return self.choices * self.states * self.targets

    def layers(self) -> tuple[np.ndarray, list[Layer]]:
        rows = np.arange(self.choices * self.states)
        targets = np.arange(self.targets)
        places = rows[:, None] * self.targets + targets
        layer = Layer(np.broadcast_to(targets, places.shape), places, targets)
        return rows.reshape(self.choices, self.states), [layer]

    def probability(self, state: Tensor, choice: Tensor, following: Tensor) -> Tensor:
        return self.tensors[0][choice, state, following]

    def simplified(self, available: Tensor | None) -> Mover:
        mover = self
        if available is not None:
            kept = torch.where(available.unsqueeze(-1), self._stacked, 0.0)
            mover = self.with_tensors([kept.movedim(0, -1)])
        widest = int((mover._stacked != 0).any(0).sum(-1).max())
        return mover.sparse() if 0 < widest <= self.targets / 8 else mover
