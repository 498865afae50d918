"""Delimited text: find its encoding, separator, header row and decimal mark, for pandas."""

import codecs
import contextlib
import csv
import gzip
import io
import mmap
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchddc.data.columns import MISSING, WHOLE, is_whole, lacking_column, plain
from torchddc.data.spelling import decimal_marks, tidy
from torchddc.errors import DataError, DataWarning, OptionError, warn

SAMPLE_BYTES = 2**17
HEADER_ROWS = 100
SEPARATORS = (",", ";", "\t", "|", " ")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[int, int]:
    """Minus the number of ``wanted`` names that the best row lacks, and the first such row."""
    names = {plain(name) for name in wanted}
    found = [len(names & {plain(cell) for cell in row}) - len(names) for row in rows]
    return (max(found), found.index(max(found))) if found else (-len(names), 0)


def refuse_header(
    path: Path, row: Sequence[Any], wanted: Sequence[str], hint: str = ""
) -> DataError:
    """The error for a header that lacks a column."""
    cells = [str(cell).strip()[:40] for cell in row if str(cell).strip() not in ("", "nan")]
    lacking = next(name for name in wanted if plain(name) not in map(plain, cells))
    return DataError(f"In {path.name}: {lacking_column(lacking, cells[:40])}{hint}")


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")


def _encodings(sample: bytes) -> list[str]:
    """Candidates in order. Numbers read alike in every code page, and ids stay distinct."""
    for mark, name in MARKS.items():
        if sample.startswith(mark):
            return [name]
    if sample[:400].count(0) > len(sample[:400]) / 4:
        return ["utf-16-le" if sample[1:400:2].count(0) > sample[:400:2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def read_text(
    path: Path,
    wanted: Sequence[str],
    labels: Sequence[str],
    encoding: str | None,
    decimal: str | None,
) -> tuple[pd.DataFrame, str | None]:
    """The table, indexed by row from 1, and its decimal mark if that is known.

    Columns in ``labels`` are read as text.
    """
    with _open(path) as file:
        sample = file.read(SAMPLE_BYTES)
    failure: Exception | None = None
    for name in [encoding] if encoding else _encodings(sample):
        try:
            text = codecs.getincrementaldecoder(name)().decode(sample, len(sample) < SAMPLE_BYTES)
            return _read(path, text, name, failure is not None, wanted, labels, decimal)
        except LookupError:
            raise OptionError(
                f"Unknown encoding {name!r}. Give one such as 'utf-8' or 'cp1250'."
            ) from None
        except UnicodeError as error:
            failure = error
    raise DataError(
        f"{path.name} is not text in the encoding {name}. Name its encoding with encoding=..."
    ) from failure


def _split(separator: str, lines: Sequence[str]) -> list[list[str]]:
    """Line by line, so that a stray quote in a title cannot swallow the header."""
    readers = (
        csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=separator != "\t")
        for line in lines
    )
    return [next(reader, []) for reader in readers]


def _spaced_quote(path: Path, start: int) -> bool:
    """Whether a space comes before a quote, from byte ``start`` on."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        first = data.find(b'"', start)  # much faster than a search for two bytes
        return first >= 0 and data.find(b' "', max(0, first - 1)) >= 0


@contextlib.contextmanager
def _body(path: Path, encoding: str, skip: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    """What pandas is to read, after the first ``skip`` lines, and the options that go with it.

    Given a path, it reads on all cores. That needs plain UTF-8, and no title with a stray quote.
    """
    with _open(path) as raw, io.TextIOWrapper(raw, encoding, newline=None) as file:
        top = [file.readline() for _ in range(skip)]
        simple = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        simple &= not isinstance(raw, gzip.GzipFile) and file.newlines in ("\n", "\r\n")
        if simple and not any('"' in line for line in top[:-1]):
            # Spaces are trimmed later, so they matter here only before a quote.
            options = {"skiprows": skip, "encoding": encoding, "compression": None}
            spaced = _spaced_quote(path, sum(map(len, top)))
            yield path.resolve(), options | {"skipinitialspace": spaced}
        else:
            yield file, {"skipinitialspace": True}


def _parse(path: Path, encoding: str, skip: int, separator: str, **options: Any) -> pd.DataFrame:
    """The rows after the first ``skip`` lines, indexed by their number from 1."""
    with _body(path, encoding, skip) as (source, own), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        options |= own | {"sep": r"\s+" if separator == " " else separator}
        options["skipinitialspace"] &= separator not in "\t "
        offset = skip - options.get("skiprows", 0)
        try:
            frame = pd.read_csv(
                source, header=None, keep_default_na=False, skip_blank_lines=False, **options
            )
        except pd.errors.ParserError as error:
            fault = str(error).split("error: ")[-1].strip()
            fault = re.sub(
                r"(line|row) (\d+)", lambda m: f"row {int(m[2]) + offset + (m[1] == 'row')}", fault
            )
            raise DataError(
                f"{path.name} is not a regular table: {fault}. Look there for a stray "
                f"{separator!r} or quote."
            ) from None
    frame.index = pd.RangeIndex(skip + 1, skip + 1 + len(frame))
    return frame


def _read(
    path: Path,
    sample: str,
    encoding: str,
    legacy: bool,
    wanted: Sequence[str],
    labels: Sequence[str],
    decimal: str | None,
) -> tuple[pd.DataFrame, str | None]:
    import pyarrow as pa

    if not sample.strip() or "\0" in sample:
        raise DataError(
            f"{path.name} is empty, or is not a table. Give CSV, TSV, Parquet, Stata or Excel."
        )
    lines = io.StringIO(sample.lstrip("\ufeff"), newline=None).readlines()
    tried = {separator: _split(separator, lines[:HEADER_ROWS]) for separator in SEPARATORS}
    separator = max(
        tried,
        key=lambda s: (find_header(tried[s], wanted)[0], s != " " and max(map(len, tried[s]))),
    )
    lacking, top = find_header(tried[separator], wanted)
    header = tried[separator][top]
    if lacking:
        raise refuse_header(
            path,
            header,
            wanted,
            " The file is not UTF-8: name its encoding with encoding=..." * legacy,
        )
    textual = [i for i, cell in enumerate(header) if plain(cell) in map(plain, labels)]
    rows = _split(separator, lines[top + 1 : top + 300])
    if decimal is None:
        cells = {
            cell
            for row in rows
            for i, cell in enumerate(row)
            if i not in textual and ("," in cell or "." in cell)
        }
        marks = decimal_marks(tidy(pd.Series(list(cells), dtype=object))) if cells else set()
        decimal = marks.pop() if len(marks) == 1 else None
    # Where the mark is in doubt pandas is given none, and read_numbers judges those cells.
    doubtful = decimal == separator or (decimal is None and separator == ";")
    width = max(map(len, [header, *rows]))
    # Labels are read as text, unless they are plain whole numbers, which are much faster to read.
    counted = [
        i
        for i in textual
        if all(WHOLE.fullmatch(row[i]) for row in rows if len(row) > i and row[i])
    ]
    while True:
        frame = _parse(
            path,
            encoding,
            top + 1,
            separator,
            decimal="\x01" if doubtful else decimal or ".",
            names=range(width),
            dtype={i: pd.ArrowDtype(pa.string()) for i in textual if i not in counted},
            na_values={i: [""] if i in textual else MISSING for i in range(width)},
        )
        if all(
            frame[i].dtype.kind in "if" and is_whole(frame[i].dropna().to_numpy()) for i in counted
        ):
            break
        counted = []
    if legacy and not all(str(label).isascii() for i in textual for label in frame[i].unique()):
        warn(
            f"{path.name} is not UTF-8, so its text was read as Western European ({encoding}). If "
            "that is wrong, name its encoding with encoding=...",
            DataWarning,
        )
    beyond = frame.iloc[:, len(header) :].notna().any(axis=1)
    if beyond.any():
        raise DataError(
            f"Row {beyond.idxmax()} of {path.name} has more fields than the header's "
            f"{len(header)}. Name every column, and quote values that hold a {separator!r}."
        )
    return frame.iloc[:, : len(header)].set_axis([cell.strip() for cell in header], axis=1), decimal
