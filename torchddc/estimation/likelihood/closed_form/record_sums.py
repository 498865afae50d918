"""Sums over the records of a table's rows, which each record refers to. A kernel serves the CPU."""

import functools
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import aligned, array, in_parallel, in_whole_vectors, serves

if TYPE_CHECKING:
    from torchddc.kernels.record_sums import Records

# Fewer records than this, over all members, do not pay for loading a kernel.
FEWEST_COMPILED = 500


def _of_members(column: Tensor, sample: Tensor) -> Tensor:
    """From each sample's ``column`` [P or 1, ...], each member's [b, ...]."""
    if len(column) == 1:
        return column.expand(len(sample), *column.shape[1:])
    return column.index_select(0, sample)


class RecordSums:
    """Each record stands for the sum of c rows of a table, each times an amount.

    Tables are [b, rows, W], where W is a whole number of vectors. ``sample`` [b] is each member's.

    Args:
        index: The rows [P or 1, R, c].
        amount: [P or 1, R, c], or None if all are 1.
        agent: Whose [R] each record is, in rising order.
        agents: Their number, I.
    """

    def __init__(self, index: Tensor, amount: Tensor | None, agent: Tensor, agents: int) -> None:
        self._index = index
        self._amount = amount
        self._agent = agent
        self._agents = agents

    def weighted(self, weight: Tensor) -> Self:
        """The same records, each times its ``weight`` [P, R]."""
        amount = weight.unsqueeze(2).expand(-1, -1, self._index.shape[2])
        amount = amount if self._amount is None else amount * self._amount
        return type(self)(self._index, amount, self._agent, self._agents)

    def _is_compiled(self, table: Tensor) -> bool:
        return len(table) * len(self._agent) >= FEWEST_COMPILED and serves(table)

    @functools.cached_property
    def _for_kernels(self) -> "Records":
        from torchddc.kernels.record_sums import Records

        amount = np.zeros((0, 0, 0)) if self._amount is None else array(self._amount)
        begins = np.searchsorted(self._agent.numpy(), np.arange(self._agents + 1))
        return Records(array(self._index, np.uint32), amount, begins.astype(np.uint64))

    def _in_parallel(self, kernel: "functools.partial[None]", members: int) -> None:
        in_parallel(kernel, members, 1 + 2**15 // len(self._agent))

    def by_record(self, table: Tensor, sample: Tensor) -> Tensor:
        """Each record's sum [b, R, columns], for a table of any width."""
        index = _of_members(self._index, sample).flatten(1).unsqueeze(2)
        rows = table.gather(1, index.expand(-1, -1, table.shape[2]))
        rows = rows.unflatten(1, self._index.shape[1:])
        if self._amount is not None:
            rows = rows * _of_members(self._amount, sample).unsqueeze(3)
        return rows[:, :, 0] if rows.shape[2] == 1 else rows.sum(2)

    def by_agent(self, table: Tensor, sample: Tensor, columns: int) -> Tensor:
        """The sums [b, I, columns] over each agent's records."""
        if not self._is_compiled(table):
            sums = table.new_zeros(len(table), self._agents, columns)
            return sums.index_add_(1, self._agent, self.by_record(table[..., :columns], sample))
        from torchddc.kernels import record_sums

        out = aligned(len(table), self._agents, table.shape[2])
        given = self._for_kernels, array(sample, np.int64), array(table), out
        self._in_parallel(functools.partial(record_sums.by_agent, *given), len(table))
        return torch.from_numpy(out)[..., :columns]

    def tally(self, weights: Tensor, sample: Tensor, rows: int) -> Tensor:
        """The transpose of ``by_agent``, from ``weights`` [b, I, C] to [b, rows, C]."""
        members, _, columns = weights.shape
        if not self._is_compiled(weights):
            amounts = weights.index_select(1, self._agent).unsqueeze(2)
            if self._amount is not None:
                amounts = amounts * _of_members(self._amount, sample).unsqueeze(3)
            amounts = amounts.expand(-1, -1, self._index.shape[2], -1).flatten(1, 2)
            index = _of_members(self._index, sample).flatten(1).unsqueeze(2).expand_as(amounts)
            return weights.new_zeros(members, rows, columns).scatter_add_(1, index, amounts)
        from torchddc.kernels import record_sums

        padded = aligned(members, self._agents, in_whole_vectors(columns), zeros=True)
        padded[..., :columns] = weights.numpy()
        out = aligned(members, rows, padded.shape[2], zeros=True)
        given = self._for_kernels, array(sample, np.int64), padded, out
        self._in_parallel(functools.partial(record_sums.tally, *given), members)
        return torch.from_numpy(out)[..., :columns]

    def outer(self, table: Tensor, sample: Tensor, weight: Tensor | None, columns: int) -> Tensor:
        """The sum [b, columns, columns] of the records' outer products, by ``weight`` [P, R]."""
        if not self._is_compiled(table):
            rows = self.by_record(table[..., :columns], sample)
            weighted = rows if weight is None else rows * _of_members(weight, sample).unsqueeze(2)
            return weighted.mT @ rows
        from torchddc.kernels import record_sums

        out = aligned(len(table), columns + 1, table.shape[2], zeros=True)
        weights = np.zeros((0, 0)) if weight is None else array(weight)
        given = self._for_kernels, array(sample, np.int64), array(table), weights, out
        self._in_parallel(functools.partial(record_sums.outer, *given), len(table))
        lower = torch.from_numpy(out)[:, :columns, :columns].tril()
        return lower + lower.tril(-1).mT
