"""From a table's rows to order requests."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, time, tzinfo

from gateway.tools.bulk.columns import FIELDS, METADATA, OPTIONS, Columns
from gateway.tools.bulk.entries import BatchEntry, Body, RowOutcome
from gateway.tools.bulk.keys import reference_identity
from gateway.tools.bulk.spreadsheet.corrupted_cells import damage_in, survives_saving
from gateway.tools.bulk.spreadsheet.dates import read_date
from gateway.tools.bulk.spreadsheet.numbers import read_amount, read_number
from gateway.tools.bulk.spreadsheet.sheets import UNCALCULATED, TypedCell
from gateway.tools.bulk.spreadsheet.tables import Row, spelling
from schemas.reading import Fault, Invalid, read
from schemas.requests import OrderRequest

# When an order with a bare date is sent. Changing it would make a conflict of every such row.
MORNING = time(9)

_ADDRESS = "recipient.address."
_NAME_PARTS = (FIELDS["first_name"], FIELDS["last_name"])
_ITEM = (FIELDS["reward"], FIELDS["variant"])
_COUNTS = (FIELDS["quantity"], FIELDS["points"], FIELDS["recipient_age"])
_AMOUNTS = {
    FIELDS["value"]: FIELDS["currency"],
    FIELDS["max_total"]: FIELDS["max_total_currency"],
}
_PROSE = (FIELDS["message"], FIELDS["reward"], OPTIONS, METADATA)
_SUM = re.compile(r"([A-Z]{3})?[\W\d]+([A-Z]{3})?")
_TOTAL_LABEL = re.compile(r"(grand|sub)?totals?|sum|summe|gesamt|totaal|totale|合計")
# Leading zeros are no part of a reference's key, so losing them buys nothing again.
_LEADING_ZEROS = re.compile(r"^0+(?=[0-9]+$)")
# The apostrophe with which an export keeps a cell from being taken for a formula.
_TEXT_MARK = re.compile(r"^'(?=[=+@-])")
# The two ways in which an export keeps a number's leading zeros: ="02138" and '02138.
_KEPT_AS_TEXT = re.compile(r"""="([^"]*)"|'([0-9][0-9 -]*)""")


@dataclass(frozen=True, slots=True)
class Conventions:
    """What the file does not say about its numbers and dates."""

    decimal_mark: str | None
    date_order: str | None
    zone: tzinfo


def is_total(row: Row, columns: Columns) -> bool:
    """Whether a row says Total, has nothing else but sums, and so cannot be an order."""
    words = [c for c in row.cells if c and c is not UNCALCULATED and not _SUM.fullmatch(c)]
    is_labelled = len(words) == 1 and bool(_TOTAL_LABEL.fullmatch(spelling(words[0])))
    return is_labelled and _cells(row, columns).keys().isdisjoint(_ITEM)


def read_entries(
    rows: Iterable[Row], columns: Columns, conventions: Conventions
) -> list[BatchEntry]:
    entries = [_entry(row.number, _cells(row, columns), conventions) for row in rows]
    first_rows: dict[str, int] = {}
    for entry in entries:
        first = first_rows.setdefault(reference_identity(entry.reference), entry.row)
        if entry.reference and first != entry.row:
            message = f"is also in row {first}; give each row its own"
            entry.reject(RowOutcome.INVALID, Fault("reference", message))
            entry.literal_body = None
    return entries


def _cells(row: Row, columns: Columns) -> dict[str, str]:
    return {field: row.cells[at] for field, at in columns.positions.items() if row.cells[at]}


def _entry(number: int, written: dict[str, str], conventions: Conventions) -> BatchEntry:
    cells = {field: kept for field, cell in written.items() if (kept := _unwrapped(cell))}
    entry = BatchEntry(number, str(cells.get("reference", "")))
    if cells.keys().isdisjoint(_ITEM):
        message = "names no reward or variant; fill one in, or remove a total or a note"
        entry.reject(RowOutcome.INVALID, Fault("", message))
        return entry
    faults = [] if entry.reference else [Fault("reference", "is required")]
    values: dict[str, object] = {}
    for field in sorted(cells, key=_AMOUNTS.__contains__):  # an amount settles its currency
        try:
            values |= _values(field, cells, conventions)
        except ValueError as error:
            faults.append(Fault(field, str(error)))
    entry.body = _body(values)
    # Earlier releases read only CSV, whose cells are plain text, and read numbers as now.
    if entry.reference and all(type(cell) is str for cell in written.values()):
        literal = {field: _TEXT_MARK.sub("", cell) for field, cell in written.items()}
        numbers = {field: values[field] for field in (*_COUNTS, *_AMOUNTS) if field in values}
        entry.literal_body = _body(literal | numbers)
    try:
        read(entry.body, OrderRequest)
    except Invalid as invalid:
        named = {fault.field for fault in faults}
        named.update(_AMOUNTS[field] for field in named & _AMOUNTS.keys())
        faults += [fault for fault in invalid.faults if fault.field not in named]
    if faults:
        entry.reject(RowOutcome.INVALID, *faults)
    return entry


def _unwrapped(cell: str) -> str:
    kept = _KEPT_AS_TEXT.fullmatch(cell)
    return (kept[1] or kept[2] or "").strip() if kept else cell


def _values(field: str, cells: dict[str, str], conventions: Conventions) -> dict[str, object]:
    """What a cell gives: its field's value and, for an amount, its currency."""
    cell = cells[field]
    if damage := damage_in(cell, prose=field.startswith(_PROSE)):
        raise ValueError(damage)
    if field.startswith(METADATA):  # first, since a metadata key may end like any other field
        return {field: _TEXT_MARK.sub("", str(cell))}
    if field == "send_at":
        return {field: _send_at(cell, conventions)}
    if isinstance(cell, TypedCell) and isinstance(cell.value, date):
        raise ValueError(f"has become the date {cell}; format the column as text and retype it")
    if currency_field := _AMOUNTS.get(field):
        amount, currency = read_amount(
            cell, cells.get(currency_field, ""), conventions.decimal_mark
        )
        return {field: amount} | ({currency_field: currency} if currency else {})
    if field in _COUNTS:
        return {field: read_number(cell, conventions.decimal_mark)}
    if field == "reference" and not survives_saving(_LEADING_ZEROS.sub("", cell)):
        # A reference that changed between two runs would get a new key, and be bought again.
        raise ValueError(
            f"a spreadsheet may save {cell[:40]!r} differently, as a number, date or formula; "
            "start it with a word that is not a month, as in award-0042"
        )
    if field.endswith(".phone") and re.fullmatch(r"[1-9][0-9]*", cell):
        raise ValueError("may have lost its + or 0; write it with spaces, as +44 20 7946 0000")
    return {field: _TEXT_MARK.sub("", str(cell))}


def _send_at(cell: str, conventions: Conventions) -> datetime:
    written = read_date(cell, conventions.date_order)
    if not 1970 < written.year < 3000:
        raise ValueError(f"has the year {written.year}; write the whole date, as 2027-03-01")
    moment = written if isinstance(written, datetime) else datetime.combine(written, MORNING)
    zone = conventions.zone
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def _body(values: dict[str, object]) -> Body:
    values = dict(values)
    if parts := [str(values.pop(field)) for field in _NAME_PARTS if field in values]:
        values[FIELDS["customer_name"]] = " ".join(parts)
    if [field for field in values if field.startswith(_ADDRESS)] == [FIELDS["country"]]:
        values["recipient.country"] = values.pop(FIELDS["country"])
    body: Body = {}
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
