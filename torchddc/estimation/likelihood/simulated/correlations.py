"""Coordinates for the search in which every point has a positive definite covariance.

Among a set of choices whose correlations are all free parameters, the correlations are replaced by
partial correlations, which may each lie anywhere between -1 and 1. Other patterns keep their own
coordinates, and the search steps back from a point whose likelihood is not defined.
"""

import dataclasses
import itertools

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.normal import Normal
from torchddc.numerics.derivatives import jacobian
from torchddc.numerics.steps import Box

LIMIT = 0.999


class CorrelationTransform:
    """Maps a batch of search coordinates [B, K] to parameters [B, K]; ``box`` bounds the former."""

    def __init__(self, spec: Specification, box: Box) -> None:
        assert isinstance(spec.shocks, Normal)
        given = {
            frozenset(pair): value for pair, value in spec.shocks.correlations.items() if value != 0
        }
        plain = (box.free & (box.lower <= -1) & (box.upper >= 1)).tolist()
        uses = list(given.values())
        place = {
            pair: spec.parameters.names.index(name)
            for pair, name in given.items()
            if name in spec.parameters.names
            and uses.count(name) == 1
            and plain[spec.parameters.names.index(name)]
        }
        groups = [{name} for name in spec.choices]
        for pair in given:
            groups = [g for g in groups if not g & pair] + [
                set().union(*(g for g in groups if g & pair))
            ]
        # Each block lists, for each choice after its first, the places of its correlations with
        # earlier ones.
        self._blocks = []
        for group in groups:
            names = [name for name in spec.choices if name in group]
            if len(names) > 1 and all(
                frozenset(pair) in place for pair in itertools.combinations(names, 2)
            ):
                self._blocks.append(
                    [[place[frozenset((a, b))] for b in names[:i]] for i, a in enumerate(names)]
                )
        own = torch.zeros_like(box.free)
        own[[k for block in self._blocks for row in block for k in row]] = True
        self.box = dataclasses.replace(
            box, lower=box.lower.masked_fill(own, -LIMIT), upper=box.upper.masked_fill(own, LIMIT)
        )

    def _convert(self, given: Tensor, to_parameters: bool) -> Tensor:
        """Build each block's Cholesky factor row by row, from either kind of correlation."""
        columns = list(given.unbind(1))
        for block in self._blocks:
            factor: list[list[Tensor]] = []
            for places in block:
                row: list[Tensor] = []
                left = torch.ones_like(columns[0])
                for k, above in zip(places, factor, strict=True):
                    known = sum(
                        (a * b for a, b in zip(row, above, strict=False)), torch.zeros_like(left)
                    )
                    partial = (
                        columns[k] if to_parameters else (columns[k] - known) / (above[-1] * left)
                    )
                    row.append(partial * left)
                    columns[k] = known + row[-1] * above[-1] if to_parameters else partial
                    left = left * (1 - partial**2).sqrt()
                factor.append([*row, left])
        return torch.stack(columns, 1)

    def parameters(self, point: Tensor) -> Tensor:
        """The parameters at ``point``."""
        return self._convert(point, True)

    def coordinates(self, theta: Tensor) -> Tensor:
        """The point of ``theta``; NaN where its correlations are not possible."""
        point = self._convert(theta, False)
        moved = point.clamp(self.box.lower, self.box.upper)
        return torch.where(
            self.box.free, torch.where((point - moved).abs() <= 1 - LIMIT, moved, torch.nan), point
        )

    def slope(self, point: Tensor) -> Tensor:
        """The derivatives [B, K, K] of the parameters (rows) in the coordinates."""
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            return jacobian(self.parameters(point).T, point).permute(2, 0, 1)
