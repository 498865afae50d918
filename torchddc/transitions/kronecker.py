"""Transitions of independent components, held as one small matrix for each."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import serves
from torchddc.numerics.draws import cumulate, pick_and_reuse
from torchddc.transitions import tiles
from torchddc.transitions.dense import DenseMover
from torchddc.transitions.iterative import KrylovSystem, Preconditioner
from torchddc.transitions.mover import MOST_MOVES, Layer, Mover, System
from torchddc.transitions.sparse import SparseMover

# Up to this many states, systems are solved with the full matrices.
LARGEST_DENSE = 400
# With fewer states, or a larger factor, torch's matrix products are as fast as the compiled one.
FEWEST_TILED, WIDEST_TILED = 10_000, 64


def _multiply(factor: Tensor, x: Tensor, before: int) -> Tensor:
    """Apply ``factor`` [A or 1, n, n, B or 1] to one component of ``x`` [A or 1, S, C, B].

    ``before`` is the number of combinations of the components that vary more slowly.
    """
    size = factor.shape[1]
    _, states, columns, members = x.shape
    if factor.shape[-1] > 1:
        parts = x.reshape(len(x), before, size, -1, x.shape[-1]).movedim(-1, 0)
        out = (factor.movedim(-1, 0).unsqueeze(2) @ parts).movedim(0, -1)
        return out.reshape(-1, states, columns, factor.shape[-1])
    parts = x.reshape(len(x), before, size, -1)
    if parts.shape[-1] == 1:
        out = parts.squeeze(-1) @ factor.squeeze(-1).mT
    else:
        out = factor.squeeze(-1).unsqueeze(1) @ parts
    return out.reshape(-1, states, columns, members)


class KroneckerMover(Mover):
    """Each factor is [A or 1, n, n, B]. The last component varies fastest."""

    form = "kronecker"

    def __init__(self, factors: Sequence[Tensor], choices: int) -> None:
        self.tensors = tuple(factors)
        self.component_sizes = [factor.shape[1] for factor in factors]
        self.choices = choices
        self.states = self.targets = math.prod(self.component_sizes)
        # Factors that all choices share go first, so that each is applied once and not A times.
        self._steps = sorted(
            ((factor, math.prod(self.component_sizes[:i])) for i, factor in enumerate(factors)),
            key=lambda step: len(step[0]),
        )

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return type(self)(tensors, self.choices)

    def _tiled(self, values: Tensor) -> bool:
        """Whether the compiled product serves these ``values``, and is the faster."""
        suits = self.states >= FEWEST_TILED and max(self.component_sizes) <= WIDEST_TILED
        return suits and self.members == 1 and values.numel() > 0 and serves(values, *self.tensors)

    def _expect(self, values: Tensor) -> Tensor:
        if self._tiled(values):
            return tiles.expect(self.tensors, values).expand(self.choices, -1, -1, -1)
        x = values.unsqueeze(0)
        for factor, before in self._steps:
            x = _multiply(factor, x, before)
        return x.expand(self.choices, -1, -1, -1)

    def expect_again(self, values: Tensor, spent: Tensor | None) -> Tensor:
        if spent is None or not self._tiled(values):
            return self.expect(values)
        columns = values.reshape(self.states, -1, values.shape[-1])
        return tiles.expect(self.tensors, columns, spent).view(-1, *values.shape).expand_as(spent)

    def _push(self, mass: Tensor) -> Tensor:
        if self._tiled(mass):
            return tiles.push(self.tensors, mass)
        for factor, before in reversed(self._steps):
            if len(factor) < len(mass):
                mass = mass.sum(0, keepdim=True)
            mass = _multiply(factor.transpose(1, 2), mass, before)
        return mass.sum(0)

    @functools.cached_property
    def dense(self) -> DenseMover:
        """The same transitions as full matrices."""
        matrix = self.tensors[0].movedim(-1, 0)
        for factor in self.tensors[1:]:
            blocks = matrix[..., None, :, None] * factor.movedim(-1, 0)[:, :, None, :, None]
            matrix = blocks.flatten(4, 5).flatten(2, 3)
        return DenseMover(matrix.expand(-1, self.choices, -1, -1).contiguous().movedim(0, -1))

    def system(self, weights: Tensor) -> System:
        if self.states <= LARGEST_DENSE:
            return self.dense.system(weights)
        return KrylovSystem(self, weights, self._averaged_inverse)

    def _averaged_inverse(self, weights: Tensor) -> Preconditioner:
        """The inverse for a policy that ignores the state, whose chain G is a Kronecker product.

        (I - beta G)^-1 is the product of I + (beta G)^(2^k) over k, and powers of G are Kronecker
        products too. The product stops once a power's rows are nearly equal or its discount is
        small, and a geometric series stands for the rest.
        """
        shares = weights.mean(1)
        discount = shares.sum(0)
        mix = (shares / discount).nan_to_num()[:, None, None]
        factors = [f if len(f) == 1 else (f * mix).sum(0, keepdim=True) for f in self.tensors]
        powers: list[tuple[Tensor, KroneckerMover]] = []
        while len(powers) < 40:
            persistence = sum((f - f[:, :1]).abs().sum(2).amax((0, 1)) for f in factors)
            if not bool((discount * persistence > 0.2).any()):
                break
            powers.append((discount, KroneckerMover(factors, 1)))
            factors = [(f.movedim(-1, 0) @ f.movedim(-1, 0)).movedim(0, -1) for f in factors]
            discount = discount**2
        last, series = KroneckerMover(factors, 1), discount / (1 - discount)

        def precondition(x: Tensor, transposed: bool) -> Tensor:
            for weight, power in [*powers, (series, last)]:
                x = torch.addcmul(
                    x, weight, power.push(x[None]) if transposed else power.expect(x)[0]
                )
            return x

        return precondition

    def newton_cost(self, members: int) -> float:
        if self.states <= LARGEST_DENSE:
            return self.dense.newton_cost(members)
        return super().newton_cost(members)

    def member_bytes(self) -> float:
        if self.states <= LARGEST_DENSE:
            return 8.0 * self.states**2 * (3 + (self.members > 1) * self.choices)
        return super().member_bytes()

    @property
    def listed(self) -> SparseMover | None:
        return self.dense.listed if self.is_small else None

    def sparse(self) -> SparseMover:
        return self.dense.sparse()

    def scipy_matrix(self, member: int) -> Any:
        from scipy import sparse  # slow to import

        factors = [
            factor[..., member % factor.shape[-1]].detach().expand(self.choices, -1, -1).cpu()
            for factor in self.tensors
        ]
        if math.prod(int(factor.count_nonzero()) / self.choices for factor in factors) > MOST_MOVES:
            return None
        by_choice = [
            functools.reduce(sparse.kron, [sparse.csr_matrix(part.numpy()) for part in parts])
            for parts in zip(*factors, strict=True)
        ]
        return sparse.vstack(by_choice, format="csr")

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        following = torch.zeros_like(state)
        for factor, current in zip(self.tensors, self.components(state), strict=True):
            size = factor.shape[1]
            row = choice * size * (len(factor) > 1) + current
            cumulative = cumulate(factor.flatten(0, 1).transpose(0, 1))
            drawn, uniform = pick_and_reuse(cumulative, row, uniform)
            following = following * size + drawn
        return following

    @property
    def terms(self) -> float:
        return self.choices * self.states * sum(self.component_sizes)

    def layers(self) -> tuple[np.ndarray, list[Layer]]:
        """Each layer replaces one component of the state by its next value."""
        rows = np.arange(self.choices * self.states)
        choice, state = np.divmod(rows, self.states)
        layers: list[Layer] = []
        stride = self.states
        for factor, size in zip(self.tensors, self.component_sizes, strict=True):
            stride //= size
            component = state // stride % size
            values = np.arange(size)
            is_last = len(layers) == len(self.tensors) - 1
            first = (state if is_last else rows) - component * stride
            row = choice * (len(factor) > 1) * size + component
            source = first[:, None] + stride * values
            layers.append(Layer(source, row[:, None] * size + values, component[: self.states]))
        return rows.reshape(self.choices, self.states), layers

    def probability(self, state: Tensor, choice: Tensor, following: Tensor) -> Tensor:
        parts = zip(self.tensors, self.components(state), self.components(following), strict=True)
        return functools.reduce(
            torch.mul, (factor[choice * (len(factor) > 1), i, j] for factor, i, j in parts)
        )
