"""Find the cell that has a given period and given codes of the state variables.

The codes of all cells lie in a *box*. A state's *key* is its place in that box, so keys sort as
the variables do. If the box is small enough, a table has the cell of every period and key.
Otherwise keys are searched for among those of their period's cells, which are in rising order.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.columns import looked_up
from torchddc.numerics.tensors import as_list

# The most slots of a table, at four bytes each.
MOST_SLOTS = 2**22
# Up to so many, a slot has eight bytes, so that its cell needs no conversion.
MOST_WIDE_SLOTS = 2**17


class CellIndex:
    """The index of cells with these ``codes`` [V, N], whose periods begin at the ``offsets``.

    With an infinite horizon there is one period.
    """

    def __init__(self, codes: Tensor, offsets: Sequence[int]) -> None:
        self._codes = codes
        self._offsets = offsets
        self._periods = len(offsets) - 1
        lowest = as_list(codes.amin(1))
        highest = as_list(codes.amax(1))
        self._ranges = [range(low, high + 1) for low, high in zip(lowest, highest, strict=True)]
        self._box_size = math.prod(map(len, self._ranges))

    def keys(self, cells: slice) -> Tensor:
        """The key of each of these ``cells``."""
        return _place_in_box(list(self._codes[:, cells]), self._ranges)[0]

    def find(self, period: Tensor, codes: Sequence[Tensor]) -> Tensor:
        """The cell [...] of each ``period`` and ``codes``, which broadcast; -1 if there is none."""
        key, is_outside = _place_in_box(codes, self._ranges)
        cell = self.find_keys(period, key)
        return cell if is_outside is None else cell.masked_fill(is_outside, -1)

    def find_keys(self, period: Tensor, key: Tensor) -> Tensor:
        """The cell [...] of each ``period`` within range and each ``key``; -1 if there is none."""
        period, key = torch.broadcast_tensors(period, key)
        if self._periods * self._box_size > MOST_SLOTS:
            return self._search(period.reshape(-1), key.reshape(-1)).view(key.shape)
        slot = key if self._periods == 1 else key.add(period, alpha=self._box_size)
        return looked_up(self._table, slot).long()

    @functools.cached_property
    def _table(self) -> Tensor:
        """The cell [periods x keys] of each period and key, or -1."""
        device = self._codes.device
        cells = torch.arange(self._offsets[-1], device=device)
        ends = torch.tensor(self._offsets[1:]).to(device)
        slot = torch.bucketize(cells, ends, right=True) * self._box_size + self.keys(slice(None))
        slots = self._periods * self._box_size
        dtype = torch.long if slots <= MOST_WIDE_SLOTS else torch.int32
        table = torch.full((slots,), -1, dtype=dtype, device=device)
        return table.index_copy_(0, slot, cells.to(dtype))

    def _search(self, period: Tensor, key: Tensor) -> Tensor:
        """The cell [n] of each ``period`` [n] and ``key`` [n], or -1, without a table."""
        if self._periods == 1 or len(key) == 0:
            return self._search_period(0, key)
        sorted_period, order = period.sort(stable=True)
        entries_by_period = order.split(as_list(sorted_period.bincount()))
        cells = [
            self._search_period(t, key[entries])
            for t, entries in enumerate(entries_by_period)
            if len(entries)
        ]
        return torch.empty_like(key).index_copy(0, order, torch.cat(cells))

    def _search_period(self, period: int, key: Tensor) -> Tensor:
        """The cell [n] of one ``period`` that has each ``key`` [n], or -1."""
        first = self._offsets[period]
        keys = self.keys(slice(first, self._offsets[period + 1]))
        place = torch.searchsorted(keys, key.contiguous()).clamp(max=len(keys) - 1)
        return torch.where(keys[place] == key, place + first, -1)


def _place_in_box(codes: Sequence[Tensor], ranges: Sequence[range]) -> tuple[Tensor, Tensor | None]:
    """The key [...] of the ``codes``, which broadcast, in the box of these ``ranges``; and which
    of them [...] lie outside it, or None if none does. Those get some key within the box.
    """
    shape = np.broadcast_shapes(*(code.shape for code in codes))
    key = torch.empty(shape, dtype=torch.long, device=codes[0].device)
    is_outside = None
    for i, (code, allowed) in enumerate(zip(codes, ranges, strict=True)):
        code = code.long()
        if not _all_within(code, allowed):
            inside = code.clamp(allowed.start, allowed.stop - 1)
            is_outside = inside != code if is_outside is None else is_outside | (inside != code)
            code = inside
        digit = code - allowed.start if allowed.start else code
        stride = math.prod(map(len, ranges[i + 1 :]))
        if i == 0:
            torch.mul(digit.expand(shape), stride, out=key)
        else:
            key.add_(digit, alpha=stride)
    return key, is_outside


def _all_within(code: Tensor, allowed: range) -> bool:
    if code.numel() == 0:
        return True
    lowest, highest = as_list(torch.stack(code.aminmax()))
    return lowest in allowed and highest in allowed
