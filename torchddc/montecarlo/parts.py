"""One chunk's results as a Parquet file, on a file system that other jobs share.

A part's name ends in a digest of its bytes. So every byte is checked when it is read, and the part
that replaces a damaged one has another name, which no job will mistake for the damaged one's.
"""

import hashlib
import json
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

from torchddc.errors import StorageError
from torchddc.montecarlo.incidents import from_signal_handler
from torchddc.montecarlo.summary import MEASURED
from torchddc.numerics.storage import atomic, check_format

T = TypeVar("T")

KIND, VERSION = "torchddc Monte Carlo store", 1
HEADER = {"format": KIND, "version": VERSION}
COLUMNS = ["agents", "periods", "discount", "estimator", *MEASURED]
# The seconds to wait before each further attempt to read.
WAITS = (0.05, 0.25, 1.0)


class DamagedError(StorageError):
    """A part whose bytes were read, and are wrong."""


class UnreadableError(StorageError):
    """The file system gives an error for a part, which may well be sound."""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def write_part(folder: Path, frame: pd.DataFrame) -> None:
    """Save the rows of whole replications."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table, buffer = pa.Table.from_pandas(frame, preserve_index=False), pa.BufferOutputStream()
    table = table.replace_schema_metadata({"torchddc": json.dumps(HEADER)})
    pq.write_table(table, buffer, write_page_checksum=True)
    content, numbers = buffer.getvalue().to_pybytes(), frame["replication"]
    name = f"part-{numbers.min():09d}-{numbers.max():09d}-{_digest(content)}.parquet"
    with atomic(folder / name) as file:
        file.write(content)


def _patiently(read: Callable[[], T], path: Path) -> T | None:
    """What ``read`` gives within a few attempts, or None if ``path`` is not there."""
    waits = list(WAITS)
    while True:
        try:
            return read()
        except (OSError, DamagedError) as error:
            if from_signal_handler(error):
                raise
            if isinstance(error, FileNotFoundError | NotADirectoryError):
                return None
            if not waits and isinstance(error, OSError):
                raise UnreadableError(
                    f"Cannot read {path}: {error.strerror or error}. Check the file system and the "
                    "permissions, and try again."
                ) from error
            if not waits:
                raise
        time.sleep(waits.pop(0))


def _decode(content: bytes, path: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    damaged = DamagedError(f"{path} is truncated or damaged. Run its design again to replace it.")
    named = re.fullmatch(r"part-\d+-\d+-([0-9a-f]{16})", path.stem)
    verified = named is not None and named[1] == _digest(content)
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        # Parquet holds the header twice, which tells a newer version from a changed digit.
        text = (file.schema_arrow.metadata or {})[b"torchddc"]
        if text != file.metadata.metadata[b"torchddc"]:
            raise damaged
        check_format(json.loads(text), KIND, VERSION, path)
        if named is not None and not verified:
            raise damaged
        frame = file.read().to_pandas()
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        if from_signal_handler(error) or isinstance(error, MemoryError):
            raise
        if verified or getattr(error, "errno", None):
            raise OSError(str(error)) from error
        raise damaged from error
    # Without a digest, Parquet's checksums cover the values, but not the names or the row count.
    if not verified and (list(frame.columns) != COLUMNS or len(frame) != file.metadata.num_rows):
        raise damaged
    return frame


def read_part(path: Path) -> pd.DataFrame | None:
    """A part's rows, or None if another job has set it aside since it was listed."""
    return _patiently(lambda: _decode(path.read_bytes(), path), path)


def list_parts(folder: Path) -> list[Path]:
    """The parts in a design's folder, which need not exist."""
    names = _patiently(lambda: os.listdir(folder), folder) or []
    return [folder / name for name in sorted(names) if re.fullmatch(r"part-.*\.parquet", name)]
