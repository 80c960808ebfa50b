"""Erasing, exporting and importing orders."""

from datetime import datetime
from typing import Literal

import msgspec

from schemas.reading import Fault, Invalid
from schemas.text import Label

# The last line of an export that was asked for with `end_mark`.
END_MARK = b"# end of export\n"

Obstacle = Literal["not_placed", "being_looked_for", "operation_unresolved"]


class EraseRequest(msgspec.Struct, frozen=True, kw_only=True):
    """Whose personal details to erase.

    `customer` is the `customer.id` of the orders. Each programme has ids of its own.
    """

    programme: Label
    customer: Label


class SkippedOrder(msgspec.Struct, frozen=True):
    """An order that still needs its details. Erase again once it has moved on."""

    order_id: str
    reason: Obstacle


class Erasure(msgspec.Struct):
    """The result of an erasure.

    `erased` has the ids of the orders, and of the suppliers' sales, that this call erased.
    """

    erased: list[str] = []
    skipped: list[SkippedOrder] = []


class ExportQuery(msgspec.Struct, frozen=True, kw_only=True):
    """Orders made at or after `since`, and before `until`."""

    format: Literal["jsonl", "csv"] = "jsonl"
    programme: Label | None = None
    since: datetime | None = None
    until: datetime | None = None
    end_mark: bool = False

    def __post_init__(self) -> None:
        if self.since and self.until and self.until <= self.since:
            raise Invalid(Fault("until", "must be later than since"))


class ImportRequest(msgspec.Struct, frozen=True, kw_only=True):
    connection: Label
    programme: Label
    since: datetime


class ImportReport(msgspec.Struct, kw_only=True):
    """The result of an import.

    `known` counts the orders that were placed or imported before. The lists have the provider's
    order ids. `held_back` were left out because they may be orders that the gateway is still
    looking for. `unreadable` showed no items.
    """

    imported: int = 0
    known: int = 0
    in_other_programme: int = 0
    held_back: list[str] = []
    unreadable: list[str] = []
