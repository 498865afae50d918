"""Tell a file's kind from its first bytes, and unpack archives."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from torchddc.errors import DataError, check_name
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import CPU

MEMORY_REMEDY = "Keep only the columns that the model needs, or split the sample."
# The bytes that each kind of file starts with. The first match counts.
SIGNATURES = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\1\2]\x01",  # or an older version, 102 to 115
    "R": rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]{4}|A\r?\n[23]\r?\n\d",
    "MATLAB 7.3": rb"MATLAB 7\.3 MAT|MATLAB 7.{0,110}HDF5",
    "MATLAB": rb"MATLAB \d\.\d MAT",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,200}SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "NumPy": rb"\x93NUMPY",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ\0",
    "pickle": rb"\x80[\2-\5]|c(copy_reg|pandas[\w.]*|numpy[\w.]*)\n|\([dl]p0\n",
    "HDF5": rb"\x89HDF|HDF5-based Julia|Julia data file",
    "SQLite": rb"SQLite format 3",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table))",
    "PDF": rb"%PDF-",
    "Git LFS pointer": rb"version https://git-lfs",
    "tar": rb".{257}ustar[\0 ]",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
}
# Binary files that have no signature are known by their suffix.
SUFFIXES = {".dta": "Stata", ".mat": "MATLAB", ".pkl": "pickle", ".pickle": "pickle"}
STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_BY_PANDAS = "Load it with pandas.{} and use Panel.from_frame."
# The kinds that are recognised but not read, and what to do about each.
UNREAD = {
    "pickle": "Opening one can run code. If you trust it, load it with pandas.read_pickle and use "
    "Panel.from_frame.",
    "PyTorch": "Opening one can run code. If you trust it, load it with torch.load and use "
    "Panel.from_tensors.",
    "MATLAB 7.3": "In MATLAB, save it again with the option '-v7', or use writetable.",
    "HDF5": "Export it as CSV or Parquet from the program that wrote it.",
    "SQLite": _BY_PANDAS.format("read_sql"),
    "JSON": _BY_PANDAS.format("read_json"),
    "HTML or XML": "A download may have saved the web page in place of the data. Otherwise, open "
    "it in a spreadsheet and save it as CSV.",
    "PDF": "Get the table as CSV.",
    "Git LFS pointer": "Fetch the data with git lfs pull.",
    "OpenDocument": "Save it as .xlsx or CSV.",
    **dict.fromkeys(("tar", "7-Zip", "RAR", "Zstandard"), "Unpack it, and name the table inside."),
}


def require_memory(path: Path, size: float) -> None:
    """Refuse to read a file that would take ``size`` bytes, if the machine has fewer."""
    require(size, CPU, f"Reading {path.name}", MEMORY_REMEDY)


def _kind(start: bytes, name: str) -> str:
    for kind, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    return SUFFIXES.get(Path(name).suffix.lower(), "text") if b"\0" in start[:16] else "text"


def file_kind(path: Path) -> str:
    """A key of ``SIGNATURES`` or ``UNREAD``, or "text", which may be gzipped."""
    with open(path, "rb") as file:
        kind = _kind(file.read(512), path.name)
    if kind == "gzip":
        with gzip.open(path) as unpacked:
            return "text" if _kind(unpacked.read(512), path.stem) == "text" else kind
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "[Content_Types].xml" in names:
            return "Excel"
        if "mimetype" in names and "content.xml" in names:
            return "OpenDocument"
        if any(name.endswith("/data.pkl") for name in names) and path.suffix.lower() != ".zip":
            return "PyTorch"
        if names and all(name.endswith(".npy") for name in names):
            return "NumPy"
    return kind


def _member(path: Path, archive: zipfile.ZipFile, sheet: str | None) -> tuple[str, str | None]:
    """The name of the archive's table, and the sheet to read within it.

    ``sheet`` may name a file of the archive, or else a sheet of its only table.
    """
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not re.search(r"(^|/)(__MACOSX/|\.[^./])", name)
    ]
    for name in names:
        if sheet in (name, PurePosixPath(name).name):
            return name, None
    notes = r"(?i)(^|/)(read_?me|licen[cs]e|codebook)[^/]*$|\.(pdf|md|docx?|html?|do|r|m|py|jl)$"
    tables = [name for name in names if not re.search(notes, name)] or names
    if len(tables) == 1:
        return tables[0], sheet
    if sheet is not None:
        check_name("sheet", sheet, tables)
    raise DataError(
        f"{path.name} holds the files {', '.join(tables[:40])}. Name one with sheet=..."
        if tables
        else f"{path.name} is an empty archive."
    )


@contextlib.contextmanager
def unpacked(path: Path, kind: str, sheet: str | None) -> Iterator[tuple[Path, str | None]]:
    """The table in an archive as a temporary file, and the sheet to read within it."""
    with contextlib.ExitStack() as stack:
        if kind == "zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            member, sheet = _member(path, archive, sheet)
            entry = archive.getinfo(member)
            if entry.flag_bits & 1:
                raise DataError(f"{path.name} needs a password. Unpack it, and name the table.")
            require_memory(path, 8.0 * entry.file_size)
            source, name = archive.open(entry), re.split(r"[/\\:]", member)[-1].strip(".")
        else:
            packed = path.suffix.lower() in (".gz", ".bz2", ".xz")
            source, name = STREAMS[kind](path), path.stem if packed else path.name
        inner = Path(stack.enter_context(tempfile.TemporaryDirectory())) / (name or path.name)
        with source, open(inner, "wb") as target:
            while block := source.read(2**24):
                require_memory(path, 8.0 * (target.tell() + len(block)))
                target.write(block)
        yield inner, sheet
