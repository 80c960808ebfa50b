"""The journal, spend reports and budgets."""

from datetime import date, datetime
from enum import StrEnum
from typing import Annotated, Any

import msgspec

from schemas.money import Money
from schemas.pages import PageQuery
from schemas.reading import Fault, Invalid, rule
from schemas.requests import METADATA_KEY, REPORT_COLUMNS

# What a report can be grouped by, besides a metadata key.
GROUPS = ("provider", "month", "reward", "customer", "client")


class EntryType(StrEnum):
    """Why the programme's spend changed.

    `released`: money came back for something never bought. `refunded`: money came back for
    something bought. `repriced`: the order took another route.
    """

    ORDERED = "ordered"
    RELEASED = "released"
    REFUNDED = "refunded"
    REPRICED = "repriced"
    TOPPED_UP = "topped_up"


class JournalEntry(msgspec.Struct, kw_only=True):
    """A change to what the programme has spent: positive is spent, and negative given back.

    `date` is the day that it is booked to. An `opening` entry is of what was stored before the
    journal was kept. An `imported` one counts in no report. An `id` may be given as a `cursor`.
    """

    id: str
    type: EntryType
    date: date
    at: datetime
    amount: Money
    points: int | None
    order_id: str | None
    item_id: str | None
    operation_id: str | None
    provider: str
    reward: str | None
    client: str | None
    metadata: dict[str, str]
    opening: bool
    imported: bool


class PeriodQuery(PageQuery, frozen=True, kw_only=True):
    """A range of days. Both ends are included."""

    first: date | None = msgspec.field(name="from", default=None)
    last: date | None = msgspec.field(name="to", default=None)

    def __post_init__(self) -> None:
        if self.first and self.last and self.last < self.first:
            raise Invalid(Fault("to", "is before from; give the period's last day"))


def _group(name: str) -> str:
    if not METADATA_KEY.fullmatch(name) or (name in REPORT_COLUMNS and name not in GROUPS):
        raise ValueError(f"must be a metadata key, or one of {', '.join(GROUPS)}")
    return name


class SpendQuery(PeriodQuery, frozen=True, kw_only=True):
    group_by: Annotated[str, rule(_group)] = "month"


class SpendRow(msgspec.Struct, kw_only=True):
    """One group's entries in one currency. `value` is None for those that belong to no group."""

    value: str | None
    total: Money
    points: int
    orders: int
    # The part of `total` that no order accounts for.
    top_ups: Money

    def named(self, group_by: str) -> dict[str, Any]:
        """The row as callers see it, with `value` renamed to what the report is grouped by."""
        columns = msgspec.structs.asdict(self)
        return {group_by: columns.pop("value"), **columns}


class SpendReport(msgspec.Struct):
    """A page of spend, summed by group.

    A row has the group's value under the name given as `group_by`, and then `total`, `points`,
    `orders` and `top_ups`. Pass `next_cursor` back as `cursor` until it is null.
    """

    data: list[dict[str, Any]]
    next_cursor: str | None


class PeriodBudget(msgspec.Struct, kw_only=True):
    """One day's or month's limit, and what has been spent against it.

    Without a limit, `limit` and `remaining` are null. Without a currency, so is every amount.

    `reserved` is for held orders that are due in the period. `remaining` allows for it.
    """

    limit: Money | None
    spent: Money | None
    remaining: Money | None
    resets_at: datetime
    reserved: Money | None = None


class Budget(msgspec.Struct, kw_only=True):
    """A programme's spend against its limits, for today and this month.

    `spent` is the `net_total` of the orders made, or released, in the period.

    `reserved` is for all held orders, whenever they are due.
    """

    time_zone: str
    per_day: PeriodBudget
    per_month: PeriodBudget
    reserved: Money | None = None
