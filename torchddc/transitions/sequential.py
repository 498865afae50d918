"""Transitions of variables that move at random independently, given the state and the choice.

The expectation is taken over one variable at a time, so the work grows with the sum of the
variables' numbers of values, not with their product. Each variable has a *table* [rows, n, B] of
the chances of its n next values, with one row for each distinct thing that those chances depend on.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.draws import cumulate, pick_and_reuse
from torchddc.numerics.tensors import FLOAT, tracked
from torchddc.numerics.torch_internals import bare
from torchddc.transitions.dense import DenseMover
from torchddc.transitions.iterative import KrylovSystem
from torchddc.transitions.mover import MOST_MOVES, Layer, Mover, System
from torchddc.transitions.separate import SeparateBlocks, block_costs
from torchddc.transitions.sparse import LARGEST_DENSE, SparseMover
from torchddc.transitions.stack import Stack


class Step(NamedTuple):
    """The expectation over one variable, as batches of matrix products.

    Rows that differ only in the variable's own value share a *context*, and states that differ
    only in that value form a *group*. Contexts of like size form a block, whose result is
    [contexts, m, groups]. The blocks' arrays are flattened and follow each other.

    Attributes:
        row: The table's rows [contexts, m].
        source: Where each next value leads [contexts, n, groups], in the next step's result, or
            after the last step among the next states.
        reached: The variable's value in each next state [S'].
        blocks: The shape of each block's result.
    """

    row: Tensor
    source: Tensor
    reached: Tensor
    blocks: tuple[tuple[int, int, int], ...]

    def to(self, device: torch.device) -> "Step":
        """This step on ``device``."""
        return Step(
            self.row.to(device), self.source.to(device), self.reached.to(device), self.blocks
        )

    def lookup(self, values: int) -> Tensor:
        """For each entry of the result [3, entries]: its row of the table, the place in ``source``
        of the first of the next ``values``, and the distance to that of the second.
        """
        rows = _blocks(self.row, [(c, m, 1) for c, m, _ in self.blocks])
        places = torch.arange(len(self.source), device=self.row.device)
        sources = _blocks(places, [(c, values, g) for c, _, g in self.blocks])
        parts = [
            torch.stack(torch.broadcast_tensors(row, own[:, :1], row.new_full((), own.shape[2])))
            for row, own in zip(rows, sources, strict=True)
        ]
        return torch.cat([part.flatten(1) for part in parts], 1)


def _blocks(flat: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    parts = [flat] if len(shapes) == 1 else flat.split([math.prod(shape) for shape in shapes])
    return [part.unflatten(0, shape) for part, shape in zip(parts, shapes, strict=True)]


def _products(matrices: Sequence[Stack], flat: Tensor, step: Step, transposed: bool) -> Tensor:
    """Each block's ``matrices`` times its part of ``flat`` [entries, C, B]."""
    pairs = zip(matrices, step.blocks, strict=True)
    shapes = [(c, own.tensor.shape[1 if transposed else 2], g) for own, (c, _, g) in pairs]
    parts = [
        own.times(part, transposed).flatten(0, 2)
        for own, part in zip(matrices, _blocks(flat, shapes), strict=True)
    ]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class SequentialMover(Mover):
    """Choice a in state s is entry ``entry[a, s]`` of the first of the ``steps``.

    Without any steps, that entry is the next state.
    """

    form = "sequential"

    def __init__(
        self, entry: Tensor, steps: Sequence[Step], tables: Sequence[Tensor], targets: int
    ) -> None:
        self.entry, self.steps, self.tensors, self.targets = entry, steps, tuple(tables), targets
        self.choices, self.states = entry.shape
        # Derivatives must be recorded now. Constant tables are laid out only if they are used.
        self._laid_out = self._lay_out() if any(map(tracked, tables)) else None

    def _lay_out(self) -> list[list[Stack]]:
        return [
            [*map(Stack, _blocks(table.index_select(0, step.row), [b[:2] for b in step.blocks]))]
            for step, table in zip(self.steps, self.tensors, strict=False)
        ]

    @property
    def _matrices(self) -> list[list[Stack]]:
        if self._laid_out is None:
            self._laid_out = [[Stack(bare(own.tensor)) for own in s] for s in self._lay_out()]
        return self._laid_out

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        entry, steps, device = self.entry, self.steps, tensors[0].device
        if device != entry.device:
            entry, steps = entry.to(device), [step.to(device) for step in steps]
        other = type(self)(entry, steps, tensors, self.targets)
        other.blocks = None if self.blocks is None else self.blocks.to(device)
        return other

    @property
    def pattern(self) -> tuple[Tensor, ...]:
        return self.entry, *(index for step in self.steps for index in step[:3])

    def _expect(self, values: Tensor) -> Tensor:
        for step, matrices in zip(self.steps[::-1], self._matrices[::-1], strict=True):
            values = _products(matrices, values.index_select(0, step.source), step, False)
        values = values.index_select(0, self.entry.flatten()).unflatten(0, self.entry.shape)
        return values.expand(-1, -1, -1, max(self.members, values.shape[-1]))

    def _push(self, mass: Tensor) -> Tensor:
        mass, index = mass.flatten(0, 1), self.entry
        for step, matrices in zip(self.steps, self._matrices, strict=True):
            mass = _added(mass, index, sum(map(math.prod, step.blocks)))
            mass, index = _products(matrices, mass, step, True), step.source
        return _added(mass, index, self.targets)

    @functools.cached_property
    def _dense(self) -> DenseMover:
        identity = torch.eye(self.targets, dtype=FLOAT, device=self.entry.device)
        matrix = self._expect(identity.unsqueeze(2))
        return DenseMover(matrix.movedim(-1, 0).contiguous().movedim(0, -1))

    @property
    def listed(self) -> SparseMover | None:
        return self._dense.listed if self.is_small else None

    @property
    def terms(self) -> float:
        pairs = zip(self.steps, self.tensors, strict=False)
        return sum(sum(map(math.prod, step.blocks)) * table.shape[1] for step, table in pairs)

    def layers(self) -> tuple[np.ndarray, list[Layer]]:
        layers = []
        for step, table in zip(self.steps, self.tensors, strict=False):
            values = np.arange(table.shape[1])
            row, first, stride = step.lookup(len(values)).cpu().numpy()
            source = step.source.cpu().numpy()[first[:, None] + stride[:, None] * values]
            place = row[:, None] * len(values) + values
            layers.append(Layer(source, place, step.reached.cpu().numpy()))
        return self.entry.cpu().numpy(), layers

    def scipy_matrix(self, member: int) -> Any:
        from scipy import sparse  # slow to import

        if self.terms > MOST_MOVES:
            return None
        entry, layers = self.layers()
        # Each layer is a sparse matrix too. As in ``_expect``, the last is applied first.
        product = sparse.identity(self.targets, format="csr")
        for layer, table in zip(layers[::-1], self.tensors[::-1], strict=False):
            rows, values = layer.source.shape
            if rows * values * product.nnz / product.shape[0] > MOST_MOVES:
                return None
            chances = table[..., member % table.shape[-1]].detach().cpu().numpy().ravel()
            matrix = sparse.csr_matrix(
                (chances[layer.place].ravel(), layer.source.ravel(), values * np.arange(rows + 1)),
                shape=(rows, product.shape[0]),
            )
            product = matrix @ product
        return product[entry.ravel()]

    def system(self, weights: Tensor) -> System:
        if self.blocks is not None:
            return SeparateBlocks(self, weights)
        if self.states <= LARGEST_DENSE:
            return self._dense.system(weights)
        return KrylovSystem(self, weights)

    def newton_cost(self, members: int) -> float:
        if self.blocks is not None:
            return block_costs(self.blocks)[0]
        if self.states <= LARGEST_DENSE:
            return self._dense.newton_cost(members)
        return super().newton_cost(members)

    def member_bytes(self) -> float:
        own = 8.0 * sum(4 * step.source.numel() for step in self.steps)
        if self.blocks is not None:
            return own + block_costs(self.blocks)[1]
        if self.states <= LARGEST_DENSE:
            return own + 8.0 * self.states**2 * (3 + 2 * self.choices)
        return own + super().member_bytes()

    @functools.cached_property
    def _lookups(self) -> list[Tensor]:
        return [step.lookup(t.shape[1]) for step, t in zip(self.steps, self.tensors, strict=False)]

    def _walk(
        self, state: Tensor, choice: Tensor, value: Callable[[int, Tensor], Tensor]
    ) -> Tensor:
        """The next states, if each variable i takes ``value(i, row of its table)``."""
        place = self.entry[choice, state]
        for i, (step, (row, first, stride)) in enumerate(
            zip(self.steps, self._lookups, strict=True)
        ):
            place = step.source[first[place] + value(i, row[place]) * stride[place]]
        return place

    @functools.cached_property
    def _cumulative(self) -> list[Tensor]:
        return [cumulate(table.transpose(0, 1)) for table in self.tensors]

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        def value(i: int, row: Tensor) -> Tensor:
            nonlocal uniform
            drawn, uniform = pick_and_reuse(self._cumulative[i], row, uniform)
            return drawn

        return self._walk(state, choice, value)

    def probability(self, state: Tensor, choice: Tensor, following: Tensor) -> Tensor:
        chances = []

        def value(i: int, row: Tensor) -> Tensor:
            taken = self.steps[i].reached[following]
            chances.append(self.tensors[i][row, taken])
            return taken

        found = (self._walk(state, choice, value) == following).to(FLOAT).unsqueeze(1)
        return functools.reduce(torch.mul, chances, found)


def _added(mass: Tensor, index: Tensor, size: int) -> Tensor:
    return mass.new_zeros(size, *mass.shape[1:]).index_add(0, index.flatten(), mass)
