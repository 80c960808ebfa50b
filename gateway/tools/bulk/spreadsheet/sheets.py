"""What each format's reader gives: sheets of rows, which hold only the cells that are filled."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import NamedTuple, Self

# The most that any spreadsheet program has.
LAST_ROW, LAST_COLUMN = 2**24, 2**14
# A spreadsheet keeps this many digits of a number, and turns the rest into zeros.
DIGITS_KEPT = 15


class UnreadableTable(Exception):
    """A file cannot be read as a table. The message says what is wrong, and the fix."""


class TypedCell(str):
    """A workbook's number or date. As text it is what the cell shows, as a CSV file has it."""

    value: Decimal | date

    def __new__(cls, shown: str, value: Decimal | date) -> Self:
        cell = super().__new__(cls, shown)
        cell.value = value
        return cell


class FaultyCell(str):
    """A workbook's cell that has no value to trust. It matters only if its column is read."""

    fault: str

    def __new__(cls, shown: str, fault: str) -> Self:
        cell = super().__new__(cls, shown)
        cell.fault = fault
        return cell


UNCALCULATED = FaultyCell(
    "(formula)", "is a formula with no saved result; open the workbook, recalculate and save it"
)
MERGED = FaultyCell("(merged)", "is merged with the cell above; unmerge them and fill in each row")
TIME_OF_DAY = FaultyCell("(time)", "is a time with no date; format the cell as text and retype it")


class SheetRow(NamedTuple):
    number: int
    # By column, counted from 0.
    cells: dict[int, str]
    hidden: bool = False
    # For a cell that is merged downwards: its column, and the last row that it covers.
    merges: tuple[tuple[int, int], ...] = ()


class Sheet(NamedTuple):
    """One sheet's rows, none of them empty.

    They can be read only until the next sheet is asked for.
    """

    name: str
    hidden: bool
    rows: Iterator[SheetRow]


def trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").strip()


def number_cell(shown: str, value: Decimal) -> str:
    if value.adjusted() >= DIGITS_KEPT:
        fix = "format the column as text and retype it"
        return FaultyCell(shown, f"is a number too long for a spreadsheet to keep whole; {fix}")
    return TypedCell(shown, value)


def struck_cell(shown: str) -> str:
    """Marks a struck-out cell as faulty, since it could mean withdrawn or done.

    Empty stays empty.
    """
    fix = "delete what is not to be ordered, or remove the line through it"
    return shown and FaultyCell(shown, f"is struck out; {fix}")


def error_cell(shown: str) -> str:
    return FaultyCell(shown or "(error)", f"holds the formula error {shown[:20]}")
