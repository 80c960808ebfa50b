"""CSV that a spreadsheet opens as it was meant."""

import csv
import io
from collections.abc import Iterable

import msgspec

from gateway.lib.csv_cells import safe_cell

_encode = msgspec.json.Encoder().encode


def csv_file(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    # Without the byte-order mark, Excel reads UTF-8 in a legacy code page.
    return "\ufeff".encode() + csv_lines([header]) + csv_lines(rows)


def csv_lines(rows: Iterable[Iterable[object]]) -> bytes:
    """Text is never a formula. Anything else is written as the API writes it."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> str:
    if isinstance(value, str):
        return safe_cell(value)
    return "" if value is None else _encode(value).decode().strip('"')
