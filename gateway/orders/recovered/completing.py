"""Completing a recovered order from a replay of its request. Plain edits of a record: no I/O.

The request says what was asked for, and the record what was bought. Each bought item stays in its
fulfilment. Any other item may have been sent or cancelled since the backup, so it is unconfirmed.
"""

from collections.abc import Callable

import msgspec
from msgspec.structs import replace

from gateway.ledger.idempotency import bought_before_restore
from gateway.ledger.send_state import SendState
from gateway.orders import cancelling, mailing, transitions
from gateway.orders.model import attempt_prices, handover
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, OrderRecord, Recovery
from providers.matching import same_recipient
from schemas.handover import HandoverStatus
from schemas.lifecycle import CodesState
from schemas.money import Money
from schemas.review import ReviewReason

# By the position of a recovered item: the request's items that it stands for.
_Matches = dict[int, list[ItemRecord]]

_FROM_REQUEST = (
    "fingerprint",
    "client",
    "traceparent",
    "reference",
    "customer",
    "recipient",
    "recipient_email_given",
    "options",
    "payment_notes",
    "metadata",
    "bulk",
    "batch",
)


def complete(
    current_name: Callable[[str], str], draft: OrderRecord, order: OrderRecord, now: float
) -> None:
    """`draft` is the request as a new order. Raises Conflict if it is not for what was bought."""
    if not (order.lacks_request and (recovery := order.recovery)):
        return
    draft = msgspec.msgpack.decode(msgspec.msgpack.encode(draft), type=OrderRecord)
    matches = _match(order, draft)
    if matches is None or order.customer.id not in (None, draft.customer.id):
        raise bought_before_restore(order.id, "This request is not for what was bought.")
    if order.erased:  # the request would bring the details back
        return
    taken = {item.position for items in matches.values() for item in items}
    was_mailed_under = {old: items[0].position for old, items in matches.items()}
    mailing.note_restore(draft, now)
    _take_mail(order, draft, was_mailed_under)
    for part in order.parts:
        part.recipient_may_differ |= same_recipient(order.recipient, draft.recipient) is not True
        _take_items(order, part, matches, draft.cost.currency, now)
    for name in _FROM_REQUEST:
        setattr(order, name, getattr(draft, name))
    rates = (order.terms.rates or {}) | (draft.terms.rates or {})
    order.terms = replace(draft.terms, rates=rates)
    recovery.recipient_hashes = []
    order.note(None, now, type="operation", code="completed_by_replay", by=draft.client)

    for part in draft.parts:
        part.items = [item for item in part.items if item.position not in taken]
    unbought = [part for part in draft.parts if part.items]
    # A hold still binds what is not bought, and an order that needed approval takes no correction.
    if draft.hold and (unbought or draft.hold.approval):
        order.hold = draft.hold
        order.hold.restored_since = recovery.since
    _add_unbought(order, unbought, recovery, now)
    order.reprice()
    for part in unbought:
        if found_at := recovery.sent_to.get(part.id):
            transitions.reroute(order, part, found_at, now, current_name=current_name)


def _match(order: OrderRecord, draft: OrderRecord) -> _Matches | None:
    """None if something was bought that the request does not ask for.

    Items are looked for under the same fulfilment's id first. A release may have split them off.
    """
    matches: _Matches = {}
    free = {item.position: (part.id, item) for part in draft.parts for item in part.items}
    known = [(p, item) for p in order.parts if "items" not in p.unknown for item in p.items]
    for must_share_id in (True, False):
        for part, bought in known:
            for fulfilment_id, asked in list(free.values()):
                shares_id = fulfilment_id == part.id
                is_open = bought.position not in matches and shares_id == must_share_id
                if is_open and _could_be(asked, bought, part, shares_id=shares_id):
                    matches[bought.position] = [free.pop(asked.position)[1]]
    for part in order.parts:
        if "items" in part.unknown:
            items = [item for fulfilment_id, item in free.values() if fulfilment_id == part.id]
            if items and all(it.reward or it.sourcing.provider == part.provider for it in items):
                matches[part.items[0].position] = items
    return matches if len(matches) == len(order.items) else None


def _could_be(
    asked: ItemRecord, bought: ItemRecord, part: FulfilmentRecord, *, shares_id: bool
) -> bool:
    if asked.quantity != bought.quantity and "quantity" not in part.unknown:
        return False
    if asked.reward:  # it has a fulfilment to itself, and its routes may have changed since
        return shares_id and len(part.items) == 1
    return (asked.sourcing.provider, asked.sourcing.sku) == (part.provider, bought.sourcing.sku)


def _take_items(
    order: OrderRecord, part: FulfilmentRecord, matches: _Matches, currency: str, now: float
) -> None:
    """Replaces a fulfilment's items with the request's, keeping all that the provider has shown."""
    is_billed = "cost" not in part.unknown and order.cost.currency == currency
    billed, items = part.exact_cost, []
    for bought in part.items:
        for asked in matches[bought.position]:
            _take_route(asked, bought, part)
            items.append(_with_progress(asked, bought, now))
    part.items = items
    if is_billed and Money.rounded(billed, currency) != Money.rounded(part.exact_cost, currency):
        # Today's price is not the one that was paid.
        attempt_prices.share_cost(part, Money.rounded(billed, currency))
    if part.unknown or part.awaits_codes:
        part.observed, part.stale_since, part.watch_at = None, now, now
    part.unknown = []
    transitions.set_flag(order, part, ReviewReason.NOT_REBUILT, False, now)


def _take_route(asked: ItemRecord, bought: ItemRecord, part: FulfilmentRecord) -> None:
    routes = (
        each
        for each in (asked.sourcing, *asked.fallbacks)
        if each.provider == part.provider
        and ("items" in part.unknown or each.sku == bought.sourcing.sku)
    )
    gone = replace(bought.sourcing, cost=asked.sourcing.cost)
    asked.sourcing, asked.fallbacks = next(routes, gone), []


def _with_progress(asked: ItemRecord, bought: ItemRecord, now: float) -> ItemRecord:
    is_awaited = bought.codes is CodesState.NONE and not bought.status.costs_nothing
    item = replace(
        asked,
        status=bought.status,
        void_units=bought.void_units,
        codes=asked.sourcing.codes if is_awaited else bought.codes,
        assets=bought.assets,
        withdrawn_assets=bought.withdrawn_assets,
        instructions=bought.instructions,
        terms=bought.terms,
        tracking=bought.tracking,
        more_parcels=bought.more_parcels,
    )
    if bought.handover and bought.handover.status is not HandoverStatus.WAITING:
        item.handover = bought.handover
    else:
        handover.follow(item, [], now)
    return item


def _take_mail(order: OrderRecord, draft: OrderRecord, positions: dict[int, int]) -> None:
    """E-mails that were asked for meanwhile name items by position, which is about to change."""
    if order.mail is None:
        order.mail = draft.mail
        return
    order.mail.restored_at = draft.mail.restored_at if draft.mail else None
    for email in order.mail.emails:
        email.contents = [replace(it, position=positions[it.position]) for it in email.contents]


def _add_unbought(
    order: OrderRecord, parts: list[FulfilmentRecord], recovery: Recovery, now: float
) -> None:
    # Those whose id is free go first, so that what is left of a split fulfilment cannot take one.
    for part in sorted(parts, key=lambda each: order.part(each.id) is not None):
        if order.part(part.id):
            part.split_from, part.id = part.id, order.next_part_id()
        order.parts.append(part)
        part.send_state = SendState()
        transitions.mark_unconfirmed_by_restore(order, part, recovery.since, now)
        for wish in recovery.cancels:
            cancelling.add_wish(part, replace(wish))
    order.parts.sort(key=lambda each: each.id)
