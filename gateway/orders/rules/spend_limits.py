"""Spend limits. An order's total counts against the day and the month in which it was made.

A held order counts against the day and month in which it is due. It is also added to separate
"reserved" counters, so a limit needs only one counter and a budget can tell reserved from spent.
"""

from collections.abc import Callable, Mapping
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial

from gateway.config import ProgrammeSettings
from gateway.ledger.postings import Charges
from gateway.ledger.rules import Limit, Refusal
from gateway.lib.days import DEFAULT_ZONE, ONE_DAY, day_at, next_month, start_of
from gateway.orders.model.records import OrderRecord
from gateway.orders.rules.rule import Proposal, Rule, Step
from gateway.store import Store
from schemas.money import ZERO, Money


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
    if order.imported or not charges.by_item:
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


def _day_of(order: OrderRecord) -> date:
    return order.local_day or day_at(order.created_at, DEFAULT_ZONE)


async def left(store: Store, spend_key: str, proposal: Proposal) -> Money | None:
    """What the tightest limit on a judged order leaves, before that order. None without any."""
    if not (limits := proposal.conditions.limits):
        return None
    spent = await store.call("HMGET", spend_key, *limits)
    pairs = zip(limits.values(), spent, strict=True)
    units = min(limit.most - int(used or 0) for limit, used in pairs)
    return Money.from_minor_units(max(units, 0), proposal.order.total.currency)


def limits_on(
    amount: Callable[[], Money], day: date, programme: ProgrammeSettings
) -> dict[str, Limit]:
    """The limits on spending an amount on that day. Only a refusal needs to know the amount."""
    if (currency := programme.currency) is None:
        return {}

    def refusal(period: str, most: Decimal, units: int) -> Refusal:
        spent = Money.from_minor_units(units, currency)
        begins = day + ONE_DAY if period == "day" else next_month(day)
        passes_at = start_of(begins, programme.time_zone).timestamp()
        return Refusal(
            "spend_limit_exceeded",
            f"This would pass the programme's limits.per_{period}: {spent} is already spent.",
            passes_at=passes_at if amount().amount <= most else None,
        )

    names = counters(currency, day)
    limits = {"day": programme.limits.per_day, "month": programme.limits.per_month}
    return {
        names[period]: Limit(Money(most, currency).minor_units, partial(refusal, period, most))
        for period, most in limits.items()
        if most is not None
    }


async def check(proposal: Proposal) -> None:
    """Leaves the limits to the commit, which refuses only a rise in a counter."""
    order = proposal.order
    proposal.conditions.limits |= limits_on(
        lambda: order.net_total(order.lines()), _day_of(order), proposal.programme
    )


RULE = Rule(check, steps={Step.PLACE, Step.RELEASE, Step.FAIL_OVER, Step.REPRICE})
