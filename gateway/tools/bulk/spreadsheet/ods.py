"""The sheets of an .ods workbook, read a row at a time.

The libraries for it either load the whole document, or leave out what an order depends on.
python-calamine gives 42 for a cell that shows 00042, nothing for a formula error or a merged cell,
and no sign that a row is hidden.
"""

from collections.abc import Collection, Iterator
from datetime import date, datetime
from decimal import Decimal
from typing import IO
from xml.etree.ElementTree import Element, iterparse

from gateway.tools.bulk.spreadsheet.sheets import (
    LAST_COLUMN,
    TIME_OF_DAY,
    UNCALCULATED,
    Sheet,
    SheetRow,
    TypedCell,
    error_cell,
    number_cell,
    struck_cell,
    trimmed,
)

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_SPACING = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_DEFAULT_STYLE = f"{_TABLE}default-cell-style-name"
_LINE_THROUGH = (f"{_STYLE}text-line-through-style", f"{_STYLE}text-line-through-type")
_MOST_SPACES = 100


def sheets_in(content: IO[bytes]) -> Iterator[Sheet]:
    events, hiding_styles, striking_styles = iterparse(content, ("start", "end")), set(), set()
    for event, element in events:
        if (event, element.tag) == ("end", f"{_STYLE}style"):
            if any(each.get(f"{_TABLE}display") == "false" for each in element):
                hiding_styles.add(element.attrib[f"{_STYLE}name"])
            if any(each.get(name, "none") != "none" for each in element for name in _LINE_THROUGH):
                striking_styles.add(element.attrib[f"{_STYLE}name"])
        elif (event, element.tag) == ("start", f"{_TABLE}table"):
            hidden = element.get(f"{_TABLE}style-name") in hiding_styles
            rows = _rows(events, element, striking_styles)
            yield Sheet(element.get(f"{_TABLE}name", ""), hidden, rows)
        elif (event, element.tag) == ("end", f"{_TABLE}table-row"):
            element.clear()  # of a sheet that was not read to its end


def _rows(
    events: Iterator[tuple[str, Element]], table: Element, striking_styles: set[str]
) -> Iterator[SheetRow]:
    number = 1
    column_styles: list[str | None] = []
    for event, element in events:
        if element is table:
            return
        if (event, element.tag) == ("end", f"{_TABLE}table-column"):
            count = min(
                _count(element, "number-columns-repeated"), LAST_COLUMN - len(column_styles)
            )
            column_styles += [element.get(_DEFAULT_STYLE)] * count
        elif (event, element.tag) == ("end", f"{_TABLE}table-row"):
            repeats = _count(element, "number-rows-repeated")
            hidden = element.get(f"{_TABLE}visibility", "visible") != "visible"
            cells, spans = _cells(element)
            if striking_styles:
                for column, styles in _styles(element, cells, column_styles):
                    if not striking_styles.isdisjoint(styles):
                        cells[column] = struck_cell(cells[column])
            element.clear()
            for each in range(number, number + repeats) if cells else ():
                merges = tuple((column, each + span - 1) for column, span in spans)
                yield SheetRow(each, dict(cells), hidden, merges)
            number += repeats


def _cells(row: Element) -> tuple[dict[int, str], list[tuple[int, int]]]:
    """A row's cells by column, and the column and height of each that is merged downwards."""
    cells: dict[int, str] = {}
    spans, column = [], 0
    for cell in row:
        end = column + _count(cell, "number-columns-repeated")
        if cell.tag == f"{_TABLE}table-cell" and (text := _text(cell)):
            if end > LAST_COLUMN:
                raise ValueError("a row is too wide")
            cells |= dict.fromkeys(range(column, end), text)
            if (span := _count(cell, "number-rows-spanned")) > 1:
                spans.append((column, span))
        column = end
    return cells, spans


def _styles(
    row: Element, filled: Collection[int], column_styles: list[str | None]
) -> Iterator[tuple[int, list[str | None]]]:
    """For each filled column, the style of its cell and those of the parts of its text."""
    start = 0
    for cell in row:
        end = start + _count(cell, "number-columns-repeated")
        if start in filled:
            own = cell.get(f"{_TABLE}style-name") or row.get(_DEFAULT_STYLE)
            parts = [x.get(f"{_TEXT}style-name") for x in cell.iterfind(f"{_TEXT}p//{_TEXT}span")]
            for column in range(start, end):
                yield column, [*([own] if own else column_styles[column : column + 1]), *parts]
        start = end


def _text(cell: Element) -> str:
    paragraphs = cell.findall(f"{_TEXT}p")  # direct children only: a comment's text is deeper
    shown, kind = trimmed("\n".join(map(_written, paragraphs))), cell.get(f"{_OFFICE}value-type")
    if cell.get(f"{_CALC}value-type") == "error":
        return error_cell(shown)
    match kind:
        case "float" | "currency" | "percentage":
            number = Decimal(cell.attrib[f"{_OFFICE}value"])
            # An unformatted number of many digits shows as 1.23457E+11.
            return number_cell(shown if shown and "E+" not in shown else f"{number:f}", number)
        case "date":
            moment = datetime.fromisoformat(written := cell.attrib[f"{_OFFICE}date-value"])
            has_time = ":" in shown if shown else "T" in written
            value: date = moment if has_time else moment.date()
            return TypedCell(str(value), value)
        case "time":
            return TIME_OF_DAY
        case "boolean":
            return cell.attrib[f"{_OFFICE}boolean-value"].upper()
        case None if f"{_TABLE}formula" in cell.attrib and not paragraphs:
            return UNCALCULATED
    return shown or trimmed(cell.get(f"{_OFFICE}string-value", ""))


def _written(element: Element) -> str:
    if spacing := _SPACING.get(element.tag):
        return spacing * min(int(element.get(f"{_TEXT}c", 1)), _MOST_SPACES)
    return (element.text or "") + "".join(_written(each) + (each.tail or "") for each in element)


def _count(element: Element, attribute: str) -> int:
    return max(1, int(element.get(_TABLE + attribute, 1)))
