"""Turn the columns of a data frame into arrays, naming the row and column of anything wrong."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchddc.data.lookalikes import one_spelling
from torchddc.data.ordering import in_parts, widened
from torchddc.errors import DataError, unknown

Column = str | int
MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "<NA>"]
# Text that is safe to read as a number: "007" is an identifier of its own.
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
WHOLE = re.compile(rf"({INTEGER.pattern})([.,]0{{1,2}})?")


def plain(name: object) -> str:
    """A name in a standard letter case and spacing, for comparisons."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_]+", "_", text.strip().casefold())


def unused(name: str, taken: Container[Any]) -> str:
    """``name``, with as many underscores after it as set it apart from those ``taken``."""
    return unused(name + "_", taken) if name in taken else name


def is_position(name: object) -> bool:
    """Whether a column is given by a whole number."""
    return isinstance(name, int | np.integer) and not isinstance(name, bool)


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column or index level called ``name``, whatever its letter case and spacing.

    A whole number that names no column is a position, unless some columns are named by numbers.
    """
    labels = frame.columns.tolist()
    for same in (lambda c: c == name, lambda c: plain(c) == plain(name)):
        places = [i for i, column in enumerate(labels) if same(column)]
        if len(places) > 1:
            raise DataError(
                f"{len(places)} columns are called {name!r}. Rename or drop all but one."
            )
        if places:
            label = labels[places[0]]
            return frame[label] if isinstance(label, str) else frame.iloc[:, places[0]]
        for level, label in enumerate(frame.index.names):
            if label is not None and same(label):
                return pd.Series(frame.index.get_level_values(level), index=frame.index, name=label)
    if is_position(name) and 0 <= name < frame.shape[1]:
        if any(map(is_position, frame.columns)):
            raise DataError(unknown("column", name, frame.columns))
        return frame.iloc[:, name]
    raise DataError(lacking_column(name, frame.columns))


def lacking_column(name: Any, columns: Any, wide: bool = False) -> str:
    """The message for a column that is not among ``columns``."""
    names = list(columns)
    if is_position(name):
        return f"There is no column {name}: the table has {len(names)}, counted from 0."
    hint = {
        "agent": " Name its column with agent=..., or say agent=None if the rows are unrelated.",
        "period": " Name its column with period=..., or say period=None if there is none.",
        "state": " Name its column with state=..., or several as a list.",
        "choice": " Name its column with choice=...",
    }.get(name, "")
    stems = Counter(re.sub(r"[_.]?\d+$", "", plain(column)) for column in names)
    if not wide and any(
        stem and count > (1 if stem == plain(name) else 4) for stem, count in stems.items()
    ):
        hint += " For one row for each agent and numbered columns, say wide=True."
    return unknown("column", name, names[:80]) + hint


def refuse(column: pd.Series, bad: Any, fault: str, remedy: str) -> NoReturn:
    """Raise an error for the first of the ``bad`` rows."""
    places = np.flatnonzero(np.asarray(bad))
    more = f" ({len(places):,} rows in all)" if len(places) > 1 else ""
    value = column.iloc[places[0]]
    shown = (
        "the value" if pd.isna(value) else repr(value.item() if hasattr(value, "item") else value)
    )
    row, name = column.index[places[0]], column.name
    name = int(name) if is_position(name) else name
    raise DataError(f"In row {row}, column {name!r}, {shown} {fault}{more}. {remedy}")


def complete(column: pd.Series) -> pd.Series:
    """The column, after refusing any missing value."""
    cannot_be_missing = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"
    if not cannot_be_missing and column.hasnans:
        refuse(
            column,
            column.isna(),
            "is missing",
            "Fill it in, or list a state variable as unobserved. Or drop the row, if being missing "
            "has nothing to do with its choice or with the agent's end.",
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
    if column.dtype == np.float64:
        bad = np.isinf(values)
    else:  # words have become NaN
        bad = ~np.isfinite(values) & column.notna().to_numpy()
    if bad.any():
        refuse(
            column,
            bad,
            "is not a finite number",
            "Correct it, or code words as 0, 1, 2, ...; a missing value is an empty cell.",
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


def _are_rising_integers(values: Any) -> bool:
    """Whether ``values`` are whole numbers that are already distinct and sorted."""
    is_integer = isinstance(values, np.ndarray) and values.dtype.kind in "iu"
    return is_integer and bool((values[1:] > values[:-1]).all())


def _factorized(column: pd.Series) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Codes, their run lengths or None, and the value that each code stands for.

    Where equal values come in long runs, as agents' ids do, only one of each run is hashed.
    """
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array

    def changes(end: int) -> np.ndarray:
        return np.asarray(values[1:end] != values[: end - 1], dtype=bool)

    if len(values) < 1000 or changes(1000).mean() > 0.3:
        codes, found = pd.factorize(values)
        return codes, None, np.asarray(found)
    starts = np.append(0, np.flatnonzero(changes(len(values))) + 1)
    of_runs = values[starts]
    lengths = np.diff(starts, append=len(values))
    if _are_rising_integers(of_runs):
        return np.arange(len(starts)), lengths, of_runs
    codes, found = pd.factorize(of_runs)
    return codes, lengths, np.asarray(found)


def categories(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes and their sorted labels. Text that looks the same is the same, and 3.0 is 3."""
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
            else one_spelling(text).array
        )
    if _are_rising_integers(labels):
        merged = np.arange(len(labels))
    else:
        merged, found = pd.factorize(labels, sort=True)
        labels = np.asarray(found)
    codes = np.empty(len(column), dtype=np.int64)

    def recode(rows: slice) -> None:
        part_codes, lengths, _ = parts[rows.start]
        table = merged[sum(len(parts[start][2]) for start in parts if start < rows.start) :]
        if lengths is None:
            table.take(part_codes, out=codes[rows], mode="clip")
        else:
            codes[rows] = table.astype(np.min_scalar_type(len(labels)))[part_codes].repeat(lengths)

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
    """Whether a column whose values count as numbers holds text, such as a choice named "40"."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    first = column.iloc[0]
    return isinstance(first, str) and first.strip().casefold() not in ("true", "false")
