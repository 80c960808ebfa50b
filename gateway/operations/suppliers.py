"""A supplier's sales and cost adjustments, as operations.

They belong to a connection, so they are kept under `SUPPLIERS` in place of a programme. They have
no events, and nothing at the provider can confirm one.
"""

from typing import Any

from gateway.connections import Connection
from gateway.operations.records import OperationRecord, Step
from providers.errors import Refused
from providers.http import Write
from schemas.features import Feature
from schemas.review import ReviewReason
from schemas.supplier import SupplierOrder, SupplierOrderRequest


async def prepare(record: OperationRecord, connection: Connection) -> Write[Any]:
    feature = Feature.SUPPLIER_CREATE_ORDER if record.sale else Feature.SUPPLIER_UPDATE_ITEM
    if not connection.supports(feature):  # since a reload
        raise Refused("not_supported", f"the connection no longer supports {feature}")
    if record.sale:
        return await connection.adapter.prepare_supplier_order(record.sale)
    assert record.adjustment is not None, "a supplier's operation is a sale or an adjustment"
    change = record.adjustment
    return await connection.adapter.prepare_item_update(
        change.order_id, change.item_id, change.update
    )


def on_done(step: Step, order: SupplierOrder | None, now: float) -> None:
    """Records the provider's success, however late. For a sale, `order` is the order it made."""
    if step.send_state.is_waiting or step.send_state.outcome_unknown:
        step.supplier_order = order
        step.succeed(now)
    elif not step.succeeded:
        step.flag(ReviewReason.FOUND_AFTER_END)
    elif order and step.supplier_order:
        if order.id != step.supplier_order.id:
            step.flag(ReviewReason.DUPLICATE)
    elif step.send_state.attempts > 1:
        step.flag(ReviewReason.DUPLICATE)


def resembles_sale(order: SupplierOrder, sale: SupplierOrderRequest) -> bool:
    """Whether the order has the sale's member and items, as far as it shows them."""
    names = {item.name for item in order.items if item.name}
    same_items = not names or names == {item.name for item in sale.items}
    return order.customer.id == sale.member.id and same_items
