"""States that lie between the points of a grid."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchddc.model.compiled.law import Law
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.parameters import named_variables
from torchddc.numerics.tensors import FLOAT, take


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
    inside = value.clamp(grid[0], grid[-1])
    count = min(len(grid), 4 if smooth else 2)
    left = (torch.bucketize(inside.contiguous(), grid, right=True) - count // 2).clamp(
        0, len(grid) - count
    )
    places = torch.stack([left + i for i in range(count)])
    nodes, weights = grid[places], []
    for i in range(count):  # Lagrange's formula
        others = [(inside - nodes[j]) / (nodes[i] - nodes[j]) for j in range(count) if j != i]
        weights.append(functools.reduce(torch.mul, others))
    if smooth:
        below = (inside - value).clamp(min=0) / (grid[1] - grid[0])
        above = (value - inside).clamp(min=0) / (grid[-1] - grid[-2])
        for end, inner, beyond in ((0, 1, below), (-1, -2, above)):
            weights[end], weights[inner] = weights[end] + beyond, weights[inner] - beyond
    return places, torch.stack(weights)


def surrounding(
    space: NamedSpace, period: Tensor, values: Mapping[str, Tensor], smooth: Sequence[str] = ()
) -> tuple[Tensor, Tensor]:
    """The cells [c, ...] around states with these ``values``, or -1, and their weights."""
    around = {name: values[name].to(FLOAT).unsqueeze(0) for name in space.names}
    weights = torch.ones_like(period, dtype=FLOAT).unsqueeze(0)
    for name in space.real:
        grid = space.levels[name].to(period.device)
        places, own = _neighbours(values[name].to(FLOAT), grid, name in smooth)
        around = {n: v.repeat_interleave(len(own), 0) for n, v in around.items()}
        around[name] = grid[places].repeat(len(weights), *[1] * period.ndim)
        weights = (weights.unsqueeze(1) * own).flatten(0, 1)
    return space.locate(period.expand_as(weights), around), weights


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
    return Points(own, corners.clamp(min=0).mT.contiguous(), weights.mT.contiguous(), available)
