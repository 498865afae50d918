"""States that lie between the points of a grid."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchddc.model.compiled.law import Law
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.parameters import named_variables
from torchddc.numerics.columns import any_true, edges_passed, is_equal, looked_up
from torchddc.numerics.compiled import array, serves
from torchddc.numerics.tensors import FLOAT, take

# For fewer values than this, the compiler is not loaded.
WORTH_A_KERNEL = 10_000


@dataclass(frozen=True)
class Points:
    """n states for each of P samples, in which some variables are real-valued.

    Attributes:
        values: Each variable [P, n], with the period if the horizon is finite.
        corners: The cells [c, n, P] from which a value is interpolated, and ``weights`` theirs.
        available: Which choices [A, n, P] are.
    """

    values: dict[str, Tensor]
    corners: Tensor
    weights: Tensor
    available: Tensor

    def select(self, samples: Tensor) -> Self:
        """The points of some samples. A single sample stays shared."""
        if self.corners.shape[-1] == 1:
            return self
        values = {name: own.index_select(0, samples) for name, own in self.values.items()}
        parts = (take(own, samples) for own in (self.corners, self.weights, self.available))
        return type(self)(values, *parts)

    def gather(self, sample: Tensor, record: Tensor) -> Self:
        """New samples, each of one ``sample`` [U, 1] at its own ``record`` [U, n]."""
        values = {name: own[sample, record] for name, own in self.values.items()}
        parts = (own[:, record.T, sample.T] for own in (self.corners, self.weights, self.available))
        return type(self)(values, *parts)

    def spread(self, members: int) -> Self:
        """The points of so many ``members``, of which several in a row may share a sample."""
        count = self.corners.shape[-1]
        if count in (1, members):
            return self
        return self.select(torch.arange(members, device=self.corners.device) // (members // count))

    @functools.cached_property
    def by_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The ``corners`` and ``weights`` as kernels read them, [P, c, n]."""
        return array(self.corners.movedim(-1, 0), np.int64), array(self.weights.movedim(-1, 0))

    def interpolate(self, table: Tensor) -> Tensor:
        """From ``table`` [A, N, B] on the grid, [A, n, B]."""
        if self.corners.shape[-1] == 1:
            found = table.index_select(1, self.corners.flatten())
        else:
            index = self.corners.flatten(0, 1).expand(len(table), -1, -1)
            found = table.expand(-1, -1, index.shape[-1]).gather(1, index)
        return (found.unflatten(1, self.corners.shape[:2]) * self.weights).sum(1)


def _neighbours(value: Tensor, grid: Tensor, smooth: bool) -> tuple[Tensor, Tensor]:
    """The places [c, ...] in ``grid`` and their weights that interpolate at ``value``.

    The future is ``smooth`` in a variable with normal innovations: it gets a cubic, and a line
    beyond the ends. Any other gets a line, and is held within the ends.
    """
    count = min(len(grid), 4 if smooth else 2)
    if count == 4 and value.numel() >= WORTH_A_KERNEL and serves(value, grid):
        return _cubic_neighbours(value, grid)
    inside = value.clamp(grid[0], grid[-1])
    # The first of the points that are used, which lie evenly on both sides where they can.
    first = edges_passed(inside, grid, inclusive=True).sub_(count // 2).clamp_(0, len(grid) - count)
    nodes = [grid[i : len(grid) - count + 1 + i] for i in range(count)]  # by first point
    distances = [inside - looked_up(node, first) for node in nodes]
    weights = []
    for i in range(count):  # Lagrange's formula
        others = [j for j in range(count) if j != i]
        numerator = functools.reduce(torch.mul, [distances[j] for j in others])
        denominator = functools.reduce(torch.mul, [nodes[i] - nodes[j] for j in others])
        weights.append(numerator / looked_up(denominator, first))
    if smooth and any_true(~is_equal(inside, value)):
        below = (inside - value).clamp(min=0) / (grid[1] - grid[0])
        above = (value - inside).clamp(min=0) / (grid[-1] - grid[-2])
        for end, inner, beyond in ((0, 1, below), (-1, -2, above)):
            weights[end] = weights[end] + beyond
            weights[inner] = weights[inner] - beyond
    steps = torch.arange(count, device=first.device).view(-1, *[1] * first.ndim)
    return first + steps, torch.stack(weights)


def _cubic_neighbours(value: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """The four places [4, ...] in ``grid`` around each ``value`` [...] of a smooth variable, and
    their weights, by a compiled loop.
    """
    from torchddc.kernels.interpolation import cubic_neighbours

    flat = value.reshape(-1)
    passed = array(edges_passed(flat, grid, inclusive=True), np.int64)
    places = np.empty((4, len(flat)), np.int64)
    weights = np.empty((4, len(flat)))
    cubic_neighbours(array(flat), array(grid), passed, places, weights)
    shape = (4, *value.shape)
    return torch.from_numpy(places).view(shape), torch.from_numpy(weights).view(shape)


def surrounding(
    space: NamedSpace, period: Tensor, values: Mapping[str, Tensor], smooth: Sequence[str] = ()
) -> tuple[Tensor, Tensor]:
    """The cells [c, ...] around states with these ``values``, or -1, and their weights."""
    codes = {name: space.code(name, values[name]) for name in space.names if name not in space.real}
    weights = torch.ones_like(period, dtype=FLOAT)
    # Each real-valued variable has an axis of its own for its neighbours, before the states' axes.
    for axis, name in enumerate(space.real):
        grid = space.levels[name].to(period.device)
        value = values[name].to(FLOAT).expand(period.shape)
        places, shares = _neighbours(value, grid, name in smooth)
        shape = (len(places), *[1] * (len(space.real) - 1 - axis), *period.shape)
        codes[name] = places.view(shape)
        weights = shares.view(shape) if axis == 0 else weights * shares.view(shape)
    corners = math.prod(weights.shape[: len(space.real)])
    cells = space.locate_codes(period, codes)
    return cells.reshape(corners, *period.shape), weights.reshape(corners, *period.shape)


def states_around(
    space: NamedSpace, period: Tensor, nearest: Tensor, values: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """The numbers [c, ..., R] of the states around some records, and their weights in a linear
    interpolation. The ``nearest`` state [..., R] stands in for one that cannot be reached.
    """
    values = {name: values[name].to(space.device) for name in space.names}
    cells, weights = surrounding(space, period.to(space.device).expand(nearest.shape), values)
    states = space.state(cells.clamp(min=0).flatten()).view_as(cells).to(nearest.device)
    return torch.where(cells.to(nearest.device) >= 0, states, nearest), weights.to(nearest.device)


def points_at(law: Law, space: NamedSpace, period: Tensor, values: Mapping[str, Tensor]) -> Points:
    """The points in each ``period`` [P, n] whose variables have these ``values`` [P, n].

    Whether they can be reached is for the caller to ask ``space.locate``.
    """
    corners, weights = surrounding(space, period, values, list(law.states.markov))
    own = {name: values[name].to(FLOAT) for name in space.names}
    own |= {} if space.horizon is None else {"period": period.to(FLOAT)}
    x = named_variables({name: column.flatten().cpu() for name, column in own.items()})
    alive = law.alive(x, period.numel())
    available = law.available(x, alive)
    available[0] |= ~alive
    available = available.to(period.device).unflatten(1, period.shape).mT
    return Points(own, corners.clamp_(min=0).mT.contiguous(), weights.mT.contiguous(), available)
