"""Identifiers that are written in two ways, as when the waves of a panel come from two sources."""

import numpy as np
import pandas as pd

from torchddc.errors import DataWarning, warn

_INVISIBLE = "[\u00ad\u200b-\u200f\u2060\ufeff]"
_SPACES = "[ \t\r\n\u00a0\u2000-\u200a\u202f\u205f\u3000]+"
# The marks of ASCII, and other dashes and quotes.
_PUNCTUATION = "[!-/:-@\\[-`{-~\u00b4\u2010-\u201f\u2212]+"


def _as_seen(text: pd.Series) -> pd.Series:
    """Text with one plain space for any spaces, and without characters that do not show."""
    if not text.str.contains("[^ -~]|  ", regex=True).any():
        return text
    text = text.str.replace(_INVISIBLE, "", regex=True)
    return text.str.replace(_SPACES, " ", regex=True).str.strip()


def one_spelling(labels: list[str]) -> pd.Series:
    """The ``labels``, with the first spelling for all that look the same."""
    text = pd.Series(labels, dtype="string[pyarrow]")
    seen = _as_seen(text)
    return text if seen.equals(text) else text.groupby(seen).transform("first")


def warn_of_split_agents(ids: np.ndarray, agent: np.ndarray, period: np.ndarray) -> None:
    """Report two ``ids`` that seem to be one agent, given each row's ``agent`` code and ``period``.

    They differ only in letter case, spaces, punctuation or leading zeros, and share no period.
    """
    if ids.dtype.kind != "O" or np.count_nonzero(period == period[0]) == len(ids):
        return
    key = _as_seen(pd.Series(ids, dtype="string[pyarrow]")).str.lower()
    key = key.str.replace(" ", "").str.replace(_PUNCTUATION, "-", regex=True)
    key = key.str.strip("-").str.lstrip("0")
    has_twin = key.duplicated(keep=False).to_numpy()
    if not has_twin.any():
        return
    group = pd.factorize(key)[0]
    rows = has_twin[agent]
    records = pd.DataFrame({"group": group[agent[rows]], "period": period[rows]})
    if records.duplicated().any():  # such differences tell agents apart in these data
        return
    first, second = ids[group == records["group"].iloc[0]][:2]
    warn(
        f"The ids {first!r} and {second!r} are read as two agents, who share no period "
        f"({int(has_twin.sum()):,} ids are like this). If they are one, spell them alike; if not, "
        "give the agents numbers.",
        DataWarning,
    )
