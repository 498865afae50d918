"""A *part*: one chunk's results as a Parquet file, on a file system that other jobs share.

Parquet's own checksums leave out the column names and the rest of its footer. So a part's metadata
hold the SHA-256 of the whole file, computed with zeros in place of the checksum itself.
"""

import contextlib
import hashlib
import json
import os
import re
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

from torchddc.errors import StorageError
from torchddc.montecarlo.summary import MEASURED
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.storage import atomic, check_format

T = TypeVar("T")

KIND, VERSION = "torchddc Monte Carlo store", 1
HEADER = {"format": KIND, "version": VERSION}
COLUMNS = ["agents", "periods", "discount", "estimator", *MEASURED]
CHECKSUM, BLANK = b"torchddc.sha256", b"0" * 64
# The seconds to wait before each further attempt to read.
WAITS = (0.05, 0.25, 1.0)


class DamagedError(StorageError):
    """A part whose bytes were read, and are wrong."""


class UnreadableError(StorageError):
    """The file system gives an error for a part, which may well be sound."""


def _signed(content: bytes) -> bytes:
    """``content`` with the right checksum, which stands just after the last mention of its key."""
    before, key, after = content.rpartition(CHECKSUM)
    head, tail = before + key + after[:2], after[2 + len(BLANK) :]  # two bytes give its length
    return head + hashlib.sha256(head + BLANK + tail).hexdigest().encode() + tail


def write_part(folder: Path, frame: pd.DataFrame) -> None:
    """Save the rows of whole replications."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table, buffer = pa.Table.from_pandas(frame, preserve_index=False), pa.BufferOutputStream()
    table = table.replace_schema_metadata({"torchddc": json.dumps(HEADER), CHECKSUM: BLANK})
    pq.write_table(table, buffer, write_page_checksum=True)
    content, numbers = buffer.getvalue().to_pybytes(), frame["replication"]
    with atomic(folder / f"part-{numbers.min():09d}-{numbers.max():09d}.parquet") as file:
        file.write(_signed(content))


def _with_retries(read: Callable[[], T], path: Path) -> T | None:
    """The result of ``read``, which is retried if it fails, or None if ``path`` is not there."""
    waits = list(WAITS)
    while True:
        try:
            return read()
        except (OSError, DamagedError) as error:
            raise_if_signal(error)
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
    verified = content == _signed(content)
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        # The file holds its metadata twice. Comparing the copies keeps damage to one from looking
        # like a newer format, or like a part that was written without a SHA-256.
        first, second = file.schema_arrow.metadata or {}, file.metadata.metadata or {}
        if first[b"torchddc"] != second[b"torchddc"]:
            raise damaged
        check_format(json.loads(first[b"torchddc"]), KIND, VERSION, path)
        if not verified and (CHECKSUM in first or CHECKSUM in content):
            raise damaged
        frame = file.read().to_pandas()
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise_if_signal(error)
        if isinstance(error, MemoryError):
            raise
        if verified or getattr(error, "errno", None):
            raise OSError(str(error)) from error
        raise damaged from error
    # A part without a SHA-256 has only Parquet's checksums, so its columns and length are checked.
    if not verified and (list(frame.columns) != COLUMNS or len(frame) != file.metadata.num_rows):
        raise damaged
    return frame


def read_part(path: Path) -> pd.DataFrame | None:
    """A part's rows, or None if another job has set it aside since it was listed."""
    return _with_retries(lambda: _decode(path.read_bytes(), path), path)


def set_aside(path: Path) -> None:
    """Rename a damaged part, unless another job has already moved or replaced it.

    No lock is needed: the file is checked again under its new, unique name, and put back if it
    proves to be a sound part that another job has just written.
    """
    aside = path.with_suffix(f".{uuid.uuid4().hex[:8]}.damaged")
    with contextlib.suppress(FileNotFoundError, PermissionError):
        path.replace(aside)
        damaged = False
        try:
            _decode(aside.read_bytes(), path)
        except DamagedError:
            damaged = True
        except OSError as error:
            raise_if_signal(error)
        finally:
            if not damaged:
                aside.replace(path)


def list_parts(folder: Path) -> list[Path]:
    """The parts in a design's folder, which need not exist."""
    names = _with_retries(lambda: os.listdir(folder), folder) or []
    return [folder / name for name in sorted(names) if re.fullmatch(r"part-.*\.parquet", name)]
