"""Turn the columns of a data frame into arrays, naming the row and column of anything wrong."""

import re
import unicodedata
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchddc.data.ordering import in_parts, widened
from torchddc.errors import DataError, unknown

MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "<NA>"]
# Text that is safe to read as a number: "007" is an identifier of its own.
WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0{1,2})?")


def plain(name: object) -> str:
    """A name without its letter case and spacing."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_]+", "_", text.strip().casefold())


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column or index level called ``name``, whatever its letter case and spacing."""
    for same in (lambda c: c == name, lambda c: plain(c) == plain(name)):
        places = [i for i, column in enumerate(frame.columns) if same(column)]
        if len(places) > 1:
            raise DataError(
                f"{len(places)} columns are called {name!r}. Rename or drop all but one."
            )
        if places:
            return frame.iloc[:, places[0]]
        for level, label in enumerate(frame.index.names):
            if label is not None and same(label):
                return pd.Series(frame.index.get_level_values(level), index=frame.index, name=label)
    raise DataError(lacking_column(name, frame.columns))


def lacking_column(name: Any, columns: Any) -> str:
    """The message for a column that is not among ``columns``."""
    default = name in ("agent", "period", "state", "choice")
    hint = f" Name its column with {name}=...{', or several as a list' * (name == 'state')}"
    return unknown("column", name, columns) + hint * default


def refuse(column: pd.Series, bad: Any, fault: str, remedy: str) -> NoReturn:
    """Raise an error for the first of the ``bad`` rows."""
    places = np.flatnonzero(np.asarray(bad))
    more = f" ({len(places):,} rows in all)" if len(places) > 1 else ""
    value = column.iloc[places[0]]
    shown = (
        "the value" if pd.isna(value) else repr(value.item() if hasattr(value, "item") else value)
    )
    raise DataError(
        f"In row {column.index[places[0]]}, column {column.name!r}, {shown} {fault}{more}. {remedy}"
    )


def complete(column: pd.Series) -> pd.Series:
    """The column, which may have no missing value."""
    if column.hasnans:
        refuse(
            column,
            column.isna(),
            "is missing",
            "Fill it in, or drop the row: gaps in a panel are allowed.",
        )
    return column


def numbers(column: pd.Series) -> np.ndarray:
    """Finite numbers, with NaN where missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return widened(column.to_numpy())
    if column.dtype == np.float64:
        values = column.to_numpy()
    else:
        source = column if pd.api.types.is_numeric_dtype(column) else column.astype(object)
        values = pd.to_numeric(source, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    if (
        not np.isfinite(values).all()
        and (bad := ~np.isfinite(values) & column.notna().to_numpy()).any()
    ):
        refuse(
            column, bad, "is not a finite number", "Correct it; a missing value is an empty cell."
        )
    return values


def is_whole(values: np.ndarray) -> bool:
    """Whether all of these numbers are whole."""
    return values.dtype.kind == "i" or bool(
        ((values == np.rint(values)) & (np.abs(values) < 2**53)).all()
    )


def whole_numbers(column: pd.Series, remedy: str) -> np.ndarray:
    """Whole numbers, none missing."""
    values = numbers(complete(column))
    if not is_whole(values):
        refuse(
            column,
            (values != np.rint(values)) | (np.abs(values) >= 2**53),
            "is not a whole number",
            remedy,
        )
    return widened(values)


def _factorized(column: pd.Series) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Codes, how often each repeats, and their values.

    Where equal values come in runs, only one of each run is hashed.
    """
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array

    def changes(end: int) -> np.ndarray:
        return np.asarray(values[1:end] != values[: end - 1], dtype=bool)

    if len(values) < 1000 or changes(1000).mean() > 0.3:
        codes, found = pd.factorize(values)
        return codes, None, np.asarray(found)
    starts = np.append(0, np.flatnonzero(changes(len(values))) + 1)
    codes, found = pd.factorize(values[starts])
    return codes, np.diff(starts, append=len(values)), np.asarray(found)


def categories(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes and their sorted labels. Spaces around text do not count, and 3.0 is 3."""
    complete(column)
    parts = dict(in_parts(lambda rows: (rows.start, _factorized(column.iloc[rows])), len(column)))
    labels = np.concatenate([found for _, _, found in parts.values()])
    if labels.dtype.kind == "f" and is_whole(labels):
        labels = labels.astype(np.int64)
    elif labels.dtype.kind == "O":
        text = [unicodedata.normalize("NFC", str(label).strip()) for label in labels]
        whole = all(map(WHOLE.fullmatch, text))
        labels = (
            np.array([int(re.split("[.,]", label)[0]) for label in text])
            if whole
            else pd.array(text, dtype="string[pyarrow]")
        )
    merged, found = pd.factorize(labels, sort=True)
    codes, labels = np.empty(len(column), dtype=np.int64), np.asarray(found)

    def recode(rows: slice) -> None:
        own, lengths, _ = parts[rows.start]
        table = merged[sum(len(parts[start][2]) for start in parts if start < rows.start) :]
        if lengths is None:
            table.take(own, out=codes[rows], mode="clip")
        else:
            codes[rows] = table.astype(np.min_scalar_type(len(labels)))[own].repeat(lengths)

    in_parts(recode, len(column))
    if labels.dtype.kind == "O" and labels[0] == "":
        complete(column.mask(codes == 0))
    return codes, labels


def choices(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The choices as numbers, or as codes with their labels if they are text."""
    remedy = "Number the choices from 0, or name them."
    if pd.api.types.is_numeric_dtype(column):
        return whole_numbers(column, remedy), None
    codes, labels = categories(column)
    names = [str(label) for label in labels]
    if {name.casefold() for name in names} <= {"true", "false"}:
        return np.array([name.casefold() == "true" for name in names], dtype=np.int64)[codes], None
    values = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy()
    if not np.isnan(values).all() and all(
        name in MISSING for name in np.array(names)[np.isnan(values)]
    ):
        return whole_numbers(
            pd.Series(values[codes], index=column.index, name=column.name), remedy
        ), None
    return codes, tuple(names)


def is_digits(column: pd.Series) -> bool:
    """Whether a column that was read as numbers is text such as "40", which may be a name."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    first = column.iloc[0]
    return isinstance(first, str) and first.strip().casefold() not in ("true", "false")


def periods(column: pd.Series) -> np.ndarray:
    """Whole numbers as they are; dates as steps from the earliest, in their own regular spacing."""
    complete(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        ordinals = np.asarray(pd.PeriodIndex(column).asi8)
        return (ordinals - ordinals.min()) // column.dtype.freq.n
    if not pd.api.types.is_numeric_dtype(column):
        codes, found = pd.factorize(column)
        distinct = pd.Series(np.asarray(found, dtype=object))
        if pd.to_numeric(distinct.astype(str), errors="coerce").isna().all():
            return _date_steps(column, codes, distinct)[codes]
    return whole_numbers(column, "Number the periods 0, 1, 2, ..., or give dates.")


def _date_steps(column: pd.Series, codes: np.ndarray, distinct: pd.Series) -> np.ndarray:
    text = distinct.astype(str).str.strip()
    stata = text.str.extract(r"^(\d{4})[- ]?([QqMm])(\d{1,2})$")
    if stata.notna().all(axis=None) and stata[1].str.lower().nunique() == 1:
        steps = stata[0].astype(int) * (4 if stata[1].iloc[0] in "Qq" else 12) + stata[2].astype(
            int
        )
        return (steps - steps.min()).to_numpy()
    dates = _parse_dates(column, codes, text)
    months = (dates.dt.year * 12 + dates.dt.month).to_numpy(dtype=np.int64)
    days = dates.to_numpy().astype("datetime64[D]").astype(np.int64)
    seconds = dates.to_numpy().astype("datetime64[s]").astype(np.int64)
    monthly = (dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()) or len(
        set(months)
    ) == len(set(days))
    steps = seconds if len(set(days)) < len(set(seconds)) else months if monthly else days
    if (
        len(set(days)) > 1
        and np.gcd.reduce(days - days.min()) % 7 == 0
        and dates.dt.day.nunique() > 1
    ):
        steps = steps if steps is seconds else days
    steps = steps - steps.min()
    return steps // max(1, np.gcd.reduce(steps))


def _parse_dates(column: pd.Series, codes: np.ndarray, text: pd.Series) -> pd.Series:
    remedy = "Write dates as 2024-01-31, or number the periods 0, 1, 2, ..."
    parts = text.str.extract(r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})(?:[ T].*)?$")
    day_first = False
    if parts[0].notna().all():
        first, second = parts[0].astype(int), parts[2].astype(int)
        if (
            first.max() <= 12
            and second.max() <= 12
            and (first != second).any()
            and (parts[1] != ".").all()
        ):
            refuse(
                column,
                (first != second).to_numpy()[codes],
                "may have the day or the month first",
                remedy,
            )
        day_first = bool(second.max() <= 12)
        wrong = (second if day_first else first) > 12
        if wrong.any():
            refuse(
                column,
                wrong.to_numpy()[codes],
                "has its day and month in another order than other rows",
                remedy,
            )
    text = text.str.replace(r"(?<=:\d\d)(Z|[+-]\d\d:?\d\d)$", "", regex=True)
    dates = pd.to_datetime(text, errors="coerce", format="mixed", dayfirst=day_first)
    unread = dates.isna() | ~text.str.contains(r"\d{4}|\d+\D+\d+\D+\d+")
    if unread.any():
        refuse(column, unread.to_numpy()[codes], "is neither a whole number nor a date", remedy)
    return dates
