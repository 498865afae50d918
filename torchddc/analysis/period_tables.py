"""A finite horizon's results by state, at every draw, made one period at a time.

All draws of such a result are hundreds of times as large as the result, and they are needed only
for its band. Axes: D draws, T periods, S states, A choices, n cells, B parameter vectors, and M
programmes (B times the types).
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from torchddc.analysis.band import Band, band_of_draws, deferred_band
from torchddc.analysis.regridding import on_own_states
from torchddc.model.compiled.specification import Specification

# The draws of so many bytes are asked of an ``InCells`` at once, unless one period has more.
PIECE_BYTES = 80e6
# The place of the periods among the axes of each field of ``Outcomes``.
PERIOD_AXIS = {"ccp": -3, "value": -2, "path": -2}

# From a name, some periods and a number of the first parameter vectors, to the "ccp" [A, n, M], the
# "value" [n, M] or the "mass" [n, B] in the cells of those periods.
InCells = Callable[[str, range, int], Tensor]


class StoredCells:
    """``InCells`` for results that were stored as they were solved, at so many ``vectors``."""

    def __init__(self, spec: Specification, vectors: int) -> None:
        self._offsets = spec.space.offsets
        self._vectors = vectors
        self._tables: dict[str, Tensor] = {}

    def keep(self, name: str, table: Tensor, begin: int, end: int) -> None:
        """Store the ``table`` [..., members] of the parameter vectors from ``begin`` to ``end``."""
        table = table.unflatten(-1, (end - begin, -1))
        if name not in self._tables:
            self._tables[name] = table.new_empty(*table.shape[:-2], self._vectors, table.shape[-1])
        self._tables[name][..., begin:end, :] = table

    def __call__(self, name: str, periods: range, vectors: int) -> Tensor:
        cells = slice(self._offsets[periods.start], self._offsets[periods.stop])
        return self._tables[name][..., cells, :vectors, :].flatten(-2)


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodTable:
    """A table [1 + D, ..., T, S, (A)] of an estimate and its draws.

    Attributes:
        first: The table's first row [1, ..., T, S, (A)], which is the estimate.
        rows: 1 + D.
        axis: The place of T, from the end.
        read: Yields the table's part for each period, in which T is 1.
        can_wait: Whether ``read`` holds little memory, and gives the same at any later time.
    """

    first: Tensor
    rows: int
    axis: int
    read: Callable[[], Iterator[Tensor]]
    can_wait: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole table."""
        return (self.rows, *self.first.shape[1:])

    def band(self, is_kept: Tensor, level: float, even: bool) -> Band:
        """The band of those draws [D] that are kept. It waits to be read, if it can."""
        work = functools.partial(self._band, is_kept, level, even)
        return deferred_band(self.first[0], work) if self.can_wait else work()

    def _band(self, is_kept: Tensor, level: float, even: bool) -> Band:
        pieces = []
        for table in self.read():
            draws = table[1:] if bool(is_kept.all()) else table[1:][is_kept]
            band = band_of_draws(table[0], draws, level, even)
            pieces.append((band.std_error, band.lower, band.upper))
        parts = (torch.cat(part, self.axis) for part in zip(*pieces, strict=True))
        return Band(self.first[0], *parts)


Table = Tensor | PeriodTable


def difference(after: Table, before: Table) -> Table:
    """``after`` [1 + D, scenarios..., ...] less ``before`` [1 + D, ...]."""
    if isinstance(after, PeriodTable) and isinstance(before, PeriodTable):
        return dataclasses.replace(
            after,
            first=less(after.first, before.first),
            read=lambda: map(less, after.read(), before.read()),
            can_wait=after.can_wait and before.can_wait,
        )
    return less(_whole(after), _whole(before))


def less(after: Tensor, before: Tensor) -> Tensor:
    """The tensor ``after`` [rows, scenarios..., ...] less ``before`` [rows, ...]."""
    scenarios = [1] * (after.ndim - before.ndim)
    return after - before.view(len(before), *scenarios, *before.shape[1:])


def _whole(table: Table) -> Tensor:
    return table if isinstance(table, Tensor) else torch.cat(list(table.read()), table.axis)


def period_tables(
    in_cells: InCells,
    spec: Specification,
    shown: Specification,
    batch: tuple[int, ...],
    path_length: int,
    can_wait: bool,
) -> Mapping[str, PeriodTable]:
    """The fields ``ccp``, ``value`` and ``path`` of ``Outcomes``, in the states of ``shown``.

    ``batch`` holds the axes [1 + D, scenarios...] of the parameter vectors.
    """

    def fetched(name: str, rows: int, periods: range) -> Tensor:
        return in_cells("mass" if name == "path" else name, periods, rows * math.prod(batch[1:]))

    def published(name: str, rows: int, periods: range, cells: Tensor) -> dict[str, Tensor]:
        if name == "path":
            table = _by_period_and_state(spec, _as_shares(spec, cells, periods), periods, 0.0)
        else:
            table = _by_period_and_state(spec, cells, periods, torch.nan)
            table = table.view(-1, *spec.population.axis, *table.shape[1:])
        return on_own_states({name: table.unflatten(0, (rows, *batch[1:]))}, spec, shown)

    def read(name: str, periods: range) -> Iterator[Tensor]:
        numbers = math.prod(batch) * spec.population.count
        numbers *= len(spec.choices) if name == "ccp" else 1
        for piece in _pieces(spec, periods, PIECE_BYTES / (8 * numbers)):
            sizes = spec.space.sizes[piece.start : piece.stop]
            parts = list(fetched(name, batch[0], piece).split(sizes, -2))
            for period in piece:  # no part outlives its piece
                yield published(name, batch[0], range(period, period + 1), parts.pop(0))[name]

    tables = {}
    for name, axis in PERIOD_AXIS.items():
        periods = range(path_length if name == "path" else len(spec.space.sizes))
        first = published(name, 1, periods, fetched(name, 1, periods)).get(name)
        if first is not None:
            draws = functools.partial(read, name, periods)
            tables[name] = PeriodTable(first, batch[0], axis, draws, can_wait)
    return tables


def _pieces(spec: Specification, periods: range, most_cells: float) -> Iterator[range]:
    """The ``periods`` in runs of at most so many cells, or of one period."""
    offsets = spec.space.offsets
    begin = periods.start
    for period in periods[1:]:
        if offsets[period + 1] - offsets[begin] > most_cells:
            yield range(begin, period)
            begin = period
    yield range(begin, periods.stop)


def _as_shares(spec: Specification, mass: Tensor, periods: range) -> Tensor:
    """The ``mass`` [n, B] in the cells of some ``periods``, as shares of each period's."""
    parts = mass.split(spec.space.sizes[periods.start : periods.stop])
    return torch.cat([part / part.sum(0) for part in parts])


def _by_period_and_state(
    spec: Specification, table: Tensor, periods: range, unreached: float
) -> Tensor:
    """The ``table`` [(A,) n, M] in the cells of some ``periods``, as [M, periods, S, (A)]."""
    space = spec.space
    cells = slice(space.offsets[periods.start], space.offsets[periods.stop])
    place = (space.period(cells) - periods.start) * space.states + space.state(cells)
    by_cell = table.permute(*reversed(range(table.ndim)))
    full = table.new_full(
        (len(by_cell), len(periods) * space.states, *by_cell.shape[2:]), unreached
    )
    return full.index_copy_(1, place, by_cell).unflatten(1, (len(periods), space.states))
