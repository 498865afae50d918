"""Panels from files. Its content tells the kind of file, and nothing in it is executed."""

import dataclasses
import os
import struct
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchddc.data.columns import complete, find_column, numbers, refuse
from torchddc.data.panel import Columns, OwnFrame, Panel, named_columns
from torchddc.data.spelling import read_numbers
from torchddc.data.text_files import HEADER_ROWS, find_header, read_text, refuse_header
from torchddc.errors import DataError, DDCError, OptionError, SizeError, check_name
from torchddc.numerics.entry import public
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import as_tensor

LARGEST_WORKBOOK = 1e9
REMEDY = "Keep only the columns that the model needs, or split the sample."
CPU = torch.device("cpu")


def _parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path)
    names = file.schema_arrow.names
    require(40.0 * file.metadata.num_rows * len(wanted), CPU, f"Reading {path.name}", REMEDY)
    used = [name for name in names if any(not find_header([[name]], [one])[0] for one in wanted)]
    # Without pandas' own metadata, a stored index is a column like any other.
    frame = file.read(used if not find_header([names], wanted)[0] else names).to_pandas(
        ignore_metadata=True
    )
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _stata(path: Path, labels: Sequence[str]) -> pd.DataFrame:
    """Numbers stay numbers. The value labels of the last of ``labels`` go into ``attrs``."""
    with pd.io.stata.StataReader(path, convert_categoricals=False) as reader:
        frame = reader.read()
        sets, tables = dict(zip(frame.columns, reader._lbllist, strict=True)), reader.value_labels()
    for name in labels[-1:]:
        frame.attrs["value_labels"] = tables.get(sets[find_column(frame, name).name], {})
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _restore_errors(table: pd.DataFrame, sheet: Any) -> None:
    """Put back the text of cells such as #DIV/0!, which pandas reads as missing."""
    if table.isna().any(axis=None):
        for i, row in enumerate(sheet.iter_rows()):
            for j, cell in enumerate(row):
                if cell.data_type == "e":
                    table.iat[i, j] = cell.value


def _excel(path: Path, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > LARGEST_WORKBOOK:
                raise SizeError(
                    f"{path.name} unpacks to {size / 1e9:.1f} GB; the limit for Excel is 1 GB. "
                    "Save it as CSV."
                )
    with pd.ExcelFile(path) as book:
        if sheet is not None:
            check_name("sheet", sheet, book.sheet_names)
        options = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
        tops = {
            name: pd.read_excel(book, name, nrows=HEADER_ROWS, **options).to_numpy().tolist()
            for name in ([sheet] if sheet else book.sheet_names)
        }
        found = {name: find_header(rows, wanted) for name, rows in tops.items()}
        best = max(found, key=lambda name: found[name][0])
        lacking, top = found[best]
        if lacking:
            raise refuse_header(path, tops[best][top] if tops[best] else [], wanted)
        if len(fitting := [name for name in found if not found[name][0]]) > 1:
            raise DataError(
                f"The sheets {', '.join(fitting)} of {path.name} all have these columns. Name one "
                "with sheet=..."
            )
        table = pd.read_excel(book, best, **options)
        if book.engine == "openpyxl":
            _restore_errors(table, book.book[best])
    frame = table.iloc[top + 1 :].set_axis([str(cell).strip() for cell in table.iloc[top]], axis=1)
    return frame.set_axis(frame.index + 1).infer_objects()


def read_table(
    path: str | os.PathLike[str],
    numeric: Sequence[str],
    labels: Sequence[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The ``numeric`` and ``labels`` columns under those names, indexed by the file's rows."""
    file, wanted = Path(path).expanduser(), [*numeric, *labels]
    if decimal is not None:
        check_name("decimal mark", decimal, (".", ","))
    if not file.is_file():
        raise DataError(f"There is no file {str(file)!r}. Check the path.")
    try:
        with open(file, "rb") as opened:
            start = opened.read(16)
        if start.startswith(b"PAR1"):
            frame = _parquet(file, wanted)
        elif start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            frame = _excel(file, wanted, sheet)
        else:
            require(
                (20.0 if start[:2] == b"\x1f\x8b" else 8.0) * file.stat().st_size,
                CPU,
                f"Reading {file.name}",
                REMEDY,
            )
            if start.startswith(b"<stata_dta>") or (
                file.suffix.lower() == ".dta" and b"\0" in start
            ):
                frame = _stata(file, labels)
            else:
                frame, decimal = read_text(file, wanted, labels, encoding, decimal)
    except DDCError:
        raise
    except ImportError as error:
        raise DataError(
            f"Reading {file.name} needs another package: {error} Or save it as .xlsx or CSV."
        ) from error
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        SyntaxError,
        struct.error,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"{file.name} cannot be read "
            f"({str(error).splitlines()[0] if str(error) else type(error).__name__}). It may be "
            "truncated: save it again as CSV, Parquet, Stata or Excel."
        ) from error
    attrs, frame = frame.attrs, _without_empty_rows(frame)
    table = OwnFrame({name: find_column(frame, name) for name in wanted}, copy=False)
    for name in numeric:
        if _is_text(table[name]):
            table[name] = read_numbers(table[name], decimal)
    table.attrs = attrs
    return table


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype)


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    empty = np.ones(len(frame), dtype=bool)
    for _, column in sorted(frame.items(), key=lambda item: _is_text(item[1])):
        rest = column if empty.all() else column[empty]
        blank = rest.isna().to_numpy()
        if _is_text(column):
            blank = (
                blank
                | rest.isin(
                    [value for value in rest.unique() if not str(value).strip(" \t\x1a\u00a0")]
                ).to_numpy()
            )
        empty[empty] = blank
        if not empty.any():
            return frame
    return frame[~empty]


@public
def read_panel(
    path: str | os.PathLike[str],
    *,
    agent: str = "agent",
    period: str = "period",
    state: Columns = "state",
    choice: str = "choice",
    outcomes: Columns | None = None,
    weight: str | None = None,
    replication: str | None = None,
    bins: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Panel:
    """Read a panel from a CSV or TSV (also gzipped), Parquet, Stata or Excel file.

    The columns are those of ``Panel.from_frame``; letter case and spaces in their names do not
    matter. The encoding, separator, header row and decimal mark are detected, and empty rows are
    skipped. Errors count rows as a spreadsheet would.

    Args:
        path: The file.
        bins: Edges by which ``bin_states`` turns one continuous state column into state numbers.
        sheet: The Excel sheet, if several have these columns.
        encoding: The text's encoding, for a code page other than Western European.
        decimal: ``"."`` or ``","``, for a file that does not show which it uses.
    """
    states = list(named_columns(state).values())
    numeric = [period, *states, *named_columns(outcomes).values(), *([weight] if weight else [])]
    labels = [*([replication] if replication else []), agent, choice]
    table = read_table(path, numeric, labels, sheet=sheet, encoding=encoding, decimal=decimal)
    if bins is not None:
        if len(states) != 1:
            raise OptionError(
                "bins needs a single state column. For several, use bin_states and "
                "Panel.from_frame."
            )
        table[states[0]] = bin_states(table[states[0]], bins)
    names = table.attrs.get("value_labels")
    panel = Panel.from_frame(
        table,
        agent=agent,
        period=period,
        state=state,
        choice=choice,
        outcomes=outcomes,
        weight=weight,
        replication=replication,
    )
    return (
        dataclasses.replace(panel, _source={**panel._source, "value_labels": names})
        if names
        else panel
    )


@public
def bin_states(values: Any, edges: Any) -> np.ndarray:
    """State numbers for continuous ``values``: state s covers ``edges[s] <= value < edges[s + 1]``.

    The last state includes its upper edge. A value outside the edges is an error; an outer edge
    may be infinite.
    """
    limits = as_tensor(edges, "edges", CPU).numpy()
    if limits.ndim != 1 or len(limits) < 2 or not (limits[1:] > limits[:-1]).all():
        raise OptionError("edges must be a list of two or more rising numbers.")
    column = (
        values
        if isinstance(values, pd.Series)
        else pd.Series(as_tensor(values, "values", CPU).numpy(), name="values")
    )
    given = numbers(complete(column))
    if (outside := (given < limits[0]) | (given > limits[-1])).any():
        refuse(
            column,
            outside,
            f"lies outside the bins, {limits[0]:g} to {limits[-1]:g}",
            "Widen the edges; the outer ones may be infinite.",
        )
    return np.searchsorted(limits[1:-1], given, side="right")
