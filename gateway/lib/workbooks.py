"""Writing a table as an Excel workbook. openpyxl is slow to import, so only a write loads it."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import chain, islice
from typing import Any, BinaryIO

# Excel's limit, less the header. A longer table goes on in another sheet.
ROWS_PER_SHEET = 1_048_575

_ROWS_MEASURED, _WIDEST = 200, 50
# What XML cannot contain, and an underscore that would be read as the start of an escape.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_workbook(
    file: BinaryIO, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Numbers, dates and booleans keep their type, times are UTC, and text is never a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book, remaining = Workbook(write_only=True), iter(rows)
    first = list(islice(remaining, _ROWS_MEASURED))
    widths = [max(len(str(value)) for value in each) for each in zip(header, *first, strict=True)]

    def new_sheet() -> Any:
        number = len(book.sheetnames) + 1
        sheet = book.create_sheet(title if number == 1 else f"{title} {number}")
        sheet.freeze_panes = "A2"
        for column, width in enumerate(widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = min(width + 4, _WIDEST)
        headings = [fill_cell(WriteOnlyCell(sheet), name) for name in header]
        for cell in headings:
            cell.font = Font(bold=True)
        sheet.append(headings)
        return sheet

    sheet = new_sheet()
    try:
        for written, row in enumerate(chain(first, remaining)):
            if written and not written % ROWS_PER_SHEET:
                sheet = new_sheet()
            sheet.append([fill_cell(WriteOnlyCell(sheet), value) for value in row])
    finally:
        book.save(file)  # also after a failure: nothing else removes its temporary files


def fill_cell(cell: Any, value: object) -> Any:
    match value:
        case str():
            cell.value = _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
            # openpyxl has taken "=1" for a formula, and "#N/A" for an error.
            cell.data_type, cell.number_format = "s", "@"
        case Decimal():
            places = "0" * -int(value.as_tuple().exponent)
            cell.value, cell.number_format = value, f"#,##0.{places}".rstrip(".")
        case datetime():
            cell.value = value.astimezone(UTC).replace(tzinfo=None)
        case date() | int() | None:
            cell.value = value
        case _:
            raise TypeError(f"A workbook has no cell for a {type(value).__name__}.")
    return cell
