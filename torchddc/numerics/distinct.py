"""The distinct values of long columns, found in time proportional to their length.

On a CPU, whole numbers of a narrow range are marked in a table, and any others are hashed. Other
devices sort them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.numerics.compiled import numpy_serves

# A table may have so many slots for each entry of the key. Beyond that, hashing is quicker.
SLOTS_FOR_AN_ENTRY = 4
# So few entries are sorted as quickly.
FEW_ENTRIES = 500


def distinct(key: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct values [D] of an int64 ``key`` [...] in rising order, and the place [...] of
    each entry among them.
    """
    if key.numel() <= FEW_ENTRIES or not numpy_serves(key):
        values, places = key.unique(return_inverse=True)
        return values, places
    entries = key.numpy().reshape(-1)
    lowest = int(entries.min())
    slots = int(entries.max()) - lowest + 1
    if slots <= SLOTS_FOR_AN_ENTRY * len(entries):
        values, places = _by_table(entries, lowest, slots)
    else:
        places, values = pd.factorize(entries, sort=True)
    return torch.from_numpy(values), torch.from_numpy(places).view(key.shape)


def _by_table(entries: np.ndarray, lowest: int, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """``distinct`` for ``entries`` [n] that lie within ``slots`` whole numbers from ``lowest``."""
    slot = entries - lowest if lowest else entries
    is_taken = np.zeros(slots, np.bool_)
    is_taken[slot] = True
    taken = np.flatnonzero(is_taken)
    place_of_slot = np.empty(slots, np.int64)
    place_of_slot[taken] = np.arange(len(taken))
    return taken + lowest, place_of_slot.take(slot, mode="clip")


def value_numbers(column: Tensor) -> Tensor:
    """Whole numbers [n] that are equal just where the entries of ``column`` [n] are.

    A NaN equals nothing. The numbers need not be consecutive, nor rise with the entries.
    """
    column = column.detach()
    if not column.is_floating_point():
        return column.long()
    if len(column) <= FEW_ENTRIES or not numpy_serves(column) or bool(column.isnan().any()):
        return column.unique(return_inverse=True)[1]
    return torch.from_numpy(pd.factorize(column.numpy())[0])


def joint_key(columns: Sequence[Tensor]) -> Tensor:
    """A key [n] for each row of the ``columns`` [n] of whole numbers, which sorts as they do."""
    key = torch.zeros_like(columns[0], dtype=torch.long)
    keys = 1
    for column in columns:
        column = column.long()
        lowest, highest = (int(end) for end in column.aminmax())
        width = highest - lowest + 1
        if width == 1:
            continue
        if keys * width >= 2**62:
            key_values, key = distinct(key)
            column_values, column = distinct(column)
            keys = len(key_values)
            width = len(column_values)
            lowest = 0
        key = key.mul_(width).add_(column - lowest if lowest else column)
        keys *= width
    return key


def first_entries(number: Tensor, count: int) -> Tensor:
    """The first place [count] in ``number`` [n] of each of the numbers below ``count``."""
    places = torch.arange(len(number), device=number.device)
    return number.new_full((count,), len(number)).scatter_reduce_(0, number, places, "amin")


def numbered(columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The number [n] of each row of the ``columns`` [n] of whole numbers among the D distinct rows,
    in rising order, and the first row [D] that has each number.
    """
    keys, number = distinct(joint_key(columns))
    return number, first_entries(number, len(keys))
