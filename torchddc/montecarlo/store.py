"""Monte Carlo results on disk: a folder for each design and estimator, a Parquet file for each
chunk.

A file appears whole or not at all, and is never changed. Any job would write the same estimates for
the same replication, so jobs need no lock: a replication that two of them wrote is read once.
"""

import json
import os
import platform
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchddc import version
from torchddc.errors import StorageError, warn
from torchddc.montecarlo.identity import digest
from torchddc.montecarlo.parts import (
    HEADER,
    DamagedError,
    UnreadableError,
    list_parts,
    read_part,
    set_aside,
    write_part,
)
from torchddc.numerics.entry import public
from torchddc.numerics.storage import PathLike, atomic

MANIFEST = "design.json"
ROW = ["replication", "start", "parameter"]


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that results depend on."""
    # The installed metadata lack torch's CUDA build, and are stale in an editable install.
    found = {
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "torchddc": version.__version__,
    }
    for name in ("numpy", "pandas", "pyarrow", "hydra-core"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def slug(text: str) -> str:
    """A safe part of a file's name."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:40] or "x"


def _usable(path: Path) -> pd.DataFrame | None:
    """A part's rows, or None if its replications must be run again."""
    try:
        return read_part(path)
    except UnreadableError as error:
        warn(f"{error} It is left in place, and its replications are run again.")
    except DamagedError:
        warn(f"{path} is damaged. It is set aside, and its replications are run again.")
        set_aside(path)
    return None


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The parts' rows in order of replication and start, each row once."""
    frame = pd.concat(parts, ignore_index=True).drop_duplicates(ROW)
    return frame.sort_values(ROW[:2], kind="stable", ignore_index=True)


class Store:
    """The results of one estimator on one ``design``; in memory only if there is no ``root``.

    ``done`` holds the replications that were found on disk when it was opened.
    """

    def __init__(self, root: PathLike | None, design: Mapping[str, Any]) -> None:
        self._design = design
        self.folder = (
            None
            if root is None
            else Path(root).expanduser() / f"{slug(design['label'])}-{digest(design)}"
        )
        found = map(_usable, list_parts(self.folder) if self.folder else ())
        self._parts = [part for part in found if part is not None]
        self.done: set[int] = {
            number for part in self._parts for number in part["replication"].unique().tolist()
        }

    def add(self, frame: pd.DataFrame) -> None:
        """Keep the results of whole replications."""
        if self.folder is not None:
            if not os.path.exists(self.folder / MANIFEST):
                manifest = HEADER | {"design": self._design, "versions": versions()}
                with atomic(self.folder / MANIFEST) as file:
                    file.write(json.dumps(manifest, indent=1).encode())
            write_part(self.folder, frame)
        self._parts.append(frame)

    def results(self, numbers: range, failures: list[pd.DataFrame]) -> pd.DataFrame:
        """The rows of these replications, with ``failures`` for those that have none."""
        frame = _joined(self._parts + failures)
        return frame[frame["replication"].between(numbers.start, numbers.stop - 1)]


@public
def read_store(folder: PathLike) -> pd.DataFrame:
    """Every result in a store, as ``monte_carlo`` returns them. ``design`` names its folder."""
    root, frames = Path(folder).expanduser(), []
    for design in sorted({path.parent for path in root.rglob("part-*.parquet")}):
        if parts := [part for part in map(read_part, list_parts(design)) if part is not None]:
            frames.append(_joined(parts))
            frames[-1].insert(0, "design", design.name)
    if not frames:
        raise StorageError(f"There are no Monte Carlo results in {root}. Check the path.")
    return pd.concat(frames, ignore_index=True)
