"""Finds the table in a file that a spreadsheet saved."""

import contextlib
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from gateway.tools.bulk.spreadsheet.delimited import rows_in, text_of
from gateway.tools.bulk.spreadsheet.formats import Format, format_of, refusing_damage, sheets_in
from gateway.tools.bulk.spreadsheet.sheets import MERGED, Sheet, SheetRow, UnreadableTable

MAX_BYTES = 32 * 2**20
MAX_ROWS = 50_000
MAX_COLUMNS = 500
MAX_TITLE_ROWS = 50
# A row above the header with more cells than this is data, sorted there by mistake.
MAX_TITLE_CELLS = 4


class NoHeader(UnreadableTable):
    def __init__(self, heading: str) -> None:
        super().__init__(
            f"no header was found; one of the first {MAX_TITLE_ROWS} rows must name the columns, "
            f"`{heading}` among them"
        )


class Row(NamedTuple):
    # The row's number, as the spreadsheet shows it.
    number: int
    cells: list[str]
    # Whether the row is hidden, by hand or by a filter.
    hidden: bool


@dataclass(frozen=True, slots=True)
class Spreadsheet:
    """A table read from a file.

    Cells are trimmed, every row is as wide as the header, and no row or column is empty.
    """

    header: list[str]
    # Each column's letter, as the spreadsheet shows it.
    letters: list[str]
    rows: list[Row]
    format: Format
    delimiter: str | None
    sheet: str | None


class _Found(NamedTuple):
    # From the header on.
    rows: list[SheetRow]
    delimiter: str | None = None
    sheet: str | None = None


def read_table(
    path: Path,
    *,
    heading: str,
    synonyms: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Spreadsheet:
    """The header is the fullest row near the top that has `heading`, or one of its `synonyms`.

    `encoding` is for a legacy code page. Without `sheet`, only one visible sheet may have a header.
    """
    data, headings = _bytes_of(path), {heading, *map(spelling, synonyms)}
    if (format := format_of(data)) is not Format.CSV:
        with refusing_damage():
            found = _in_workbook(sheets_in(data, format), headings, sheet)
    else:
        found = _in_text(*text_of(data, encoding), headings)
    if found is None:
        raise NoHeader(heading)
    columns = sorted({at for row in found.rows for at in row.cells})
    header, *body = (
        Row(row.number, [row.cells.get(at, "") for at in columns], row.hidden) for row in found.rows
    )
    letters = list(map(_column_letter, columns))
    return Spreadsheet(header.cells, letters, body, format, found.delimiter, found.sheet)


def spelling(heading: str) -> str:
    """A heading without its case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def _bytes_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UnreadableTable(f"it cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise UnreadableTable(f"it is over {MAX_BYTES // 2**20} MB; split it")
    return data


def _in_text(text: str, delimiters: str, headings: set[str]) -> _Found | None:
    candidates = []
    for delimiter in delimiters:
        top: list[SheetRow] = []
        # Raised again later, if this delimiter is chosen.
        with contextlib.suppress(UnreadableTable):
            top.extend(_top(rows_in(text, delimiter, strict=False)))
        if header := _header_among(top, headings):
            candidates.append((len(header.cells), delimiter, header.number))
    if not candidates:
        return None
    _, delimiter, header_at = max(candidates)
    return _Found(_from_header(rows_in(text, delimiter), header_at), delimiter=delimiter)


def _in_workbook(sheets: Iterable[Sheet], headings: set[str], wanted: str | None) -> _Found | None:
    found, names = None, []
    for name, hidden, rows in sheets:
        names.append(name)
        if hidden if wanted is None else not _is_named(name, wanted):
            continue
        top = list(_top(rows))
        if header := _header_among(top, headings):
            if found:
                raise UnreadableTable(
                    f"sheets {found.sheet!r} and {name!r} both have a list; name one with --sheet"
                )
            found = _Found(_from_header(chain(top, rows), header.number), sheet=name)
    if wanted is not None and not any(_is_named(name, wanted) for name in names):
        raise UnreadableTable(f"it has no sheet {wanted!r}, only {', '.join(map(repr, names))}")
    return found


def _is_named(name: str, wanted: str) -> bool:
    return name.strip().casefold() == wanted.strip().casefold()


def _top(rows: Iterator[SheetRow]) -> Iterator[SheetRow]:
    return islice(rows, MAX_TITLE_ROWS + 1)


def _header_among(rows: Iterable[SheetRow], headings: set[str]) -> SheetRow | None:
    candidates = (
        row
        for row in rows
        if len(row.cells) > 1 and not headings.isdisjoint(map(spelling, row.cells.values()))
    )
    return max(candidates, key=lambda row: len(row.cells), default=None)


def _from_header(rows: Iterable[SheetRow], header_at: int) -> list[SheetRow]:
    kept: list[SheetRow] = []
    columns: set[int] = set()
    # By column: the last row that a merged cell covers.
    merged_until: dict[int, int] = {}
    for row in rows:
        if row.number < header_at:
            if len(row.cells) > MAX_TITLE_CELLS:
                raise UnreadableTable(
                    f"row {row.number} looks like data, but is above the header in row "
                    f"{header_at}; move the header to the top"
                )
            continue
        merges = {at: last for at, last in row.merges if at in row.cells}
        row.cells.update((at, MERGED) for at, last in merged_until.items() if last >= row.number)
        merged_until |= merges
        columns.update(row.cells)
        kept.append(row)
        if len(kept) > MAX_ROWS + 1:
            raise UnreadableTable(f"it has over {MAX_ROWS} rows; split it")
        if len(columns) > MAX_COLUMNS:
            raise UnreadableTable(f"it has over {MAX_COLUMNS} columns; delete those not needed")
    return kept


def _column_letter(index: int) -> str:
    rest, last = divmod(index, 26)
    return (_column_letter(rest - 1) if rest else "") + chr(ord("A") + last)
