"""Banded triangular solves in a few large operations, for GPUs.

Cut the lower triangular T into narrow diagonal blocks D. If T has p subdiagonals, a block depends
on the others only through the last p states of the block before it. Let E pick those states, and L
hold the entries that link to them. Then T = D - L E, and with G = D^-1 L and R = I - E G,

    T^-1 = (I + G R^-1 E) D^-1
    T^-T = D^-T (I + E' R^-T G')

All blocks are solved at once, and R is triangular with p rows for each block.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchddc.transitions.drift import Drift


def _scattered(values: Tensor, places: Tensor, *shape: int) -> Tensor:
    """Arrays [B, *shape] that hold ``values`` [B, E] at the flat ``places`` [E]."""
    arrays = values.new_zeros(len(values), *shape)
    arrays.flatten(1).scatter_add_(1, places.expand_as(values), values)
    return arrays


class Bands:
    """The factors of T, given the ``entries`` [E, B] of I - T: its stays, then its links."""

    def __init__(self, drift: Drift, entries: Tensor) -> None:
        plan = drift.bands
        assert plan is not None
        self._drift, self._plan = drift, plan
        count, width, reach = plan.count, plan.width, plan.reach
        inside, across = entries[plan.inside].T, entries[plan.across].T
        self._d = _scattered(-inside, plan.inside_places, count, width, width)
        self._d.diagonal(dim1=-2, dim2=-1).add_(1)
        links = _scattered(across, plan.across_places, count, width, reach)
        self._g = solve_triangular(self._d, links, upper=False)
        # R's unit diagonal is implied. Its block (k, k - 1) is minus the last p rows of G's block
        # k - 1.
        below = torch.diag_embed(-self._g[:, :-1, -reach:].movedim(1, -1), -1, dim1=1, dim2=3)
        self._r = below.reshape(-1, count * reach, count * reach)

    def _solve_r(self, right: Tensor, transposed: bool) -> Tensor:
        """Solve with R or R' for ``right`` [B, blocks, p, C]."""
        matrix = self._r.mT if transposed else self._r
        solved = solve_triangular(matrix, right.flatten(1, 2), upper=transposed, unitriangular=True)
        return solved.reshape(right.shape)

    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        """Solve with T or T' for ``right`` [S, C, B]."""
        count, width, reach = self._plan.count, self._plan.width, self._plan.reach
        x = right.index_select(0, self._drift.order).permute(2, 0, 1)
        x = pad(x, (0, 0, 0, count * width - len(right))).unflatten(1, (count, width))
        if transposed:
            x[:, :-1, -reach:] += self._solve_r(self._g.mT @ x, True)[:, 1:]
            x = solve_triangular(self._d.mT, x, upper=True)
        else:
            x = solve_triangular(self._d, x, upper=False)
            before = pad(x[:, :-1, -reach:], (0, 0, 0, 0, 1, 0))
            x = x + self._g @ self._solve_r(before, False)
        return x.flatten(1, 2).permute(1, 2, 0).index_select(0, self._drift.position)
