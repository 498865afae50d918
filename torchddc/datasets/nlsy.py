"""Keane and Wolpin's extract of young men from the NLSY79."""

import os

import numpy as np
import pandas as pd

from torchddc.data import columns
from torchddc.data.files import read_table
from torchddc.data.panel import Panel
from torchddc.datasets.files import Source
from torchddc.numerics.entry import public

FILE = "kw_97_data.csv"
SOURCE = Source(
    "keane_wolpin",
    "https://raw.githubusercontent.com/OpenSourceEconomics/respy/"
    "91e8a193fb7d5cf7212c15e50ae43f810bb9b1eb/respy/tests/resources/",
    {FILE: "20abcedcb65f310b248d85e2437dd1cc5c3c3a3f6e8d95b10626fbb45cb3d94a"},
)
CHOICES = ["blue", "military", "white", "school", "home"]
# From the file's code for a choice to its place in CHOICES.
FILE_CODES = {4: 0, 5: 1, 3: 2, 1: 3, 2: 4}
COLUMNS = ["Identifier", "Age", "Experience_School", "Choice", "Wage"]


@public
def keane_wolpin_97(folder: str | os.PathLike[str] | None = None) -> Panel:
    """1,373 men aged 16 to 26, for both versions of ``models.keane_wolpin_97``.

    Experience counts earlier choices. Records at age 15 give only ``last``, the previous choice,
    at age 16.

    Args:
        folder: Where ``kw_97_data.csv`` is. By default it is downloaded once.
    """
    table = read_table(SOURCE.locate(FILE, folder), COLUMNS)
    agent, age, schooling, code = (
        columns.whole_numbers(columns.find_column(table, name), "Use the original file.")
        for name in COLUMNS[:4]
    )
    if (bad := ~np.isin(code, list(FILE_CODES))).any():
        columns.refuse(
            columns.find_column(table, "Choice"),
            bad,
            "is not from 1 to 5",
            "Use the original file.",
        )
    found = {
        "agent": agent,
        "period": age - 16,
        "schooling": schooling,
        "number": [FILE_CODES[c] for c in code],
    }
    frame = pd.DataFrame(found | {"wage": columns.find_column(table, "Wage")}, index=table.index)
    frame = frame.sort_values(["agent", "period"])
    for number, job in enumerate(CHOICES[:3]):
        worked = frame["number"] == number
        frame[f"exp_{job}"] = worked.groupby(frame["agent"]).cumsum() - worked
    frame["last"] = frame.groupby("agent")["number"].shift()
    frame["choice"] = np.array(CHOICES)[frame["number"]]
    state = ["exp_blue", "exp_military", "exp_white", "schooling", "last"]
    return Panel.from_frame(frame[frame["period"] >= 0], state=state, outcomes=["wage"])
