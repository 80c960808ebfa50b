"""Going over every open order now and then, for what polling has missed.

It works from the index of open fulfilments, so it reaches those that have no work scheduled too.
"""

import asyncio
from functools import partial

import structlog

from gateway.connections import Connection, Connections, in_background
from gateway.ledger.index import BATCH_SIZE
from gateway.ledger.records import BacklogState, as_datetime, moment_in, open_at
from gateway.ledger.recurring import RecurringJob, Timing
from gateway.ledger.registry import Registry
from gateway.lib.tasks import in_batches
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking import overdue
from gateway.orders.tracking.feed import Feeds
from providers.errors import ProviderError
from providers.matching import CLOCK_SLACK
from providers.orders import ProviderOrder
from schemas.features import Feature

# How many poll intervals pass before a failed sweep is tried again.
_RETRY_AFTER = 10

log = structlog.get_logger()


class OpenOrderSweep:
    """Visits every open fulfilment at intervals: flags the overdue, and polls the unwatched."""

    def __init__(
        self,
        repository: OrderRepository,
        connections: Connections,
        registry: Registry,
        feeds: Feeds,
    ) -> None:
        self._repository = repository
        self._store = repository.store
        self._registry = registry
        self._feeds = feeds
        self._job = RecurringJob("recheck", self._store, connections, self._sweep, _timing)

    async def run(self) -> None:
        await self._job.run()

    async def _sweep(self, connection: Connection) -> bool:
        began, has_feed = self._store.now(), connection.supports(Feature.ORDER_FEED)
        listed = await self._list_widely(connection, began) if has_feed else None
        check = partial(_check, connection, listed, began)
        prefix = open_at(connection.name, BacklogState.PLACED)
        for programme in self._registry.programmes:
            async for batch in in_batches(
                self._repository.walk_parts(programme, prefix), BATCH_SIZE
            ):
                await asyncio.gather(
                    *(self._repository.change(x, partial(check, part.id)) for x, part in batch)
                )
        return listed is not None or not has_feed

    async def _list_widely(
        self, connection: Connection, taken_at: float
    ) -> dict[str, ProviderOrder] | None:
        """Applies one list that reaches back to the oldest open order. None if it failed."""
        prefix = open_at(connection.name, BacklogState.PLACED)
        oldest = await self._repository.index.merge(self._registry.programmes, [prefix], limit=1)
        if not oldest:
            return {}
        since = as_datetime(moment_in(oldest[0].position)) - CLOCK_SLACK
        try:
            with in_background():
                # An empty list would flag every open order, so it is believed only if it comes
                # twice.
                changed_orders = connection.adapter.changed_orders
                listed = await changed_orders(since) or await changed_orders(since)
        except ProviderError as error:
            log.warning("recheck_failed", connection=connection.name, reason=error.code)
            return None
        await self._feeds.apply_all(connection, listed, taken_at)
        return {seen.id: seen for seen in listed}


def _check(
    connection: Connection,
    listed: dict[str, ProviderOrder] | None,
    began: float,
    fulfilment_id: str,
    order: OrderRecord,
    now: float,
) -> None:
    fulfilment, settings = order.get_part(fulfilment_id), connection.settings
    if listed is not None and (fulfilment.placed_at or now) < began - settings.poll_overlap:
        seen = listed.get(str(fulfilment.provider_order_id))
        overdue.flag_after_reply(order, fulfilment, seen, settings, now)
    else:
        overdue.flag_by_time(order, fulfilment, settings, now)
    is_followed = connection.supports(Feature.ORDER_FEED) or fulfilment.watch_at is not None
    if fulfilment.is_open and not is_followed:
        fulfilment.watch_at = fulfilment.stale_since = now


def _timing(connection: Connection) -> Timing:
    settings = connection.settings
    every = min(settings.recheck_interval, settings.overdue_after / 2)
    return Timing(every, retry_after=settings.poll_interval * _RETRY_AFTER)
