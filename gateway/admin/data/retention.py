"""Removing what has been finished for longer than `retention.days`.

A record is removed only if it is still as it was judged, so any number of gateways may sweep.
"""

import asyncio
from collections.abc import Awaitable, Callable

import structlog

from gateway.admin.data.import_claims import ImportClaims
from gateway.events import EventLog
from gateway.ledger.index import BATCH_SIZE
from gateway.ledger.records import BY_UPDATE, Tombstone
from gateway.ledger.repository import Repository
from gateway.ledger.send_state import Phase
from gateway.ledger.values import R, Versioned
from gateway.lib.errors import NotFound
from gateway.lib.tasks import in_batches
from gateway.operations.records import OperationRecord
from gateway.operations.repository import OperationRepository, on_order
from gateway.orders.model.handover import is_owed
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.webhooks import WebhookService

EVENTS_AT_ONCE = 1000

log = structlog.get_logger()


class Retention:
    """Replaces old, finished orders and operations with tombstones, and trims old events."""

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        events: EventLog,
        webhooks: WebhookService,
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._events = events
        self._webhooks = webhooks
        self._import_claims = ImportClaims(orders.store)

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

    async def _remove_operation(self, versioned: Versioned[OperationRecord]) -> bool:
        return await _tombstone(self._operations, versioned)

    async def _remove_order(self, versioned: Versioned[OrderRecord]) -> bool:
        order = versioned.record
        if any(fulfilment.is_open for fulfilment in order.parts):
            return False
        if order.mail and order.mail.waiting:
            return False
        now = self._orders.store.now()
        if not order.erased and any(is_owed(item, now) for item in order.items):
            return False
        if await self._operations.index.count(order.programme, on_order(order.id)):
            return False
        for fulfilment in order.parts:
            if fulfilment.provider_order_id is not None:
                await self._import_claims.mark_removed(
                    fulfilment.provider, fulfilment.provider_order_id
                )
        return await _tombstone(self._orders, versioned)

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
    repository: Repository[R],
    programme: str,
    before: float,
    remove: Callable[[Versioned[R]], Awaitable[bool]],
) -> int:
    def is_due(record: R) -> bool:
        return (
            record.updated_at < before
            and not record.needs_review
            and all(p.send_state.phase is Phase.SETTLED and not p.lookup_at for p in record.parts)
        )

    async def enter_and_remove(versioned: Versioned[R]) -> bool:
        """Journals the record first: after an upgrade, a sweep can be ahead of the backfill."""
        try:
            versioned = await repository.ensure_journaled(versioned)
        except NotFound:
            return False
        return is_due(versioned.record) and await remove(versioned)

    removed = 0
    async for batch in in_batches(repository.walk(programme, BY_UPDATE, until=before), BATCH_SIZE):
        due = [versioned for versioned in batch if is_due(versioned.record)]
        removed += sum(await asyncio.gather(*map(enter_and_remove, due)))
    return removed


async def _tombstone(repository: Repository[R], versioned: Versioned[R]) -> bool:
    record = versioned.record
    return await repository.tombstone(
        record.programme, record.key, Tombstone(record.fingerprint), over=versioned
    )


def _millisecond(position: str) -> int:
    return int(position.partition("-")[0])
