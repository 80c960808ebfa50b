"""Spend limits. An order holds its total against the day and the month in which it was made."""

import time
from collections.abc import Mapping
from functools import lru_cache

from gateway.config import ProgrammeSettings
from gateway.ledger.transaction import OverLimit
from gateway.lib.errors import Unprocessable
from gateway.orders.records import OrderRecord
from gateway.store import Store
from providers.port import DAY
from schemas.money import ZERO, Money


def counters(currency: str, moment: float) -> Mapping[str, str]:
    """The name of each period's counter."""
    return _counters(currency, moment // DAY)


@lru_cache(maxsize=256)
def _counters(currency: str, day_number: float) -> Mapping[str, str]:
    day = time.strftime("%Y-%m-%d", time.gmtime(day_number * DAY))
    periods = {"day": day, "month": day[:7], "all": "all"}
    return {period: f"{currency} {period} {name}" for period, name in periods.items()}


def held_by(order: OrderRecord) -> dict[str, int]:
    """A unit that fails, or is cancelled or refunded, gives its share back."""
    if order.imported:
        return {}
    owed = (
        item.total * (item.quantity - item.void_units) / item.quantity
        for item in order.items
        if not item.status.costs_nothing
    )
    units = Money.rounded(sum(owed, ZERO), order.total.currency).minor_units
    return dict.fromkeys(counters(order.total.currency, order.created_at).values(), units)


def limits_on(order: OrderRecord, programme: ProgrammeSettings) -> dict[str, int]:
    return _limits_at(order.created_at, programme)


async def left(store: Store, spend_key: str, programme: ProgrammeSettings) -> Money | None:
    """What the tighter of the daily and the monthly limit still allows. None without either."""
    if not (limits := _limits_at(store.now(), programme)):
        return None
    spent = await store.call("HMGET", spend_key, *limits)
    units = min(
        limit - int(versioned or 0) for limit, versioned in zip(limits.values(), spent, strict=True)
    )
    return Money.from_minor_units(max(units, 0), str(programme.currency))


def _limits_at(moment: float, programme: ProgrammeSettings) -> dict[str, int]:
    if (currency := programme.currency) is None:
        return {}
    names = counters(currency, moment)
    limits = {"day": programme.limits.per_day, "month": programme.limits.per_month}
    return {
        names[period]: Money(limit, currency).minor_units
        for period, limit in limits.items()
        if limit is not None
    }


def error_for(over: OverLimit) -> Unprocessable:
    currency, period, _ = over.counter.split()
    spent = Money.from_minor_units(over.spent, currency)
    return Unprocessable(
        "spend_limit_exceeded",
        f"This would pass the programme's limits.per_{period}: {spent} is already spent.",
    )
