"""Numbers as people write them: decimal commas, digit groups, currency signs."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchddc.data.columns import MISSING, refuse

# "1,234" may be a thousand or a fraction. Any other number shows what its point or comma means.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's leading apostrophe, and currency signs.
_NOISE = "^'|[$\u20ac\u00a3\u00a5]"
# Spaces and apostrophes between groups of three digits.
_GAPS = "(?<=\\d)[ \u00a0\u202f'\u2019](?=\\d{3}(?!\\d))"


def _pattern(decimal: str) -> re.Pattern[str]:
    group = re.escape("," if decimal == "." else ".")
    point = re.escape(decimal)
    return re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({point}\d*)?|{point}\d+)([eE][+-]?\d+)?"
    )


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def tidy(text: pd.Series) -> pd.Series:
    """Text without spaces, currency signs and gaps between digit groups, and with a plain minus."""
    text = text.astype(object).map(str).astype(object).str.normalize("NFKC").str.strip()
    text = text.str.replace(re.compile(_NOISE), "", regex=True).str.replace(
        re.compile(_GAPS), "", regex=True
    )
    return (
        text.str.replace("\u2212", "-")
        .str.strip()
        .str.replace(re.compile(r"^\((.*\d)\)$"), r"-\1", regex=True)
    )


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these tidy cells prove: "1,5" proves a comma, and "1,234" nothing."""
    found: set[str] = set()
    for cell in cells:
        fits = [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        found.update(fits if len(fits) == 1 else ())
    return found


def read_numbers(column: pd.Series, decimal: str | None) -> pd.Series:
    """Turn the cells of text that spell numbers into numbers. Other text is left as it is."""
    codes, distinct = pd.factorize(column)
    cells = pd.Series(np.asarray(distinct, dtype=object))
    numeric = np.array([isinstance(cell, int | float) for cell in cells], dtype=bool)
    text = tidy(cells).mask(numeric, "")
    missing = (text.isin(MISSING) | text.str.fullmatch(r"\.[a-z]")).to_numpy(dtype=bool)
    marks = {decimal} if decimal else decimal_marks(text)
    if (
        len(marks) != 1
        and (
            ambiguous := np.array([bool(_AMBIGUOUS.fullmatch(cell)) for cell in text], dtype=bool)
        ).any()
    ):
        fault = "may hold a decimal mark or a thousands separator"
        refuse(
            column,
            np.append(ambiguous, False)[codes],
            fault,
            "Say which with decimal='.' or decimal=','.",
        )
    mark = "," if marks == {","} else "."
    good = np.array([bool(_NUMBER[mark].fullmatch(cell)) for cell in text], dtype=bool)
    values = np.full(len(cells) + 1, np.nan, dtype=np.float64 if (good | missing).all() else object)
    values[:-1][good] = [
        float(cell.replace("." if mark == "," else ",", "").replace(",", "."))
        for cell in text[good]
    ]
    kept = numeric | ~(good | missing)
    values[:-1][kept] = cells[kept].to_numpy()
    return pd.Series(values[codes], index=column.index, name=column.name)
