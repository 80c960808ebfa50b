"""The codes of a batch's orders, as a table for whoever will hand them out."""

from collections.abc import Iterator, Sequence
from typing import BinaryIO

from gateway.lib.csv_files import csv_file
from gateway.lib.workbooks import write_workbook
from gateway.tools.bulk.spreadsheet.ods_writer import write_ods
from schemas.codes import IssuedCode, IssuedStatus
from schemas.handover import HandoverBy, HandoverStatus
from schemas.lifecycle import CodesState, Status
from schemas.orders import Item, Order

HEADER = [
    "reference",
    "recipient_name",
    "recipient_email",
    "reward",
    "type",
    "label",
    "code",
    "valid_from",
    "expires_at",
    "note",
    "order_id",
]
SUFFIXES = (".xlsx", ".ods", ".csv")


def may_have_codes(order: Order) -> bool:
    return any(item.codes in (CodesState.READY, CodesState.PENDING) for item in order.items)


def awaits_codes(order: Order) -> bool:
    return any(map(_awaits_code, order.items))


def rows_of(order: Order, codes: Sequence[IssuedCode]) -> Iterator[list[object]]:
    """A row for each valid code, PIN or link. An item with none has a row that says why."""
    recipient = order.recipient
    for item in order.items:
        about = [order.reference, recipient.name, recipient.email, item.name]
        valid = [c for c in codes if c.item_id == item.id and c.status is IssuedStatus.VALID]
        for code in valid:
            dates = (at and at.isoformat() for at in (code.valid_from, code.expires_at))
            yield [*about, code.type, code.label, code.value, *dates, _note(item), order.id]
        if not valid:
            yield [*about, None, None, None, None, None, _why_none(item), order.id]


def write_codes(file: BinaryIO, suffix: str, rows: Sequence[Sequence[object]]) -> None:
    if suffix == ".csv":
        file.write(csv_file(HEADER, rows))
    else:
        (write_workbook if suffix == ".xlsx" else write_ods)(file, "Codes", HEADER, rows)


def _awaits_code(item: Item) -> bool:
    """A reward that no provider has yet may still move to a route that returns a code."""
    is_unplaced = item.status in (Status.HELD, Status.QUEUED, Status.UNCONFIRMED)
    return item.codes is CodesState.PENDING or bool(item.reward and is_unplaced)


def _note(item: Item) -> str | None:
    handover = item.handover
    if item.codes is CodesState.PENDING:
        return "more may come"
    if handover and handover.status is HandoverStatus.FAILED:
        return "its e-mail failed"
    if handover and handover.by is not HandoverBy.PLATFORM:
        return f"the {handover.by} sends it too"
    return None


def _why_none(item: Item) -> str:
    if _awaits_code(item):
        return f"no code yet: {item.status}"
    if item.codes is CodesState.READY or item.status.costs_nothing:
        return f"no valid code: {item.status}"
    return "the provider sends it"
