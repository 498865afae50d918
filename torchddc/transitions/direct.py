"""Direct solvers for I - F_w: dense LU, and triangular plus low rank.

With the split I - F_w = T - U W of ``drift``, Z = T^-1 U and C = I - W Z, Woodbury's identity gives

    (I - F_w)^-1  = (I + Z C^-1 W) T^-1
    (I - F_w)^-T  = T^-T (I + W' C^-T Z')
"""

import functools

import torch
from torch import Tensor

from torchddc.numerics.linalg import LU
from torchddc.transitions.bands import Bands
from torchddc.transitions.costs import BLOCK
from torchddc.transitions.drift import Drift, Entries
from torchddc.transitions.mover import LINEAR_TOLERANCE

# Up to this many matrix entries in a batch, dense blocks should be faster on a GPU than a banded
# solve, which launches more operations.
FEW_NUMBERS = 2**23


class DenseSystem:
    """I - F_w by LU factors. ``negated`` is -F_w [B, S, S], and is overwritten."""

    def __init__(self, negated: Tensor) -> None:
        negated.diagonal(dim1=-2, dim2=-1).add_(1)
        self._lu = LU(negated)

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        return self._lu.solve(right.permute(2, 0, 1), transposed).permute(1, 2, 0).contiguous()


class DriftNumbers:
    """The probabilities [E, B] of a split's stays, links and returns, and W, gathered once."""

    def __init__(self, drift: Drift, weight: Tensor) -> None:
        self.drift = drift
        table = weight.flatten(0, 1)
        table = torch.cat([table, torch.ones_like(table[:1])])
        self.stays, self.links, self.returns, restarts = (
            table.index_select(0, entries.slot)
            for entries in (drift.stays, drift.links, drift.returns, drift.restarts)
        )
        shape = (drift.rank, len(drift.landing))
        self.restarts = _add_up(drift.restarts, restarts, shape)


def _add_up(entries: Entries, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """The matrices [rows, columns, B] that hold ``values`` [E, B] at the entries' places."""
    total = values.new_zeros(shape[0] * shape[1], values.shape[-1])
    return total.index_add_(0, entries.place, values).view(*shape, values.shape[-1])


def _weighted(entries: Entries, probabilities: Tensor, weights: Tensor) -> Tensor:
    return weights.flatten(0, 1).index_select(0, entries.source).mul_(probabilities)


def _stays_and_links(numbers: DriftNumbers, weights: Tensor) -> Tensor:
    """The entries [E, B] of I - T."""
    stays = _weighted(numbers.drift.stays, numbers.stays, weights)
    return torch.cat([stays, _weighted(numbers.drift.links, numbers.links, weights)])


class Sweep:
    """Solves with T one link at a time, vectorised over the batch. For large batches on a CPU."""

    def __init__(self, numbers: DriftNumbers, weights: Tensor) -> None:
        drift = numbers.drift
        stays = _weighted(drift.stays, numbers.stays, weights)
        self._scale = _add_up(drift.stays, stays, (drift.states, 1)).neg_().add_(1).reciprocal_()
        scaled = weights * self._scale.squeeze(1)
        self._links = _weighted(drift.links, numbers.links, scaled).unbind(0)
        self._pairs = drift.pairs

    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        x = right.clone() if transposed else right * self._scale
        rows = x.unbind(0)
        if transposed:
            for (i, j), link in zip(self._pairs[::-1], self._links[::-1], strict=True):
                rows[j].addcmul_(link, rows[i])
            return x.mul_(self._scale)
        for (i, j), link in zip(self._pairs, self._links, strict=True):
            rows[i].addcmul_(link, rows[j])
        return x


class Blocks:
    """Solves with T by dense triangular blocks. For small batches, many states, and wide bands.

    Only one block is held as a dense matrix at a time, so memory grows with the links alone.
    """

    def __init__(self, numbers: DriftNumbers, weights: Tensor) -> None:
        self._drift = drift = numbers.drift
        self._entries = _stays_and_links(numbers, weights)
        self._block = weights.new_empty(weights.shape[-1], drift.blocks.width, drift.blocks.width)
        self._written = -1

    def _write(self, number: int) -> Tensor:
        if number != self._written:
            plan, flat, self._written = self._drift.blocks, self._block.zero_().flatten(1), number
            flat[:, :: plan.width + 1] = 1
            values = self._entries.index_select(0, plan.inside[number]).T.neg()
            flat.scatter_add_(1, plan.places[number].expand_as(values), values)
        return self._block

    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        plan = self._drift.blocks
        x = right.new_zeros(len(plan.inside) * plan.width, *right.shape[1:])
        x[: len(right)] = right.index_select(0, self._drift.order)
        steps = list(
            enumerate(zip(x.split(plan.width), plan.across, plan.rows, plan.columns, strict=True))
        )
        for number, (part, across, rows, columns) in steps[::-1] if transposed else steps:
            block, links = self._write(number), self._entries.index_select(0, across).unsqueeze(1)
            if len(rows) and not transposed:
                x.index_add_(0, rows, x.index_select(0, columns).mul_(links))
            solved = torch.linalg.solve_triangular(
                block.mT if transposed else block, part.permute(2, 0, 1), upper=transposed
            )
            part.copy_(solved.permute(1, 2, 0))
            if len(rows) and transposed:
                x.index_add_(0, columns, x.index_select(0, rows).mul_(links))
        return x.index_select(0, self._drift.position)


def _triangle(numbers: DriftNumbers, weights: Tensor, sweep: bool) -> Sweep | Bands | Blocks:
    """The solver of T that suits the device."""
    if sweep:
        return Sweep(numbers, weights)
    drift = numbers.drift
    large = drift.states > BLOCK or drift.states**2 * weights.shape[-1] > FEW_NUMBERS
    if weights.device.type != "cpu" and large and drift.bands is not None:
        return Bands(drift, _stays_and_links(numbers, weights))
    return Blocks(numbers, weights)


class DriftSystem:
    """I - F_w by a solve with T and Woodbury's correction, as in the formulas above."""

    def __init__(self, numbers: DriftNumbers, weights: Tensor, sweep: bool) -> None:
        self._drift = drift = numbers.drift
        self._triangle = _triangle(numbers, weights, sweep)
        self._w = numbers.restarts.unsqueeze(2)
        returns = _weighted(drift.returns, numbers.returns, weights)
        self._u = _add_up(drift.returns, returns, (drift.states, drift.rank))

    @functools.cached_property
    def _z(self) -> Tensor:
        return self._triangle.solve(self._u, False)

    def _times_w(self, x: Tensor) -> Tensor:
        return (self._w * x.index_select(0, self._drift.landing)).sum(1)

    @functools.cached_property
    def _c(self) -> Tensor | DenseSystem:
        """C: a number for each member if the rank is 1, and otherwise its LU factors."""
        wz = self._times_w(self._z)
        return 1 - wz if self._drift.rank == 1 else DenseSystem(-wz.permute(2, 0, 1))

    def _solve_c(self, right: Tensor, transposed: bool) -> Tensor:
        c = self._c
        return right / c if isinstance(c, Tensor) else c.solve(right, transposed)

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        rank = self._drift.rank
        if rank == 0:
            return self._triangle.solve(right, transposed)
        if transposed:
            pulled = torch.stack([(z.unsqueeze(1) * right).sum(0) for z in self._z.unbind(1)])
            landed = (self._w * self._solve_c(pulled, True).unsqueeze(1)).sum(0)
            return self._triangle.solve(right.index_add(0, self._drift.landing, landed), True)
        if "_z" in self.__dict__:
            x = self._triangle.solve(right, False)
        else:  # one solve with T gives both Z and x
            both = self._triangle.solve(torch.cat([self._u, right], 1), False)
            self._z, x = both[:, :rank], both[:, rank:]
        amounts = self._solve_c(self._times_w(x), False)
        for z, amount in zip(self._z.unsqueeze(2).unbind(1), amounts, strict=True):
            x = torch.addcmul(x, z, amount)
        return x
