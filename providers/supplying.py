"""What the supplier sides of all providers share."""

from providers.orders import ProviderOrder
from schemas.lifecycle import roll_up
from schemas.pages import bad_cursor
from schemas.supplier import SupplierItem, SupplierOrder


def as_supplier_order(connection: str, order: ProviderOrder) -> SupplierOrder:
    statuses = [line.status for line in order.lines] or [order.status]
    return SupplierOrder(
        id=order.id,
        provider=connection,
        reference=order.reference,
        status=None if None in statuses else roll_up(filter(None, statuses)),
        provider_status=order.provider_status,
        payment_status=order.payment_status,
        customer=order.customer,
        recipient=order.recipient,
        delivery_instructions=order.delivery_instructions,
        items=[
            SupplierItem(
                id=line.id,
                sku=line.sku,
                name=line.name,
                quantity=line.quantity,
                status=line.status,
                tracking=line.tracking,
            )
            for line in order.lines
        ],
        cost=order.cost,
        created_at=order.created_at,
        number=order.number,
    )


def cursor_number(cursor: str) -> int:
    if not (cursor.isascii() and cursor.isdecimal() and len(cursor) <= 18 and int(cursor)):
        raise bad_cursor()
    return int(cursor)
