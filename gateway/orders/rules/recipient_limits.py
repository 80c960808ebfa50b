"""A recipient's allowance: what `limits.per_recipient` leaves them. Plain functions: no I/O.

No counter is kept. What a person has had is worked out from their orders, so it follows every
failure, cancel and refund, and includes orders from before the limit was set.
"""

from bisect import bisect_left
from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate

from gateway.config.programmes import RecipientLimit
from gateway.orders.model.records import OrderRecord
from providers.port import DAY
from schemas.money import ZERO, Money
from schemas.orders import Allowance


def counts_at(order: OrderRecord) -> float:
    """The time at which an order counts: when it was placed or, if held, when it is due.

    That never moves, so a late release stays in the same period.
    """
    return (order.hold and order.hold.until) or order.created_at


def counts_until(order: OrderRecord, limits: Sequence[RecipientLimit]) -> float:
    """When the last of these limits stops counting the order. 0 if none counts it."""
    if not limits or not _counts(order):
        return 0
    return counts_at(order) + max(limit.days for limit in limits) * DAY


def amount_in(currency: str | None, order: OrderRecord) -> Decimal:
    """The order's net total, or zero if the order is in another currency."""
    return order.net_total(order.lines()).amount if order.total.currency == currency else ZERO


def shares_a_period(order: OrderRecord, other: OrderRecord, limit: RecipientLimit) -> bool:
    """Whether `other` uses any of the allowance that `order` needs."""
    is_near = abs(counts_at(other) - counts_at(order)) < limit.days * DAY
    return is_near and _counts(other)


def left_for(order: OrderRecord, others: Sequence[OrderRecord], limit: RecipientLimit) -> Allowance:
    """What the others leave in the fullest period that includes the order.

    Scheduled orders lie ahead, so such a period may begin or end on either side of it.
    """
    near = sorted((each for each in others if shares_a_period(order, each, limit)), key=counts_at)
    at, times = counts_at(order), list(map(counts_at, near))
    periods = [
        (bisect_left(times, start), bisect_left(times, start + limit.days * DAY))
        for start in (at, *times)
        if start <= at
    ]
    left = Allowance(days=limit.days)
    if limit.orders is not None:
        left.orders = max(limit.orders - max(end - first for first, end in periods), 0)
    if limit.amount is not None:
        currency = order.total.currency
        sums = list(accumulate((amount_in(currency, each) for each in near), initial=ZERO))
        used = max(sums[end] - sums[first] for first, end in periods)
        left.amount = Money.rounded(max(limit.amount - used, ZERO), currency)
    return left


def _counts(order: OrderRecord) -> bool:
    return not (order.imported or order.status.costs_nothing)
