"""What an order costs, as the journal wants it."""

from gateway.ledger.postings import Charge, Place
from gateway.orders.model.records import OrderRecord
from schemas.lifecycle import Status


def charges_of(order: OrderRecord) -> dict[tuple[int | None, Place], Charge]:
    """Each item's charge, by its position and place. Their net totals add up to the order's."""
    lines, currency = order.lines(), order.total.currency
    if not lines:  # it was imported, or is recovered and has no price
        if not order.total.amount:
            return {}
        net = order.net_total(lines).minor_units
        charge = Charge(order.total.minor_units, None, net, None, void_quantity=int(not net))
        return {(None, Place(order.parts[0].provider, None, currency)): charge}
    return {
        (item.position, Place(part.provider, item.reward, currency)): Charge(
            line.total.minor_units,
            line.points,
            line.net_total.minor_units,
            line.net_points,
            line.void_quantity,
            bought=part.provider_order_id is not None and item.status is not Status.FAILED,
        )
        for part in order.parts
        for item in part.items
        for line in [lines[item.position]]
    }
