"""Monte Carlo results on disk: a folder for each design and estimator, a Parquet file for each
chunk.

A file appears whole or not at all, and is never changed. Any job would write the same estimates for
the same replication, so jobs need no lock: a replication that two of them wrote is read once.
"""

import json
import platform
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchddc.errors import StorageError, warn
from torchddc.montecarlo.identity import digest
from torchddc.numerics.entry import public
from torchddc.numerics.storage import PathLike, atomic, check_format

KIND, VERSION = "torchddc Monte Carlo store", 1
MANIFEST = "design.json"
ROW = ["replication", "start", "parameter"]


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that results depend on."""
    # Only torch's own version always names its CUDA build.
    found = {"python": platform.python_version(), "torch": str(torch.__version__)}
    for name in ("torchddc", "numpy", "pandas", "pyarrow", "hydra-core"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def slug(text: str) -> str:
    """A safe part of a file's name."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:40] or "x"


def _read_part(path: Path) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(path, page_checksum_verification=True).read()
        header = json.loads((table.schema.metadata or {})[b"torchddc"])
    except (OSError, ValueError, KeyError) as error:
        raise _DamagedError(
            f"{path} is truncated or damaged. Run its design again to replace it."
        ) from error
    check_format(header, KIND, VERSION, path)
    return table.to_pandas()


class _DamagedError(StorageError):
    """A part that cannot be read, as opposed to one from a newer version."""


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    frame = pd.concat(parts, ignore_index=True).drop_duplicates(ROW)
    return frame.sort_values(ROW[:2], kind="stable", ignore_index=True)


class Store:
    """The results of one estimator on one ``design``; in memory only if there is no ``root``."""

    def __init__(self, root: PathLike | None, design: Mapping[str, Any]) -> None:
        self._design, self._parts = design, []
        self.folder = (
            None
            if root is None
            else Path(root).expanduser() / f"{slug(design['label'])}-{digest(design)}"
        )
        for path in sorted(self.folder.glob("part-*.parquet")) if self.folder else ():
            try:
                self._parts.append(_read_part(path))
            except _DamagedError:
                warn(f"{path} is damaged. It is set aside, and its replications are run again.")
                path.replace(path.with_suffix(".damaged"))
        self.done: set[int] = {
            number for part in self._parts for number in part["replication"].unique().tolist()
        }

    def add(self, frame: pd.DataFrame) -> None:
        """Keep the results of whole replications."""
        numbers = frame["replication"].unique().tolist()
        if self.folder is not None:
            import pyarrow as pa
            import pyarrow.parquet as pq

            header = {"format": KIND, "version": VERSION}
            if not (self.folder / MANIFEST).exists():
                with atomic(self.folder / MANIFEST) as file:
                    file.write(
                        json.dumps(
                            header | {"design": self._design, "versions": versions()}, indent=1
                        ).encode()
                    )
            table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(
                {"torchddc": json.dumps(header)}
            )
            with atomic(
                self.folder / f"part-{min(numbers):09d}-{max(numbers):09d}.parquet"
            ) as file:
                pq.write_table(table, file, write_page_checksum=True)
        self._parts.append(frame)
        self.done.update(numbers)

    def results(self, numbers: range, failures: list[pd.DataFrame]) -> pd.DataFrame:
        """The rows of these replications, with ``failures`` for those that have none."""
        frame = _joined(self._parts + failures)
        return frame[frame["replication"].between(numbers.start, numbers.stop - 1)]


@public
def read_store(folder: PathLike) -> pd.DataFrame:
    """Every result in a store, as ``monte_carlo`` returns them. ``design`` names its folder."""
    root, frames = Path(folder).expanduser(), []
    for own in sorted({path.parent for path in root.rglob("part-*.parquet")}):
        frames.append(_joined([_read_part(path) for path in sorted(own.glob("part-*.parquet"))]))
        frames[-1].insert(0, "design", own.name)
    if not frames:
        raise StorageError(f"There are no Monte Carlo results in {root}. Check the path.")
    return pd.concat(frames, ignore_index=True)
