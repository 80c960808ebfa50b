"""Removing what has been finished for longer than `retention.days`.

A record is removed only if it is still as it was judged, so any number of replicas may sweep.
"""

import asyncio
from collections.abc import Awaitable, Callable

import structlog

from gateway.admin.import_claims import Owners
from gateway.events import EventLog
from gateway.ledger.records import BY_UPDATE, Tombstone, moment_in, name_in
from gateway.ledger.repository import Book, Held, R
from gateway.ledger.send_state import Phase
from gateway.operations.records import OperationRecord
from gateway.operations.repository import OperationBook, on_order
from gateway.orders.records import OrderRecord
from gateway.orders.repository import OrderBook
from gateway.webhooks import Webhooks

EVENTS_AT_ONCE = 1000

log = structlog.get_logger()


class Retention:
    def __init__(
        self, orders: OrderBook, operations: OperationBook, events: EventLog, webhooks: Webhooks
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._events = events
        self._webhooks = webhooks
        self._owners = Owners(orders.store)

    async def sweep(self, programme: str, *, before: float) -> None:
        """Removes what last changed before that time, a batch at a time."""
        removed = {
            # First, because an order stays for as long as any operation on it does.
            "operations": await _sweep(self._operations, programme, before, self._remove_operation),
            "orders": await _sweep(self._orders, programme, before, self._remove_order),
            "events": await self._trim_events(programme, before),
        }
        if any(removed.values()):
            log.info("retention_swept", programme=programme, **removed)

    async def _remove_operation(self, held: Held[OperationRecord]) -> bool:
        return await _bury(self._operations, held)

    async def _remove_order(self, held: Held[OrderRecord]) -> bool:
        order = held.record
        if any(fulfilment.is_open for fulfilment in order.parts):
            return False
        if await self._operations.count(order.programme, on_order(order.id)):
            return False
        for fulfilment in order.parts:
            if fulfilment.provider_order_id is not None:
                await self._owners.mark_removed(fulfilment.provider, fulfilment.provider_order_id)
        return await _bury(self._orders, held)

    async def _trim_events(self, programme: str, before: float) -> int:
        removed = 0
        while batch := await self._events.read(programme, limit=EVENTS_AT_ONCE):
            limits = [int(before * 1000), _millisecond(batch[-1].position) + 1]
            if needed := await self._webhooks.oldest_needed(programme):
                limits.append(_millisecond(needed))
            if not (count := await self._events.trim(programme, below=f"{min(limits)}-0")):
                break
            removed += count
        return removed


async def _sweep(
    book: Book[R], programme: str, before: float, remove: Callable[[Held[R]], Awaitable[bool]]
) -> int:
    removed = 0
    async for positions in book.walk(programme, BY_UPDATE):
        keys = [name_in(position) for position in positions if moment_in(position) < before]
        due = [
            held
            for held in await book.load_many(programme, keys)
            if held.record.updated_at < before
            and not held.record.needs_review
            and all(p.guard.phase is Phase.SETTLED and not p.lookup_at for p in held.record.parts)
        ]
        removed += sum(await asyncio.gather(*map(remove, due)))
        if len(keys) < len(positions):
            break
    return removed


async def _bury(book: Book[R], held: Held[R]) -> bool:
    record = held.record
    return await book.bury(record.programme, record.key, Tombstone(record.fingerprint), over=held)


def _millisecond(position: str) -> int:
    return int(position.partition("-")[0])
