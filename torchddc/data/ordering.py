"""Put a frame's rows in order of agent and period, in time proportional to their number."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import DataError

T = TypeVar("T")
ROWS_FOR_A_THREAD = 2**18
ROWS_IN_CACHE = 2**16


def in_parts(work: Callable[[slice], T], rows: int) -> Sequence[T]:
    """``work`` on consecutive parts of the rows, on as many threads as torch uses."""
    count = min(torch.get_num_threads(), 1 + rows // ROWS_FOR_A_THREAD)
    parts = [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]
    if count == 1:
        return [work(parts[0])]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, parts))


def _in_blocks(work: Callable[[slice], object], rows: int) -> None:
    """``work`` on all threads, in blocks small enough for its temporary arrays to be reused."""

    def blocks(part: slice) -> None:
        for start in range(part.start, part.stop, ROWS_IN_CACHE):
            work(slice(start, min(start + ROWS_IN_CACHE, part.stop)))

    in_parts(blocks, rows)


def widened(values: np.ndarray) -> np.ndarray:
    """Whole numbers as int64."""
    if values.dtype == np.int64:
        return values
    out = np.empty(len(values), np.int64)
    in_parts(lambda part: np.copyto(out[part], values[part], casting="unsafe"), len(out))
    return out


def _gathered(values: np.ndarray, rows: np.ndarray) -> Tensor:
    """``values[rows]``, on all threads."""
    out = np.empty(len(rows), values.dtype)
    if values.dtype.kind == "i" and values.min() >= 0 and (top := values.max()) < 2**16:
        values = values.astype(np.min_scalar_type(top))  # so that it stays in cache
    _in_blocks(lambda part: np.copyto(out[part], values.take(rows[part], mode="clip")), len(out))
    return torch.from_numpy(out)


def _copied(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.copy())


def _adopted(values: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory, or a copy if that is read-only."""
    view = np.ascontiguousarray(values).view()
    try:
        view.flags.writeable = True
    except ValueError:
        return _copied(values)
    return torch.from_numpy(view)


class Arrangement(NamedTuple):
    """The ``agent`` and ``period`` [R] of each distinct record, in order.

    ``arrange`` puts a column of the frame in that order. ``rows`` is each record's row in the
    frame, or None if they are in order already. ``ragged`` says whether some sample lacks a record.
    """

    agent: Tensor
    period: Tensor
    arrange: Callable[[np.ndarray], Tensor]
    rows: Tensor | None = None
    ragged: bool = False


def _ranked(key: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, which lie below ``size``, in order, and a row that has each.

    Unless the keys are few for their range, a table with a slot for each replaces the sort.
    """
    if size > 4 * len(key):
        return np.unique(key, return_index=True)
    row: np.ndarray = np.full(size, -1, dtype=np.int32 if len(key) < 2**31 else np.int64)
    _in_blocks(lambda p: row.put(key[p], np.arange(p.start, p.stop, dtype=row.dtype)), len(key))
    if row.min() >= 0:
        return np.arange(size), row
    return (keys := np.flatnonzero(row >= 0)), row[keys]


def _refuse_repeats(key: np.ndarray, agents: pd.Series, times: pd.Series) -> None:
    repeats = np.flatnonzero(pd.Series(key).duplicated())
    if len(repeats):
        first, second = np.argmax(key == key[repeats[0]]), repeats[0]
        raise DataError(
            f"Rows {agents.index[first]} and {agents.index[second]} have the same agent and period "
            f"({agents.name} {agents.iloc[first]}, {times.name} {times.iloc[first]}); "
            f"{len(repeats):,} rows repeat another. Keep one row for each, or name a replication "
            "column. A game has one row for each market and period, with a column for each player."
        )


def arrangement(
    who: np.ndarray,
    when: np.ndarray,
    sample: np.ndarray | None,
    agents: pd.Series,
    times: pd.Series,
    shared: bool,
) -> Arrangement:
    """Order the rows by their agent's code ``who``, which is overwritten, and period ``when``.

    Errors name the rows of the columns ``agents`` and ``times``. Columns are copied if their
    frame is ``shared`` with the user.
    """
    if (
        sample is None
        and (who[1:] >= who[:-1]).all()
        and ((who[1:] > who[:-1]) | (when[1:] > when[:-1])).all()
    ):
        keep = _copied if shared else _adopted
        return Arrangement(torch.from_numpy(who), keep(when), keep)
    earliest, samples = int(when.min()), 1 if sample is None else int(sample.max()) + 1
    span = int(when.max()) - earliest + 1
    size = span * (int(who.max()) + 1)
    if size * samples >= 2**62:
        raise DataError(
            f"The periods in column {times.name!r} span too wide a range. Number them 0, 1, 2, ..."
        )
    key = who
    _in_blocks(lambda p: np.add(who[p] * span, when[p] - earliest, out=key[p]), len(key))
    keys, rows = _ranked(key, size)
    if sample is not None or len(keys) < len(key):
        _refuse_repeats(key if sample is None else key * samples + sample, agents, times)
    record = None if sample is None else np.searchsorted(keys, key)

    def arrange(values: np.ndarray) -> Tensor:
        if record is None:
            return _gathered(values, rows)
        table = np.zeros((samples, len(keys)), dtype=values.dtype)
        table[sample, record] = values
        return torch.from_numpy(table)

    agent = key if sample is None else np.empty_like(keys)  # key is not read again

    def split(part: slice) -> None:
        np.floor_divide(keys[part], span, out=agent[part])
        keys[part] -= agent[part] * span - earliest

    _in_blocks(split, len(keys))
    return Arrangement(
        torch.from_numpy(agent),
        torch.from_numpy(keys),
        arrange,
        torch.from_numpy(rows) if sample is None else arrange(np.arange(len(key))),
        len(keys) * samples > len(key),
    )
