"""The columns that the user asks of a file, and the row of the file that names them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchddc.data.columns import Column, is_position, lacking_column, plain
from torchddc.data.wide import numbered
from torchddc.errors import DataError, DataWarning, warn

HEADER_ROWS = 100
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")


def is_number(cell: Any) -> bool:
    """Whether a cell of text or of a spreadsheet holds a number."""
    return bool(_NUMBER.fullmatch(str(cell).strip()))


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip()) not in ("", "nan")]


class Top(NamedTuple):
    """How many columns a table lacks, the row of its header if it has one, and its first record."""

    lacking: int
    header: int | None
    first: int


@dataclass(frozen=True)
class Request:
    """Columns of numbers and columns of labels, by name or by position.

    The ``optional`` ones may be absent. If ``wide``, a name also stands for its numbered columns.
    ``header`` says whether a file that is read by position has a header, or is None to look.
    Columns that ``may_be_empty`` lose the codes that the file labels as missing.
    """

    numeric: Sequence[Column]
    labels: Sequence[Column] = ()
    optional: Sequence[Column] = ()
    wide: bool = False
    header: bool | None = None
    may_be_empty: Sequence[Column] = ()

    @property
    def columns(self) -> list[Column]:
        """All that are asked for."""
        return [*self.numeric, *self.labels]

    @property
    def by_position(self) -> bool:
        """Whether no column is asked for by name."""
        return all(map(is_position, self.columns))

    def places(self, header: Sequence[Any], names: Sequence[Column] | None = None) -> list[int]:
        """The places in ``header`` of the columns ``names``, by default of all."""
        cells, found = [plain(cell) for cell in header], set()
        for name in self.columns if names is None else names:
            own = [i for i, cell in enumerate(cells) if cell == plain(name)]
            if self.wide:
                own += [place for _, place in numbered(cells, name)]
            if not own and is_position(name) and 0 <= int(name) < len(cells):
                own = [int(name)]
            found.update(own)
        return sorted(found)

    def lacking(self, header: Sequence[Any]) -> list[Column]:
        """The columns that are needed and are not in ``header``."""
        cells = {plain(cell) for cell in header}
        return [
            name
            for name in self.columns
            if name not in self.optional
            and plain(name) not in cells
            and not (is_position(name) and 0 <= int(name) < len(header))
            and not (self.wide and numbered(list(cells), name))
        ]

    def find_top(self, rows: Sequence[Sequence[Any]]) -> Top:
        """Where the table starts among a file's first ``rows``."""
        if not rows:
            return Top(len(self.columns), None, 0)
        if self.by_position:
            return self._top_by_position(rows) or self._top_by_numbered_names(rows)
        lacking = [len(self.lacking(row)) for row in rows]
        # With no name to go by, the widest row shows best what the file holds.
        best = min(range(len(rows)), key=lambda i: (lacking[i], -len(rows[i]) * (lacking[i] > 0)))
        return Top(lacking[best], best, best + 1)

    def _top_by_position(self, rows: Sequence[Sequence[Any]]) -> Top | None:
        """The records start at the first row with a number in a column that is asked for."""
        places = [int(name) for name in self.columns]
        if min(places) < 0 or max(places) >= max(map(len, rows)):
            return None
        for i in range(len(rows)):
            cells = _filled(row := rows[i])
            if not cells or cells[0].startswith(("#", "%")):
                continue
            if self.header is False or all(map(is_number, cells)):
                break
            if max(places) < len(row) and any(is_number(row[place]) for place in places):
                break
        else:
            return None
        above = next((j for j in reversed(range(i)) if len(_filled(rows[j])) > 1), None)
        if self.header is not False and above is None and (self.header or _counts_up(rows[i])):
            return Top(0, i, i + 1)
        return Top(0, above, i)

    def _top_by_numbered_names(self, rows: Sequence[Sequence[Any]]) -> Top:
        """Numbers beyond the last position can only be names, as 2001 may be."""
        names = {plain(name) for name in self.columns}
        for i, row in enumerate(rows):
            if names <= {plain(cell) for cell in row}:
                return Top(0, i, i + 1)
        widest = max(range(len(rows)), key=lambda i: len(rows[i]))
        return Top(1, widest, widest + 1)

    def confirm(self, file: str, rows: Sequence[Sequence[Any]], top: Top, hint: str = "") -> None:
        """Refuse a table that lacks a column, and warn of a header that may be a record."""
        row = rows[top.header] if top.header is not None else []
        if top.lacking:
            raise self.refusal(file, row, hint)
        doubt = self.by_position and self.header is None and _counts_up(row)
        if doubt and str(row[0]).strip() == "0":
            warn(
                f"The first row of {file} is 0, 1, 2, ..., and was read as a header. Say "
                "header=False if it is a record, or header=True if it is not.",
                DataWarning,
            )

    def refusal(self, file: str, header: Sequence[Any], hint: str = "") -> DataError:
        """The error for a header that lacks a column."""
        last = max(self.columns) if self.by_position else self.columns[0]
        name, cells = next(iter(self.lacking(header)), last), _filled(header)
        if is_position(name) and 0 <= int(name) < len(header):
            return DataError(f"{file} has no row with numbers in these columns. Check the file.")
        if cells and all(map(is_number, cells)) and not is_position(name):
            return DataError(
                f"{file} has no header with the column {name!r}. Give the columns by position from "
                "0, as in agent=0, period=1, state=2, choice=3."
            )
        shown = header if is_position(name) else [cell[:40] for cell in cells]
        return DataError(f"In {file}: {lacking_column(name, shown, self.wide)}{hint}")


def _counts_up(row: Sequence[Any]) -> bool:
    """Whether the row is 0, 1, 2, ..., which pandas writes above columns that have no names."""
    cells = _filled(row)
    return len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
