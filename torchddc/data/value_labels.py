"""The names that Stata and SPSS files give to numbers: of choices, and of codes for no answer."""

import difflib
import re
from collections.abc import Mapping, Sequence

import pandas as pd

from torchddc.data.columns import plain
from torchddc.errors import DataWarning, warn

_NO_ANSWER = re.compile(
    r"refus|missing|do(n.?t| not) know|unknown|(not |in)applicable|\bskip|\b(dk|n/?a|niu)\b"
    r"|no (answer|response)|non.?(response|interview)"
    r"|not (ascertained|answered|asked|available|reported|stated|in universe)",
    re.IGNORECASE,
)
# Surveys code a missing answer as a negative number, or as 9, 97, 998, 9999 or the like.
_NINES = re.compile(r"9|9+[4-9]")
# The code within a label, as in "0. Rest", "[0] Rest", "0 = Rest" or "Rest (0)".
_CODE = re.compile(r"^\s*[\[(]?-?\d+\s*[\]).:=_\s-]+|\s*[\[(]-?\d+[\])]\s*$")


def without_missing_codes(
    column: pd.Series, labels: Mapping[float, str], may_be_empty: bool
) -> pd.Series:
    """A column of numbers without the codes that its ``labels`` call missing, as -9 "Refused".

    A code is emptied if the column ``may_be_empty``, and both its label and its number are those of
    a missing answer. Where that is in doubt, it is kept with a warning.
    """
    values = set(column.dropna().unique())
    used = {code: label for code, label in labels.items() if code in values}
    is_quantity = 2 * len(used) < len(values)
    for code, label in used.items():
        by_label = bool(_NO_ANSWER.search(label))
        by_number = code < 0 or bool(_NINES.fullmatch(f"{code:.12g}"))
        if by_label and by_number and may_be_empty:
            column = column.mask(column == code)
        elif by_label or (by_number and is_quantity):
            warn(
                f"In column {column.name!r}, {code:.12g} has the label {label!r}, and is used as a "
                f"number in {int((column == code).sum()):,} rows. If it stands for no answer, "
                "empty those cells (for a state variable, say unobserved= too); if not, drop the "
                "label.",
                DataWarning,
            )
    return column


def choice_named(label: str, choices: Sequence[str]) -> int | None:
    """The place of the choice that a label names, whatever its letter case and any code in it."""
    if label in choices:
        return choices.index(label)
    places = {plain(name): place for place, name in enumerate(choices)}
    return places.get(plain(label), places.get(plain(_CODE.sub("", label))))


def labels_name_choices(
    labels: Mapping[float, str], codes: Sequence[int], choices: Sequence[str]
) -> bool:
    """Whether the ``codes`` in the data are to be read by their ``labels``, and not as places.

    If they are read as places, a label that resembles another choice's name gets a warning.
    """
    names = [plain(name) for name in choices]
    if any(plain(label) in names and not label.isdigit() for label in labels.values()):
        return True
    used = [labels.get(code, "") for code in codes]
    if all(choice_named(label, choices) is not None and not label.isdigit() for label in used):
        return True
    for code, label in zip(codes, used, strict=True):
        text = plain(_CODE.sub("", label))
        if text.isdigit() or not 0 <= code < len(choices):
            continue
        similar = difflib.get_close_matches(text, names, n=len(names), cutoff=0.7)
        if similar and names[code] not in similar:
            warn(
                f"The file labels the choice {code} as {label!r}, and it is read as the model's "
                f"choice {code}, {choices[code]!r}. If it is {choices[names.index(similar[0])]!r}, "
                "give the model's choices the labels as names, or list them in the file's order.",
                DataWarning,
            )
            break
    return False
