"""Panels from files. Its content tells the kind of file, and nothing in it is executed."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchddc.data.binary_files import READERS
from torchddc.data.columns import Column, complete, find_column, numbers, refuse
from torchddc.data.kinds import STREAMS, UNREAD, file_kind, require_memory, unpacked
from torchddc.data.panel import OwnFrame, Panel
from torchddc.data.players import choice_columns
from torchddc.data.request import Request
from torchddc.data.roles import Columns, check_columns, named_columns
from torchddc.data.spelling import read_numbers
from torchddc.data.text_files import read_text
from torchddc.data.value_labels import without_missing_codes
from torchddc.data.wide import lengthen
from torchddc.errors import DataError, DataWarning, DDCError, OptionError, check_name, warn
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import CPU, as_tensor

DEEPEST_ARCHIVE = 3


@dataclasses.dataclass(frozen=True)
class Hints:
    """What a file may not show: the arguments of ``read_panel`` with these names."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


def _read(path: Path, request: Request, hints: Hints, depth: int = 0) -> pd.DataFrame:
    """A file's table. ``attrs`` tell its kind, and its decimal mark if that is known."""
    kind, decimal = file_kind(path), hints.decimal
    if kind in UNREAD:
        raise DataError(f"{path.name} is of the kind {kind}, which is not read. {UNREAD[kind]}")
    if kind == "zip" or kind in STREAMS:
        if depth == DEEPEST_ARCHIVE:
            raise DataError(f"{path.name} holds archives within archives. Unpack it.")
        with unpacked(path, kind, hints.sheet) as (inner, sheet):
            return _read(inner, request, dataclasses.replace(hints, sheet=sheet), depth + 1)
    if kind not in ("Parquet", "Excel"):
        with open(path, "rb") as file:
            require_memory(
                path, (20.0 if file.read(2) == b"\x1f\x8b" else 8.0) * path.stat().st_size
            )
    if hints.sheet is not None and kind not in ("Excel", "R", "MATLAB", "NumPy"):
        warn(f"{path.name} holds one table, so sheet= is not used. Leave it out.", DataWarning)
    if hints.encoding is not None and kind != "text":
        warn(f"{path.name} is not text, so encoding= is not used. Leave it out.", DataWarning)
    if kind == "text":
        frame, decimal = read_text(path, request, hints.encoding, decimal)
    else:
        frame = READERS[kind](path, request, hints.sheet)
    frame.attrs |= {"kind": kind, "decimal": decimal}
    return frame


def _table(path: str | os.PathLike[str], request: Request, hints: Hints) -> pd.DataFrame:
    """The columns that are asked for, indexed by the file's rows. ``attrs`` describe the file."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(
            f"read_panel needs a file's path, not {type(path).__name__}. For a data frame, use "
            "Panel.from_frame."
        )
    file = Path(path).expanduser()
    if hints.decimal is not None:
        check_name("decimal mark", hints.decimal, (".", ","))
    if not file.is_file():
        raise DataError(f"There is no file {str(file)!r}. Check the path.")
    try:
        frame = _read(file, request, hints)
    except (DDCError, MemoryError, Warning):
        raise
    except ImportError as error:
        raise DataError(
            f"Reading {file.name} needs another package: {error} Or save it as .xlsx or CSV."
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"{file.name} cannot be read "
            f"({str(error).splitlines()[0] if str(error) else type(error).__name__}). It may be "
            "truncated: save it again as CSV, Parquet, Stata or Excel."
        ) from error
    attrs, frame.attrs = frame.attrs, {}
    frame = _without_empty_rows(frame)
    if request.lacking(frame.columns):
        raise request.refusal(file.name, frame.columns)
    if request.wide:
        table = frame.iloc[:, request.places(frame.columns)].copy()
        numeric = list(table.columns[request.places(table.columns, request.numeric)])
    else:
        table = OwnFrame({name: find_column(frame, name) for name in request.columns}, copy=False)
        numeric = list(request.numeric)
    for name in numeric:
        if _is_text(column := find_column(table, name)):
            table[name] = read_numbers(column, attrs["decimal"])
    known, labelled = attrs.get("value_labels", {}), {}
    for name in request.labels:
        own = frame.columns[request.places(frame.columns, [name])]
        labelled[name] = {code: text for c in own for code, text in known.get(c, {}).items()}
    for name in request.numeric if known else ():
        for column in frame.columns[request.places(frame.columns, [name])]:
            if column in known:
                place = column if request.wide else name
                may_be_empty = name in request.may_be_empty
                table[place] = without_missing_codes(table[place], known[column], may_be_empty)
    table.attrs = attrs | {"value_labels": labelled}
    return table


def read_table(path: str | os.PathLike[str], numeric: Sequence[str]) -> pd.DataFrame:
    """The ``numeric`` columns under those names, indexed by the file's rows."""
    return _table(path, Request(numeric), Hints())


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


def _binned(column: pd.Series, edges: Any, gaps: bool) -> np.ndarray:
    """``bin_states``, which may keep ``gaps`` as NaN."""
    if not gaps:
        return bin_states(column, edges)
    found, seen = np.full(len(column), np.nan), column.notna().to_numpy()
    found[seen] = bin_states(column[seen], edges)
    return found


@public
def read_panel(
    path: str | os.PathLike[str],
    *,
    agent: Column | None = "agent",
    period: Column | None = "period",
    state: Columns = "state",
    choice: Column | Mapping[str, Column] = "choice",
    outcomes: Columns | None = None,
    weight: Column | None = None,
    weight_kind: str | None = None,
    replication: Column | None = None,
    wide: bool = False,
    bins: Any = None,
    header: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    unobserved: str | Sequence[str] | None = None,
) -> Panel:
    """Read a panel from a file of text, Parquet, Feather, Stata, Excel or NumPy, also compressed.

    Files of R, MATLAB, SPSS and SAS need the extra ``formats``.

    The columns are those of ``Panel.from_frame``, by name or by position from 0; letter case and
    spaces in their names do not matter. The encoding, separator, header row and decimal mark are
    detected, and empty rows are skipped. Errors count rows as a spreadsheet would.

    Args:
        path: The file.
        bins: Edges by which ``bin_states`` turns one continuous state column into state numbers.
        header: Whether a file that is read by position has a header. By default it is detected.
        sheet: The Excel sheet, the object of R or MATLAB, or the file in a zip archive, if there
            are several.
        encoding: The text's encoding, for a code page other than Western European.
        decimal: ``"."`` or ``","``, for a file that does not show which it uses.

    Returns:
        A ``Panel``.

    Raises:
        DataError: If the file cannot be read, is ambiguous, or lacks a column or a value. The
            message says where, and which option settles a doubt.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> panel.to_frame().rename(columns={"agent": "bus"}).to_stata("buses.dta")
        >>> ddc.read_panel("buses.dta", agent="bus")
        Panel(100 agents, 2,000 records)
    """
    single = {"agent": agent, "period": period, "choice": choice, "weight": weight}
    check_columns(single | {"replication": replication}, state, weight_kind, wide, unobserved)
    check_name("header", header, (None, True, False))
    states, extra = (list(named_columns(given).values()) for given in (state, outcomes))
    if bins is not None and len(states) != 1:
        raise OptionError(
            "bins needs a single state column. For several, use bin_states and Panel.from_frame."
        )
    played = choice_columns(choice, named_columns(state))
    chosen = list(played.values()) or [choice]
    numeric = [period, *(name for name in states if name not in played.values()), *extra, weight]
    hidden = [
        column for name, column in named_columns(state).items() if name in named_columns(unobserved)
    ]
    request = Request(
        [name for name in numeric if name is not None],
        [name for name in (replication, agent, *chosen) if name is not None],
        ("agent", "period") if wide else (),
        wide,
        header,
        [*extra, *hidden],
    )
    if header is False and not request.by_position:
        raise OptionError(
            "With header=False, give every column by position from 0, as in agent=0, period=1, "
            "state=2, choice=3; agent and period may be None."
        )
    table = _table(path, request, Hints(sheet, encoding, decimal))
    attrs, table.attrs = table.attrs, {}
    if wide:
        others = [*extra, weight, replication]
        table, agent, period = lengthen(table, agent, period, choice, state, unobserved, others)
    if bins is not None:
        table[states[0]] = _binned(table[states[0]], bins, gaps=bool(unobserved))
    panel = Panel.from_frame(
        table,
        agent=agent,
        period=period,
        state=state,
        choice=choice,
        outcomes=outcomes,
        weight=weight,
        weight_kind=weight_kind,
        replication=replication,
        unobserved=unobserved,
    )
    source = dict(panel._source)
    if attrs["kind"] in ("text", "Excel"):  # which do not tell digits from numbers
        source.pop("digits", None)
        for read in source.get("choices", {}).values():
            read["digits"] = False
    if played:
        source["labels_by_column"] = {n: attrs["value_labels"][c] for n, c in played.items()}
    elif attrs["value_labels"][choice]:
        source["value_labels"] = attrs["value_labels"][choice]
    return dataclasses.replace(panel, _source=source)


@public
def bin_states(values: Any, edges: Any) -> np.ndarray:
    """State numbers for continuous ``values``: state s covers ``edges[s] <= value < edges[s + 1]``.

    The last state includes its upper edge. A value outside the edges is an error; an outer edge
    may be infinite.

    Examples:
        >>> ddc.bin_states([1200, 5400, 800], range(0, 15_001, 5000)).tolist()
        [0, 1, 0]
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
