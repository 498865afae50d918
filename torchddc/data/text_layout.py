"""From the first lines of delimited text: its separator, its header and its first record."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from torchddc.data.request import HEADER_ROWS, Request, Top, is_number
from torchddc.errors import DataError

SEPARATORS = (",", ";", "\t", "|", " ")
SAMPLE_ROWS = 300
_COMMENT = re.compile(r"\s*[#%]+ *")


class Layout(NamedTuple):
    """``header`` names each field, ``skip`` lines precede the records, ``rows`` are the first."""

    separator: str
    header: list[str]
    skip: int
    rows: list[list[str]]


def _split(separator: str, lines: Sequence[str]) -> list[list[str]]:
    """Split each line by itself, so that a stray quote in a title cannot swallow the header."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    readers = (
        csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=separator != "\t")
        for line in lines
    )
    return [next(reader, []) for reader in readers]


def _width(rows: Sequence[Sequence[str]]) -> int:
    return max(map(len, rows), default=0)


def _evidence(separator: str, records: Sequence[Sequence[str]]) -> tuple[bool, int]:
    """A separator's score where no header can tell: whether it splits most rows, then its rank."""
    filled = [row for row in records if any(row)]
    splits = 2 * sum(len(row) > 1 for row in filled) > len(filled)
    if separator != " ":
        return splits, 1 if separator == "," else 3  # beside ; or a tab, a comma is a decimal mark
    # Spaces lose to commas unless each comma could be a decimal mark.
    plain = all(
        is_number(c) and c.count(",") == 1 and c[-1] != ","
        for row in filled
        for c in row
        if "," in c
    )
    return splits, 2 * plain


def _best(lines: Sequence[str], request: Request) -> tuple[str, list[list[str]], Top]:
    """The separator that finds the most requested columns, its rows, and the table's start."""
    tried = {separator: _split(separator, lines) for separator in SEPARATORS}
    tops = {separator: request.find_top(rows) for separator, rows in tried.items()}

    def merit(separator: str) -> tuple[int, bool, int]:
        top, rows = tops[separator], tried[separator]
        if request.by_position and not top.lacking:
            return 0, *_evidence(separator, rows[top.first :])
        if top.lacking:
            return -top.lacking, _width(rows) > 1 and separator != " ", _width(rows)
        return 0, separator != " ", _width(rows)

    separator = max(SEPARATORS, key=merit)
    return separator, tried[separator], tops[separator]


def _has_row_names(
    header: Sequence[str], rows: list[list[str]], quoted: bool, separator: str
) -> bool:
    """Whether R's write.table put a row's number, with no name in the header, before each row."""
    rows = [row for row in rows if any(row)]
    if any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    if not all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", name) for name in names):
        return False
    if quoted:
        return len(set(names)) == len(names)
    return separator != "," and names == [str(i + 1) for i in range(len(names))]


def find_layout(file: str, lines: Sequence[str], request: Request, hint: str) -> Layout:
    """The layout of a file that starts with these lines. ``hint`` ends an error's message."""
    head = lines[:HEADER_ROWS]
    separator, rows, top = _best(head, request)
    if top.lacking and any(map(_COMMENT.match, head)):
        uncommented = _best([_uncommented(line) for line in head], request)
        separator, rows, top = (
            uncommented if uncommented[2].lacking <= top.lacking else (separator, rows, top)
        )
    request.confirm(file, rows, top, hint)
    body = lines[top.first : top.first + SAMPLE_ROWS]
    records = _split(separator, body)
    if top.header is None:
        return Layout(separator, [str(i) for i in range(_width(records))], top.first, records)
    header, line = rows[top.header], lines[top.header]
    if _COMMENT.match(line) and not request.by_position:
        # numpy.savetxt writes its header as a comment, whatever the separator of the records.
        if _width(records) == 1 or separator == " ":
            separator = max(SEPARATORS, key=lambda other: _evidence(other, _split(other, body)))
            records = _split(separator, body)
        if not header[0].strip("#% ") and _width(records) < len(header):
            header = header[1:]
    quoted = all(text.startswith('"') for text in [line, *body] if text.strip())
    if _has_row_names(header, records, quoted, separator):
        header = ["", *header]
    elif request.by_position and (len(header) != _width(records) or _COMMENT.match(line)):
        header = [str(i) for i in range(_width(records))]  # that line names no fields
    elif separator == " " and 0 < _width(records) < len(header):
        raise DataError(
            f"The header of {file} has {len(header)} words, and its rows have {_width(records)} "
            "fields. Quote names that hold a space, and write a missing value as NA."
        )
    return Layout(separator, [cell.strip() for cell in header], top.first, records)


def _uncommented(line: str) -> str:
    found = _COMMENT.match(line)
    return line[found.end() :] if found else line
