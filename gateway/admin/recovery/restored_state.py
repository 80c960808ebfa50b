"""What a restored store and an old one have in common: the pauses, and the newest known orders."""

from collections.abc import Iterable

from gateway.admin.recovery.restore_marker import KnownOrder
from gateway.connections import Connections
from gateway.ledger.records import PAUSED_BY_RESTORE
from gateway.orders.model.records import OrderRecord


async def pause_connections(connections: Connections, names: Iterable[str], reason: str) -> None:
    """Pauses each in such a way that its resume first lists the providers again."""
    await connections.read_pauses()
    for name in list(names):
        earlier = connections.pause_of(name)
        if earlier and earlier.by == PAUSED_BY_RESTORE:
            continue
        already = f" It was already paused by {earlier.by}: {earlier.reason}" if earlier else ""
        await connections.pause(name, by=PAUSED_BY_RESTORE, reason=reason + already)


def keep_newest(newest: dict[str, KnownOrder], order: OrderRecord) -> None:
    for part in order.parts:
        # A provider order that an operator linked may be far older than the fulfilment.
        if part.provider_order_id is None or part.is_mismatched or part.linked_by_operator:
            continue
        sent_at = order.placed_no_earlier_than(part).timestamp()
        if part.provider not in newest or sent_at > newest[part.provider].sent_at:
            newest[part.provider] = KnownOrder(
                id=part.provider_order_id, reference=part.provider_reference, sent_at=sent_at
            )
