"""Delimited text: find its encoding and decimal mark, and have pandas read it."""

import codecs
import contextlib
import gzip
import io
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchddc.data.columns import MISSING, WHOLE, is_whole
from torchddc.data.request import Request
from torchddc.data.spelling import decimal_marks, tidy
from torchddc.data.text_layout import find_layout
from torchddc.errors import DataError, DataWarning, OptionError, ignoring_warnings, warn

SAMPLE_BYTES = 2**17
# Whole numbers as NumPy, MATLAB and R write them by default.
SCIENTIFIC = re.compile(r"-?\d(\.\d+)?[eE][+-]\d\d")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")


def _encodings(sample: bytes) -> list[str]:
    """The encodings to try, in order. A wrong code page changes no number and merges no ids."""
    for mark, name in BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return [name]
    if sample[:400].count(0) > len(sample[:400]) / 4:
        return ["utf-16-le" if sample[1:400:2].count(0) > sample[:400:2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def read_text(
    path: Path,
    request: Request,
    encoding: str | None,
    decimal: str | None,
) -> tuple[pd.DataFrame, str | None]:
    """The table, indexed by row from 1, and its decimal mark if that is known.

    Columns of labels are read as text.
    """
    with _open(path) as file:
        sample = file.read(SAMPLE_BYTES)
    failure: Exception | None = None
    for name in [encoding] if encoding else _encodings(sample):
        try:
            text = codecs.getincrementaldecoder(name)().decode(sample, len(sample) < SAMPLE_BYTES)
            return _read(path, text, name, failure is not None, request, decimal)
        except LookupError:
            raise OptionError(
                f"Unknown encoding {name!r}. Give one such as 'utf-8' or 'cp1250'."
            ) from None
        except UnicodeError as error:
            failure = error
    raise DataError(
        f"{path.name} is not text in the encoding {name}. Name its encoding with encoding=..."
    ) from failure


def _spaced_quote(path: Path, start: int) -> bool:
    """Whether a space comes before a quote, from byte ``start`` on."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        first = data.find(b'"', start)  # much faster than a search for two bytes
        return first >= 0 and data.find(b' "', max(0, first - 1)) >= 0


@contextlib.contextmanager
def _body(path: Path, encoding: str, skip: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    """What pandas is to read, after the first ``skip`` lines, and the options that go with it.

    Given a path and not an open file, it reads on all cores. That needs uncompressed UTF-8, and no
    quote in a title above the header.
    """
    with _open(path) as raw, io.TextIOWrapper(raw, encoding, newline=None) as file:
        top = [file.readline() for _ in range(skip)]
        if not skip:
            file.readline()  # which shows how lines end
        ending = file.newlines
        if not skip:
            file.seek(0)
        simple = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        simple &= not isinstance(raw, gzip.GzipFile) and ending in ("\n", "\r\n")
        if simple and not any('"' in line for line in top[:-1]):
            # Spaces are trimmed later, so they matter here only before a quote.
            options = {"skiprows": skip, "encoding": encoding, "compression": None}
            spaced = _spaced_quote(path, sum(map(len, top)))
            yield path.resolve(), options | {"skipinitialspace": spaced}
        else:
            yield file, {"skipinitialspace": True}


def _parse(path: Path, encoding: str, skip: int, separator: str, **options: Any) -> pd.DataFrame:
    """The rows after the first ``skip`` lines, indexed by their number from 1."""
    with (
        _body(path, encoding, skip) as (source, source_options),
        ignoring_warnings(pd.errors.DtypeWarning),
    ):
        options |= source_options | {"sep": r"\s+" if separator == " " else separator}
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


def _refuse_empty_fields(path: Path, encoding: str, skip: int, width: int) -> None:
    """Refuse an empty field in a file separated by spaces: the fields after it would shift."""
    with _open(path) as raw, io.TextIOWrapper(raw, encoding, newline=None) as file:
        for row, line in enumerate(file, 1):
            if (
                row > skip
                and "  " in line.strip()
                and line.count(" ") + 1 == width > len(line.split())
            ):
                raise DataError(
                    f"Row {row} of {path.name} has an empty field between spaces. Write a missing "
                    "value as NA, or separate the fields by commas."
                )


def _read(
    path: Path,
    sample: str,
    encoding: str,
    guessed: bool,
    request: Request,
    decimal: str | None,
) -> tuple[pd.DataFrame, str | None]:
    """Read in one ``encoding``, which is a ``guessed`` one if UTF-8 has failed."""
    import pyarrow as pa

    if not sample.strip():
        raise DataError(f"{path.name} is empty. Check the file.")
    if "\0" in sample:
        raise DataError(
            f"{path.name} holds NUL characters, so it is not a table of text, and it is of no "
            "other kind that is known. Save it as CSV, Parquet, Stata or Excel."
        )
    lines = io.StringIO(sample.lstrip("\ufeff"), newline=None).readlines()
    if len(sample) > SAMPLE_BYTES / 8 and len(lines) > 2 and not lines[-1].endswith("\n"):
        lines.pop()  # the sample may end within a line
    hint = " The file is not UTF-8: name its encoding with encoding=..." * guessed
    separator, header, skip, rows = find_layout(path.name, lines, request, hint)
    label_columns = request.places(header, request.labels)
    if decimal is None:
        cells = {
            cell
            for row in rows
            for i, cell in enumerate(row)
            if i not in label_columns and ("," in cell or "." in cell)
        }
        marks = decimal_marks(tidy(pd.Series(list(cells), dtype=object))) if cells else set()
        decimal = marks.pop() if len(marks) == 1 else None
    # If the decimal mark is in doubt pandas is given none, and read_numbers decides later.
    doubtful = decimal == separator or (decimal is None and separator == ";")
    width = max(map(len, [header, *rows]))
    # Labels are read as text, unless they are plain whole numbers, which are much faster to read.
    integer_labels = [
        i
        for i in label_columns
        if all(
            WHOLE.fullmatch(row[i]) or SCIENTIFIC.fullmatch(row[i].strip())
            for row in rows
            if len(row) > i and row[i]
        )
    ]
    while True:
        frame = _parse(
            path,
            encoding,
            skip,
            separator,
            decimal="\x01" if doubtful else decimal or ".",
            names=range(width),
            dtype={i: pd.ArrowDtype(pa.string()) for i in label_columns if i not in integer_labels},
            na_values={i: [""] if i in label_columns else MISSING for i in range(width)},
        )
        if all(
            frame[i].dtype.kind in "if" and is_whole(frame[i].dropna().to_numpy())
            for i in integer_labels
        ):
            break
        integer_labels = []  # a later row is not a whole number, so read again as text
    if guessed and not all(
        str(label).isascii() for i in label_columns for label in frame[i].unique()
    ):
        warn(
            f"{path.name} is not UTF-8, so its text was read as Western European ({encoding}). If "
            "that is wrong, name its encoding with encoding=...",
            DataWarning,
        )
    if separator == " " and frame[len(header) - 1].hasnans:
        _refuse_empty_fields(path, encoding, skip, len(header))
    beyond = frame.iloc[:, len(header) :].notna().any(axis=1)
    if beyond.any():
        raise DataError(
            f"Row {beyond.idxmax()} of {path.name} has more fields than the header's "
            f"{len(header)}. Name every column, and quote values that hold a {separator!r}."
        )
    return frame.iloc[:, : len(header)].set_axis(header, axis=1), decimal
