"""A recipient's allowance: what `limits.per_recipient` leaves them.

No counter is kept. What a person has had is worked out from their orders, so it follows every
failure, cancel and refund, and includes orders from before the limit was set.
"""

import asyncio
from bisect import bisect_left
from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate, chain
from typing import NamedTuple

from gateway.config import ProgrammeSettings
from gateway.config.programmes import RecipientLimit
from gateway.ledger.rules import Refusal
from gateway.ledger.transaction import ReadSet
from gateway.ledger.values import Versioned
from gateway.orders.model.handover import own_email
from gateway.orders.model.records import OrderRecord
from gateway.orders.rules import top_up_index
from gateway.orders.rules.rule import Proposal, Rule, Step, StoredOrders
from providers.port import DAY
from schemas.money import ZERO, Money
from schemas.orders import Allowance
from schemas.reading import Fault, Invalid

_WHO = "is required, unless there is an e-mail address: this programme has limits per recipient"


class Award(NamedTuple):
    """Something that a person is given: all that a limit needs to know of it."""

    at: float
    # In the programme's currency.
    amount: Decimal
    orders: int = 1


def counts_at(order: OrderRecord) -> float:
    """The time at which an order counts: when it was placed or, if held, when it is due.

    That never moves, so a late release stays in the same period.
    """
    return (order.hold and order.hold.until) or order.created_at


def counts_until(
    order: OrderRecord, top_ups_at: Sequence[float], limits: Sequence[RecipientLimit]
) -> float:
    """When the last of these limits stops counting the order and its top-ups. 0 if none does."""
    times = [*top_ups_at, counts_at(order)] if _counts(order) else top_ups_at
    return max(times) + max(limit.days for limit in limits) * DAY if times and limits else 0


def award_of(order: OrderRecord, currency: str | None) -> Award:
    """Its amount is the order's net total, or zero if the order is in another currency."""
    amount = order.net_total(order.lines()).amount if order.total.currency == currency else ZERO
    return Award(counts_at(order), amount)


def left_at(
    at: float, had: Sequence[Award], limit: RecipientLimit, currency: str | None
) -> Allowance:
    """What a person's other awards leave, in the fullest period that includes that time.

    Scheduled orders lie ahead, so such a period may begin or end on either side of it.
    """
    near = sorted(each for each in had if _shares_a_period(at, each.at, limit))
    times = [each.at for each in near]
    periods = [
        (bisect_left(times, start), bisect_left(times, start + limit.days * DAY))
        for start in (at, *times)
        if start <= at
    ]
    left = Allowance(days=limit.days)
    if limit.orders is not None:
        counts = list(accumulate((each.orders for each in near), initial=0))
        left.orders = max(limit.orders - max(counts[b] - counts[a] for a, b in periods), 0)
    if limit.amount is not None and currency:
        sums = list(accumulate((each.amount for each in near), initial=ZERO))
        used = max(sums[end] - sums[first] for first, end in periods)
        left.amount = Money.rounded(max(limit.amount - used, ZERO), currency)
    return left


def require_room(
    award: Award, had: Sequence[Award], limit: RecipientLimit, currency: str | None
) -> Allowance:
    """What is left before the award. The refusal tells nothing of the person's other awards."""
    left = left_at(award.at, had, limit, currency)
    if left.orders is not None and award.orders > left.orders:
        most = f"{limit.orders} order{'s' * (limit.orders != 1)}"
    elif limit.amount is not None and left.amount and award.amount > left.amount.amount:
        most = str(Money.rounded(limit.amount, left.amount.currency))
    else:
        return left
    # Waiting cannot help, since the time at which an order counts never moves.
    raise Refusal(
        "recipient_limit_exceeded",
        f"This would pass the programme's limits.per_recipient: {most} for one recipient "
        f"in {limit.days} day{'s' * (limit.days != 1)}.",
    )


def orders_near(
    at: float,
    orders: Sequence[Versioned[OrderRecord]],
    programme: ProgrammeSettings,
    stored: StoredOrders,
    read_set: ReadSet,
) -> list[Award]:
    """Those of a person's orders that some limit counts together with an award at that time."""
    awards, limits = [], programme.limits.per_recipient
    for each in orders:
        near = [limit for limit in limits if _shares_a_period(at, counts_at(each.record), limit)]
        if near and _counts(each.record):
            awards.append(award_of(each.record, programme.currency))
            if any(limit.amount is not None for limit in near):
                stored.rely_on(each, read_set)  # it could be repriced before the commit
    return awards


async def top_ups_of(
    orders: Sequence[OrderRecord],
    programme: ProgrammeSettings,
    stored: StoredOrders,
    read_set: ReadSet,
) -> list[Award]:
    """The top-ups of a person's orders, if they count. Each is an amount, but not an order."""
    if not counts_top_ups(programme):
        return []
    reads = (top_up_index.read(stored.store, order, read_set) for order in orders)
    return [
        Award(each.at, each.amount.amount, orders=0)
        for each in chain.from_iterable(await asyncio.gather(*reads))
        if each.amount.currency == programme.currency
    ]


def counts_top_ups(programme: ProgrammeSettings) -> bool:
    limits = programme.limits
    return limits.include_top_ups and any(each.amount is not None for each in limits.per_recipient)


def recovered_prefix(order: OrderRecord, stored: StoredOrders) -> str | None:
    """Lists the recovered orders of this order's recipient, which have no recipient's id."""
    if email := order.recipient.email:  # if the address is the customer's, names tell
        return stored.recovered_for(email, None if own_email(order) else order.recipient.name)
    # It may be recovered itself. Its last hash is of both the address and the name.
    hashes = order.recovery.recipient_hashes if order.recovery else []
    return hashes[-1] if hashes else None


async def check(proposal: Proposal) -> None:
    before, order, stored = proposal.before, proposal.order, proposal.stored
    limits, currency = proposal.programme.limits.per_recipient, proposal.programme.currency
    if not limits:
        return
    if (recipient := stored.recipient_of(order)) is None:
        if before is None:
            raise Invalid(Fault("recipient.id", _WHO, "required"))
        return
    award = award_of(order, currency)
    if before is None:
        # This may write, which a forecast must not.
        if not order.recipient.id and proposal.supposed is None:
            await stored.require_indexed(order.programme)
    elif stored.recipient_of(before) == recipient:
        # The order keeps what it was accepted with, so only a rise in its amount is judged.
        if award.amount <= award_of(before, currency).amount:
            return
        award = award._replace(orders=0)

    # An address also lists the orders that count against an id.
    listed, read_set = await proposal.others(recipient), proposal.conditions.read_set
    others = [each for each in listed if stored.recipient_of(each.record) == recipient]
    if prefix := recovered_prefix(order, stored):
        counted = {each.record.key for each in others}
        others += [it for it in await proposal.others(prefix) if it.record.key not in counted]
    had = orders_near(award.at, others, proposal.programme, stored, read_set)
    theirs = [order, *(each.record for each in others)]
    had += await top_ups_of(theirs, proposal.programme, stored, read_set)
    proposal.allowances = [require_room(award, had, limit, currency) for limit in limits]


RULE = Rule(check, steps=set(Step))


def _shares_a_period(at: float, other_at: float, limit: RecipientLimit) -> bool:
    return abs(other_at - at) < limit.days * DAY


def _counts(order: OrderRecord) -> bool:
    return not (order.imported or order.status.costs_nothing)
