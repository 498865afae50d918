"""Wide panels: one row for each agent, and numbered columns such as Y1 to Y20."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchddc.data import columns
from torchddc.data.columns import Column, plain
from torchddc.data.roles import Columns, named_columns
from torchddc.errors import DataError, DataWarning, OptionError, warn


def numbered(cells: Sequence[str], stem: Column) -> list[tuple[int, int]]:
    """The number and place of each of the plain ``cells`` that is like y1, y_1 or y.1."""
    pattern = re.compile(re.escape(plain(stem)) + r"[_.]?([0-9]{1,9})")
    return [(int(m[1]), i) for i, cell in enumerate(cells) if (m := pattern.fullmatch(cell))]


def _family(frame: pd.DataFrame, stem: Column) -> dict[int, pd.Series]:
    """The columns with this stem, by their number."""
    if columns.is_position(stem):
        raise OptionError("With wide=True, give columns by name, as in choice='Y' for Y1, Y2, ...")
    found: dict[int, pd.Series] = {}
    for number, place in sorted(numbered([plain(name) for name in frame.columns], stem)):
        if number in found:
            raise DataError(
                f"The columns {found[number].name!r} and {frame.columns[place]!r} are both "
                f"{stem!r} in period {number}. Rename or drop one."
            )
        found[number] = frame.iloc[:, place]
    return found


def _steps(family: Mapping[int, pd.Series], frame: pd.DataFrame) -> dict[int, int]:
    """The period from 0 of each number in a family of columns, whose numbers rise.

    Years of two digits run on into the next century, as 98, 99, 00, 01 do.
    """
    numbers = list(family)
    times = {number: number for number in numbers}
    two_digits = all(re.search(r"(?<!\d)\d\d$", plain(column.name)) for column in family.values())
    if two_digits and len(numbers) > 1:
        *usual, widest = sorted(later - earlier for earlier, later in itertools.pairwise(numbers))
        names = list(frame.columns)
        high_first = names.index(family[numbers[-1]].name) < names.index(family[numbers[0]].name)
        across = numbers[0] + 100 - numbers[-1]
        if widest > 50 and (high_first or across <= max([2, *usual])):
            turn = next(b for a, b in itertools.pairwise(numbers) if b - a == widest)
            times = {number: number + 100 if number < turn else number for number in numbers}
    return {number: time - min(times.values()) for number, time in times.items()}


def _has(frame: pd.DataFrame, name: Column) -> bool:
    return plain(name) in map(plain, [*frame.columns, *filter(None, frame.index.names)])


def _blank(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    words = [cell for cell in column.dropna().unique() if str(cell).strip() in columns.MISSING]
    return (column.isna() | column.isin(words)).to_numpy()


def _refuse_totals(agents: pd.Series, chosen: Iterable[pd.Series]) -> None:
    """Refuse a spreadsheet's last row of sums, which could pass for one more agent."""
    if len(agents) < 2 or not re.fullmatch("(grand_)?totals?|sum", plain(agents.iloc[-1])):
        return
    values = [pd.to_numeric(column, errors="coerce").fillna(0).to_numpy() for column in chosen]
    if all(own[-1] == own[:-1].sum() for own in values):
        last = np.arange(len(agents)) == len(agents) - 1
        columns.refuse(agents, last, "holds the sums of the other rows", "Drop that row.")


def lengthen(
    frame: pd.DataFrame,
    agent: Column | None,
    period: Column | None,
    choice: Column | Mapping[str, Column],
    state: Columns,
    unobserved: str | Sequence[str] | None,
    others: Sequence[Column | None],
) -> tuple[pd.DataFrame, Column, Column]:
    """One row for each agent and period, and the names of its agent and period columns.

    The choice's numbered columns set the periods. A name with no numbered columns is a column that
    holds for all periods. Rows keep the index of ``frame``, for messages.
    """
    if frame.columns.nlevels > 1:  # as DataFrame.pivot gives them
        frame = frame.set_axis(["_".join(map(str, name)).rstrip("_") for name in frame], axis=1)
    game, states = isinstance(choice, Mapping), list(named_columns(state).values())
    hidden = [
        own for name, own in named_columns(state).items() if name in named_columns(unobserved)
    ]
    choice, *rivals = choice.values() if isinstance(choice, Mapping) else [choice]
    chosen = _family(frame, choice)
    if not chosen:
        raise DataError(
            f"With wide=True the choices are numbered columns such as {choice}1 and {choice}2, but "
            f"the columns are {', '.join(map(str, frame.columns[:40]))}. Name their stem with "
            "choice=..."
        )
    if agent == "agent" and not _has(frame, agent):
        agent = None
    if period == "period" and not _family(frame, period):
        period = None
    varying, constant = {choice: chosen}, {}
    needed = [choice, *rivals, *states, *([] if period is None else [period])]
    for name in [*needed[1:], *(own for own in others if own is not None)]:
        family = _family(frame, name)
        if name in rivals and not family:
            raise DataError(f"With wide=True, {name!r} needs numbered columns, as {choice!r} has.")
        absent = [number for number in chosen if number not in family]
        if not family or (absent and _has(frame, name)):
            constant[name] = columns.find_column(frame, name)
            continue
        if absent and name in needed:
            raise DataError(
                f"There is a column {chosen[absent[0]].name!r} but no {name}{absent[0]}. Add it, "
                "or drop that period's columns."
            )
        if extra := [str(family[number].name) for number in family if number not in chosen]:
            warn(
                f"The columns {', '.join(extra)} were left out, as there is no {choice!r} for "
                "their periods.",
                DataWarning,
            )
        varying[name] = family

    # A period with no choice and no state is a gap. Otherwise only a hidden state may be empty.
    vital = [name for name in varying if name in (choice, *rivals, *states)]
    parts = []
    for number, step in _steps(chosen, frame).items():
        blank = {name: _blank(varying[name][number]) for name in vital}
        rows = np.flatnonzero(~np.logical_and.reduce(list(blank.values())))
        part: dict[Any, Any] = {" row": rows, " number": step}
        for name, family in varying.items():
            if number in family:
                column = family[number].iloc[rows]
                if name in blank and name not in hidden and blank[name][rows].any():
                    remedy = "Fill it in, or empty that period's choice and states."
                    columns.refuse(column, blank[name][rows], "is missing", remedy)
                # A game's last choices are states, and may be names.
                part[name] = (
                    columns.numbers(column) if name in states and not game else column.array
                )
        parts.append(pd.DataFrame(part))
    long = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    if agent is not None:
        constant[agent] = columns.find_column(frame, agent)
        _refuse_totals(constant[agent], chosen.values())
    rows = long.pop(" row").to_numpy()
    for name, column in constant.items():
        long[name] = column.array.take(rows)
    steps = long.pop(" number")
    if agent is None:
        long[agent := columns.unused("agent", long)] = rows
    if period is None:
        long[period := columns.unused("period", long)] = steps
    return long.set_axis(frame.index.take(rows)), agent, period
