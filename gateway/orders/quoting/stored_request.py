"""From a stored order back to a request, so that it can be priced as a new order would be."""

from collections.abc import Sequence

from msgspec.structs import replace

from gateway.orders.model.handover import recipient_as_given
from gateway.orders.model.records import ItemRecord, OrderRecord
from schemas.lifecycle import PaymentStatus
from schemas.money import ZERO, Money
from schemas.requests import ItemRequest, OrderRequest


def request_for(order: OrderRecord, items: Sequence[ItemRecord]) -> OrderRequest:
    """A request for just these of the order's items."""
    return OrderRequest(
        customer=order.customer,
        recipient=recipient_as_given(order),
        items=[_as_requested(item) for item in items],
        options=order.options,
        payment_status="pending" if order.payment_status is PaymentStatus.PENDING else "paid",
        payment_notes=order.payment_notes,
        max_total=left_for(items, order.terms.max_total, order),
    )


def left_for(
    items: Sequence[ItemRecord], ceiling: Money | None, order: OrderRecord
) -> Money | None:
    """What the order's other items leave of a ceiling. Even cancelled ones stay in its total."""
    others = order.total.amount - sum((item.total for item in items), ZERO)
    return ceiling and Money(ceiling.amount - others, ceiling.currency)


def _as_requested(item: ItemRecord) -> ItemRequest:
    if item.reward:
        chosen = ItemRequest(reward=item.reward, value=item.value)
    else:
        sourcing = item.sourcing
        chosen = ItemRequest(
            variant=sourcing.variant, value=sourcing.value, options=sourcing.options
        )
    return replace(chosen, quantity=item.quantity, message=item.message, points=item.points)
