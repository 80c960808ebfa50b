"""Finds the table in a file that a spreadsheet saved."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from schemas.encoding import decode_text

MAX_BYTES = 32 * 2**20
MAX_ROWS = 50_000
MAX_TITLE_ROWS = 50
# A row above the header with more cells than this is data, sorted there by mistake.
MAX_TITLE_CELLS = 4

_DELIMITERS = ",;\t|"
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\r\n"])"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)
# .xlsx, .ods and .numbers are zip files; .xls is a compound file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class UnreadableTable(Exception):
    """Says what is wrong with the file as a whole, and the fix."""


class Row(NamedTuple):
    # As the spreadsheet shows it.
    number: int
    cells: list[str]


@dataclass(frozen=True, slots=True)
class Spreadsheet:
    """Cells are trimmed, every row is as wide as the header, and no row is empty."""

    header: list[str]
    rows: list[Row]
    delimiter: str


def read_table(path: Path, *, heading: str, encoding: str | None = None) -> Spreadsheet:
    """The header is the first row that has `heading`. `encoding` is for a legacy code page."""
    text = _text_of(path, encoding)
    delimiters = _DELIMITERS
    if declared := _DECLARED_DELIMITER.match(text):
        text, delimiters = text[declared.end() :], declared[1]
    delimiter, header_at = _find_header(text, delimiters, heading)
    filled = (row for row in _rows(text, delimiter) if any(row.cells))
    rows = []
    for row in filled:
        if row.number >= header_at:
            rows.append(row)
        elif sum(map(bool, row.cells)) > MAX_TITLE_CELLS:
            raise UnreadableTable(
                f"row {row.number} looks like data, but is above the header in row {header_at}; "
                "move the header to the top"
            )
        if len(rows) > MAX_ROWS + 1:
            raise UnreadableTable(f"it has over {MAX_ROWS} rows; split it")
    width = max(len(row.cells) for row in rows)
    header, *body = (Row(number, cells + [""] * (width - len(cells))) for number, cells in rows)
    return Spreadsheet(header.cells, body, delimiter)


def spelling(heading: str) -> str:
    """A heading without its case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def column_letter(index: int) -> str:
    rest, last = divmod(index, 26)
    return (column_letter(rest - 1) if rest else "") + chr(ord("A") + last)


def _text_of(path: Path, encoding: str | None) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UnreadableTable(f"it cannot be read: {error.strerror}") from None
    if data.startswith(_WORKBOOKS):
        raise UnreadableTable("it is a workbook; save its sheet as CSV UTF-8, and give that file")
    if len(data) > MAX_BYTES:
        raise UnreadableTable(f"it is over {MAX_BYTES // 2**20} MB; split it")
    try:
        # Unicode comes first, so the same command still reads a file since re-saved as UTF-8.
        text = decode_text(data)
    except ValueError:
        try:
            text = decode_text(data, encoding)
        except ValueError as error:
            fix = "or name its code page with --encoding, such as cp1252 for Western Europe"
            raise UnreadableTable(f"{error}, {fix}") from None
    return text.rstrip("\x1a\x00")  # old Windows programs end a file with these


def _find_header(text: str, delimiters: str, heading: str) -> tuple[str, int]:
    found = []
    for delimiter in delimiters:
        top = islice(_rows(text, delimiter, strict=False), MAX_TITLE_ROWS + 1)
        try:
            for number, cells in top:
                if sum(map(bool, cells)) > 1 and heading in map(spelling, cells):
                    found.append((len(cells), delimiter, number))
                    break
        except UnreadableTable:
            continue
    if not found:
        raise UnreadableTable(
            f"no header was found; one of the first {MAX_TITLE_ROWS} rows must name the columns, "
            f"`{heading}` among them"
        )
    return max(found)[1:]


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    number = 0
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        for number, cells in enumerate(reader, start=1):
            trimmed = [cell.strip().strip("\ufeff\u200b").strip() for cell in cells]
            while trimmed and not trimmed[-1]:
                trimmed.pop()
            yield Row(number, trimmed)
    except csv.Error:
        raise UnreadableTable(
            f"row {number + 1} has a quotation mark that does not close at the end of its cell; "
            'write one inside a cell as ""'
        ) from None
