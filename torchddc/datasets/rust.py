"""John Rust's records of Madison Metro's buses, 1974-1985."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchddc.data.panel import Panel
from torchddc.datasets.files import Source
from torchddc.errors import DataError, OptionError, check_count, check_name
from torchddc.numerics.entry import public

SOURCE = Source(
    "rust",
    "https://raw.githubusercontent.com/OpenSourceEconomics/zurcher-data/"
    "d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data/",
    {
        "g870.asc": "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042",
        "rt50.asc": "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a",
        "t8h203.asc": "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684",
        "a530875.asc": "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab",
        "a530874.asc": "31f6236e6473129d1fad7182147c1af4f97addba357c3ad4e841d462ddec66a0",
        "a452374.asc": "3d847a8584abd55c5b87924022b8c4546beb0003f8a5427d620224e00aa7f363",
        "a530872.asc": "495f9bb33affe2b946de52732e1397b40c9bd4e76afa1d9c8bda44379d12f697",
        "a452372.asc": "e851cf2f31f35f13566dfd84f2b6f1f6e848c5b14f5a3a0d35edd3242ab46e05",
    },
)
# Each group's file, the count of entries for each bus, and the count of buses.
GROUPS = {
    1: ("g870.asc", 36, 15),
    2: ("rt50.asc", 60, 4),
    3: ("t8h203.asc", 81, 48),
    4: ("a530875.asc", 128, 37),
    5: ("a530874.asc", 137, 12),
    6: ("a452374.asc", 137, 10),
    7: ("a530872.asc", 137, 18),
    8: ("a452372.asc", 137, 18),
}
# A bus's entries start with a header, and its monthly odometer readings follow.
HEADER = 11
HIGHEST_MILEAGE = 450_000


def _read(path: Path, rows: int, buses: int) -> np.ndarray:
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    words = text.replace("\x1a", " ").split()  # DOS ended files with this character
    if len(words) != rows * buses or not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words):
        raise DataError(
            f"{path} must hold {rows * buses:,} whole numbers ({rows} for each of {buses} buses); "
            f"it has {len(words):,} entries. Use Rust's original file."
        )
    return np.array(words, dtype=np.int64).reshape(buses, rows)


def _bus(group: int, numbers: np.ndarray) -> pd.DataFrame:
    odometer = numbers[HEADER:]
    last_replaced, replace = np.zeros_like(odometer), np.zeros_like(odometer)
    for reading in numbers[[5, 8]]:  # the odometer at the first and second replacement, or 0
        if reading > 0:
            after = odometer >= reading
            last_replaced[after] = reading
            replace[:-1] |= after[1:] & ~after[:-1]
    columns = {"bus_id": numbers[0], "group": group, "period": np.arange(len(odometer))}
    return pd.DataFrame(
        columns | {"odometer": odometer, "mileage": odometer - last_replaced, "replace": replace}
    )


@public
def rust_bus_frame(
    folder: str | os.PathLike[str] | None = None, *, groups: int | Sequence[int] = (1, 2, 3, 4)
) -> pd.DataFrame:
    """Each bus's monthly odometer, mileage since its last new engine, and replacements.

    ``replace`` is 1 in the last month before the odometer reaches a replacement's reading.

    Args:
        folder: Where the original ``.asc`` files are. By default they are downloaded once.
        groups: Rust's groups, from 1 to 8.
    """
    chosen = list(groups) if isinstance(groups, Iterable) else [groups]
    if not chosen or len(set(chosen)) < len(chosen):
        raise OptionError("groups must list one or more of the groups 1 to 8, each once.")
    buses = []
    for group in chosen:
        check_name("group", group, GROUPS)
        file, rows, count = GROUPS[group]
        buses += [
            _bus(group, numbers) for numbers in _read(SOURCE.locate(file, folder), rows, count)
        ]
    return pd.concat(buses, ignore_index=True)


@public
def rust_bus(
    folder: str | os.PathLike[str] | None = None,
    *,
    groups: int | Sequence[int] = (1, 2, 3, 4),
    states: int = 175,
) -> Panel:
    """The panel of Rust's Tables IX (90 states) and X (175 states).

    Bins divide 450,000 miles evenly, and each bus's first month is dropped. The outcome
    ``increment`` is the rise in the state into each month. After a replacement it is the state plus
    1, as Rust counted it, which is one more than the model's own transition implies.

    Args:
        folder: Where the original ``.asc`` files are. By default they are downloaded once.
        groups: Rust's groups, from 1 to 8.
        states: The number of mileage bins.
    """
    check_count("states", states, 2)
    frame = rust_bus_frame(folder, groups=groups)
    frame["state"] = (-(-frame["mileage"] * states // HIGHEST_MILEAGE) - 1).clip(lower=0)
    before = frame.groupby("bus_id")[["state", "replace"]].shift()
    frame["increment"] = frame["state"] - before["state"].mask(before["replace"] == 1, -1)
    return Panel.from_frame(
        frame[frame["period"] > 0], agent="bus_id", choice="replace", outcomes=["increment"]
    )
