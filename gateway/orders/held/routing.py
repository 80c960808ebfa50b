"""Routing and pricing a held order again, as a new order would be. Plain functions: no I/O."""

from msgspec.structs import replace

from gateway.catalogue import View
from gateway.connections import Connections
from gateway.ledger.send_state import Phase, SendState
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders.model.records import (
    FulfilmentRecord,
    OrderRecord,
)
from gateway.orders.quoting.basket import Basket, FulfilmentDraft
from gateway.orders.quoting.stored_request import left_for, request_for
from schemas.lifecycle import Status
from schemas.orders import Reason
from schemas.reading import Invalid

PROGRAMME_REMOVED = Reason("programme_removed", "The configuration has no such programme.")


def route_again(order: OrderRecord, view: View, connections: Connections, now: float) -> None:
    """Gives the held fulfilments today's routes and prices, within their reservation if possible.

    Raises Invalid or Unprocessable if they cannot be bought, and Unavailable if that cannot be told
    yet. The order may then be half changed, so give it a copy.
    """
    held = sorted(
        ((item, fulfilment) for fulfilment in order.held_parts for item in fulfilment.items),
        key=lambda pair: pair[0].position,
    )
    approved = order.hold.approval.total if order.hold and order.hold.approval else None
    items = [item for item, _ in held]
    basket = Basket(
        request_for(order, items),
        view,
        connections,
        ordering=True,
        approved=left_for(items, approved, order),
        reserved=left_for(items, order.total, order),
        groups=[fulfilment.id for _, fulfilment in held],
    )

    # Callers know fulfilments by id, so each is kept. If its items now need two provider orders, a
    # new fulfilment is split from it.
    filled: set[str] = set()
    for draft in basket.drafts:
        _, fulfilment = held[draft.items[0].position]
        if fulfilment.id in filled:
            fulfilment = _split_from(order, fulfilment)
        filled.add(fulfilment.id)
        for item in draft.items:
            item.position, item.status = held[item.position][0].position, Status.HELD
        _fill(order, fulfilment, draft, now)

    before = order.total
    order.terms = replace(basket.terms, max_total=order.terms.max_total, approved=approved)
    order.reprice()
    if order.total != before:
        message = f"its total went from {before} to {order.total}"
        order.note(None, now, type="notice", code="repriced", message=message)


def awaits_stock(order: OrderRecord, view: View) -> bool:
    """Whether a product that was reserved is out of stock, or in a catalogue yet to be loaded."""
    try:
        choices = [
            view.find_sku(item.sourcing.provider, item.sourcing.qualified_sku or item.sourcing.sku)
            for fulfilment in order.held_parts
            for item in fulfilment.items
        ]
    except Unavailable:
        return True
    return any(choice and not choice.variant.available for choice in choices)


def why_not_bought(error: Invalid | Unavailable | Unprocessable) -> Reason:
    if not isinstance(error, Invalid):
        return Reason(error.code, error.detail)
    return Reason("no_longer_available", "; ".join(map(str, error.faults)))


def _split_from(order: OrderRecord, fulfilment: FulfilmentRecord) -> FulfilmentRecord:
    new = FulfilmentRecord(
        id=order.next_part_id(),
        provider=fulfilment.provider,
        send_state=SendState(phase=Phase.HELD),
        items=[],
        payment_status=fulfilment.payment_status,
        split_from=fulfilment.id,
    )
    order.parts.append(new)
    return new


def _fill(
    order: OrderRecord, fulfilment: FulfilmentRecord, draft: FulfilmentDraft, now: float
) -> None:
    was = fulfilment.provider
    fulfilment.items, fulfilment.provider = draft.items, draft.items[0].sourcing.provider
    if fulfilment.provider != was:
        for passed, why in draft.passed_over:
            entry = {"provider": passed, "code": why.code, "message": why.message}
            order.note(fulfilment, now, type="route", **entry)
        order.note(fulfilment, now, type="route", code="chosen")
