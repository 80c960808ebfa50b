"""From a table's rows to order requests."""

import re
from typing import Any

from gateway.tools.bulk.columns import FIELDS, METADATA, OPTIONS, Columns
from gateway.tools.bulk.entries import BatchEntry, RowOutcome
from gateway.tools.bulk.keys import identity
from gateway.tools.bulk.spreadsheet.damage import damage_in, survives_saving
from gateway.tools.bulk.spreadsheet.numbers import read_amount, read_number
from gateway.tools.bulk.spreadsheet.tables import Row, Spreadsheet
from schemas.reading import Fault, Invalid, read
from schemas.requests import OrderRequest

_ADDRESS = "recipient.address."
# The apostrophe with which an export keeps a cell from being taken for a formula.
_TEXT_MARK = re.compile(r"^'(?=[=+@-])")


def read_entries(
    table: Spreadsheet, columns: Columns, decimal_mark: str | None
) -> list[BatchEntry]:
    entries = [_entry(row, columns, decimal_mark) for row in table.rows]
    first_rows: dict[str, int] = {}
    for entry in entries:
        first = first_rows.setdefault(identity(entry.reference), entry.row)
        if entry.reference and first != entry.row:
            message = f"is also in row {first}; give each row its own"
            entry.reject(RowOutcome.INVALID, Fault("reference", message))
    return entries


def _entry(row: Row, columns: Columns, decimal_mark: str | None) -> BatchEntry:
    cells = {field: row.cells[at] for field, at in columns.positions.items() if row.cells[at]}
    entry = BatchEntry(row.number, cells.get("reference", ""))
    if not cells.keys() & {FIELDS["reward"], FIELDS["variant"]}:
        message = "names no reward or variant; fill one in, or remove a total or a note"
        entry.reject(RowOutcome.INVALID, Fault("", message))
        return entry
    faults = [] if entry.reference else [Fault("reference", "is required")]
    values = {}
    for field in cells:
        try:
            values[field] = _value(field, cells, decimal_mark)
        except ValueError as error:
            faults.append(Fault(field, str(error)))
    try:
        entry.request = read(_body(values), OrderRequest)
    except Invalid as invalid:
        named = {fault.field for fault in faults}
        faults += [fault for fault in invalid.faults if fault.field not in named]
    if faults:
        entry.reject(RowOutcome.INVALID, *faults)
    return entry


def _value(field: str, cells: dict[str, str], decimal_mark: str | None) -> object:
    cell = cells[field]
    if damage := damage_in(cell):
        raise ValueError(damage)
    if field == "reference":
        return _reference(cell)
    if field.startswith(METADATA):  # its key may look like any other field's
        return _TEXT_MARK.sub("", cell)
    if field.endswith(".amount"):
        currency = cells.get(field.replace(".amount", ".currency"), "")
        return read_amount(cell, currency, decimal_mark)
    if field in (FIELDS["quantity"], FIELDS["points"], FIELDS["recipient_age"]):
        return read_number(cell, decimal_mark)
    if field.endswith(".phone") and re.fullmatch(r"[1-9][0-9]*", cell):
        raise ValueError("may have lost its + or 0; write it with spaces, as +44 20 7946 0000")
    return _TEXT_MARK.sub("", cell)


def _reference(cell: str) -> str:
    """One that changed between two runs would get a new key, and be bought again."""
    if "?" in cell:
        raise ValueError("has a ?, which is how a code page saves a letter it lacks; use CSV UTF-8")
    if not survives_saving(cell):
        raise ValueError(
            f"a spreadsheet may save {cell[:40]!r} differently, as a number, date or formula; "
            "start it with a word that is not a month, as in award-0042"
        )
    return cell


def _body(values: dict[str, object]) -> dict[str, Any]:
    if [field for field in values if field.startswith(_ADDRESS)] == [FIELDS["country"]]:
        values["recipient.country"] = values.pop(FIELDS["country"])
    body: dict[str, Any] = {}
    for field, value in values.items():
        # The name of an option, or a key of metadata, may hold a dot.
        dots = (prefix.count(".") for prefix in (OPTIONS, METADATA) if field.startswith(prefix))
        *parents, name = field.split(".", next(dots, -1))
        target = body
        for parent in parents:
            target = target.setdefault(parent, {})
        target[name] = value
    body["items"] = [body.pop("items[0]", {})]
    return body
