"""A workbook to fill in, with the programme's rewards to pick from."""

from collections.abc import Sequence
from typing import Any, BinaryIO

from openpyxl import Workbook
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.datavalidation import DataValidation

from gateway.lib.workbooks import fill_cell
from gateway.tools.bulk.spreadsheet.tables import MAX_ROWS
from schemas.programmes import Reward

# The columns, each with the hint that shows while one of its cells is selected.
_COLUMNS = {
    "reference": "Required. Your own name for this award, used once, such as award-0042.",
    "reward": "Pick one. The Rewards sheet says what each is, and what it needs.",
    "quantity": "1 if left empty.",
    "customer_id": "Required. The person's id in your own system.",
    "customer_name": "Required.",
    "customer_email": "Where a voucher is sent.",
    "customer_phone": "With its country code, such as +44 20 7946 0000.",
    "country": "Required. A name or a code, such as GB.",
    "line1": "The address is needed only for what is posted.",
    "line2": None,
    "city": None,
    "region": None,
    "postcode": None,
    "message": None,
    "send_at": "The day on which to order it, such as 2027-03-01. Now if left empty.",
}
# Every other column is text, so that a postcode keeps its zeros and a phone number its +.
_TYPED = ("quantity", "send_at")
_REWARD_COLUMNS = ("reward", "name", "needs", "countries", "description")
_WIDTH = 22


def write_template(file: BinaryIO, rewards: Sequence[Reward]) -> None:
    """A programme with no named rewards gets a `variant` column instead."""
    book = Workbook()
    orders = book.worksheets[0]
    orders.title = "Orders"
    _head(orders, [name if rewards or name != "reward" else "variant" for name in _COLUMNS])
    for column, (name, hint) in enumerate(_COLUMNS.items(), 1):
        letter = get_column_letter(column)
        if name not in _TYPED:
            orders.column_dimensions[letter].number_format = "@"
        rule = DataValidation(allow_blank=True, showInputMessage=True, prompt=hint)
        if name == "reward" and rewards:
            rule.type, rule.formula1 = "list", f"Rewards!$A$2:$A${len(rewards) + 1}"
        elif name == "reward":
            rule.prompt = "A variant's id or SKU, from the catalogue."
        if hint:
            rule.add(f"{letter}2:{letter}{MAX_ROWS + 1}")
            orders.add_data_validation(rule)
    if rewards:
        _list_rewards(book.create_sheet("Rewards"), rewards)
    book.save(file)


def _list_rewards(sheet: Any, rewards: Sequence[Reward]) -> None:
    _head(sheet, _REWARD_COLUMNS)
    for row, reward in enumerate(rewards, 2):
        countries = ", ".join(reward.countries) or "anywhere"
        where = countries if reward.available else "not available now"
        values = (reward.id, reward.name, ", ".join(reward.requires), where, reward.description)
        for column, value in enumerate(values, 1):
            fill_cell(sheet.cell(row, column), value or None)


def _head(sheet: Any, headings: Sequence[str]) -> None:
    sheet.freeze_panes = "A2"
    for column, heading in enumerate(headings, 1):
        sheet.cell(1, column, heading).font = Font(bold=True)
        sheet.column_dimensions[get_column_letter(column)].width = _WIDTH
