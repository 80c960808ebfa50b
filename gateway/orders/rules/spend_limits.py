"""Spend limits. An order's total counts against the day and the month in which it was made.

A held order counts against the day and month in which it is due. It is also added to separate
"reserved" counters, so a limit needs only one counter and a budget can tell reserved from spent.
"""

import contextlib
from collections.abc import Iterator, Mapping
from datetime import date
from functools import lru_cache

from gateway.config import ProgrammeSettings
from gateway.ledger.postings import Charges
from gateway.ledger.transaction import OverLimit
from gateway.lib.days import DEFAULT_ZONE, day_at
from gateway.lib.errors import Unprocessable
from gateway.orders.model.records import OrderRecord
from gateway.store import Store
from schemas.money import ZERO, Money


class OverAllowance(OverLimit):
    """Past one of `limits.per_recipient`. It tells nothing of the recipient's other orders."""

    def __init__(self, most: str, days: int) -> None:
        self.detail = (
            f"This would pass the programme's limits.per_recipient: {most} for one recipient "
            f"in {days} day{'s' * (days != 1)}."
        )


@lru_cache(maxsize=1024)
def counters(currency: str, day: date) -> Mapping[str, str]:
    """The name of each period's counter."""
    periods = {"day": day.isoformat(), "month": f"{day:%Y-%m}", "all": "all"}
    return {period: f"{currency} {period} {name}" for period, name in periods.items()}


@lru_cache(maxsize=1024)
def reserved_counters(currency: str, day: date) -> Mapping[str, str]:
    """The name of the counter for the part of each period's spend that is only reserved."""
    return {period: f"reserved {name}" for period, name in counters(currency, day).items()}


def local_day(moment: float, programme: ProgrammeSettings) -> date | None:
    """The programme's day at that moment, or None if it is the same as the UTC day."""
    day = day_at(moment, programme.time_zone)
    return None if day == day_at(moment, DEFAULT_ZONE) else day


def counters_for(order: OrderRecord, charges: Charges) -> dict[str, int]:
    """What an order adds to each spend counter: its `net_total`, so void units cost nothing."""
    if order.imported:
        return {}
    currency = order.total.currency
    if order.journaled:
        units = sum(charge.net_total for charge in charges.by_item.values())
    else:
        # As an earlier release counted it, rounding once. The next commit makes up the difference.
        owed = (i.total * (i.quantity - i.void_quantity) / i.quantity for i in order.items)
        units = Money.rounded(sum(owed, ZERO), currency).minor_units
    spend = dict.fromkeys(counters(currency, _day_of(order)).values(), units)
    if order.hold and order.is_reserved:
        spend |= dict.fromkeys(reserved_counters(currency, _day_of(order)).values(), units)
    return spend


def limits_on(order: OrderRecord, programme: ProgrammeSettings) -> dict[str, int]:
    return limits_of(_day_of(order), programme)


def _day_of(order: OrderRecord) -> date:
    return order.local_day or day_at(order.created_at, DEFAULT_ZONE)


async def left(
    store: Store, spend_key: str, programme: ProgrammeSettings, *, at: float
) -> Money | None:
    """What the tighter of the daily and the monthly limit allows then. None without either."""
    if not (limits := limits_of(day_at(at, programme.time_zone), programme)):
        return None
    spent = await store.call("HMGET", spend_key, *limits)
    units = min(limit - int(used or 0) for limit, used in zip(limits.values(), spent, strict=True))
    return Money.from_minor_units(max(units, 0), str(programme.currency))


def limits_of(day: date, programme: ProgrammeSettings) -> dict[str, int]:
    if (currency := programme.currency) is None:
        return {}
    names = counters(currency, day)
    limits = {"day": programme.limits.per_day, "month": programme.limits.per_month}
    return {
        names[period]: Money(limit, currency).minor_units
        for period, limit in limits.items()
        if limit is not None
    }


def error_for(over: OverLimit) -> Unprocessable:
    if isinstance(over, OverAllowance):
        return Unprocessable("recipient_limit_exceeded", over.detail)
    currency, period, _ = over.counter.split()
    spent = Money.from_minor_units(over.spent, currency)
    return Unprocessable(
        "spend_limit_exceeded",
        f"This would pass the programme's limits.per_{period}: {spent} is already spent.",
    )


@contextlib.contextmanager
def refusing_over_limit() -> Iterator[None]:
    try:
        yield
    except OverLimit as over:
        raise error_for(over) from None
