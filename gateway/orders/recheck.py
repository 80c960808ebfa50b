"""Going over every open order now and then, for what polling has missed.

It works from the index of open fulfilments, so it reaches those that have no work scheduled too.
"""

import asyncio
from collections.abc import AsyncIterator
from functools import partial

import structlog

from gateway.connections import Connection, Connections, in_background
from gateway.ledger.records import BacklogState, as_datetime, moment_in, name_in, open_at
from gateway.ledger.registry import Registry
from gateway.ledger.scheduler import TICK
from gateway.ledger.values import Versioned
from gateway.lib.tasks import Tasks, repeat
from gateway.orders import stuck
from gateway.orders.feed import Feeds
from gateway.orders.records import FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.store import Script
from providers.errors import ProviderError
from providers.matching import CLOCK_SLACK
from providers.orders import ProviderOrder
from providers.port import ConnectionSettings
from schemas.features import Feature

# In poll intervals: how soon one that failed, or whose gateway died, is begun again.
_RETRY_AFTER = 10

# Returns whether the caller is to do it, and when the last began and the last whole one began.
_TAKE = Script("""#!lua flags=allow-oom
local state = redis.call('HMGET', KEYS[1], 'tried', 'done')
local now, tried, done = tonumber(ARGV[1]), state[1] or '0', state[2] or '0'
if now < tried + ARGV[2] or now < done + ARGV[3] then return {0, tried, done} end
redis.call('HSET', KEYS[1], 'tried', ARGV[1])
return {1, ARGV[1], done}
""")
_DONE = Script("""#!lua flags=allow-oom
redis.call('HSET', KEYS[1], 'done', ARGV[1])
""")

log = structlog.get_logger()


class Recheck:
    def __init__(
        self,
        repository: OrderRepository,
        connections: Connections,
        registry: Registry,
        feeds: Feeds,
    ) -> None:
        self._repository = repository
        self._store = repository.store
        self._connections = connections
        self._registry = registry
        self._feeds = feeds
        # What the store last said, so that it is not asked again until that has run out.
        self._last: dict[str, tuple[float, float]] = {}
        self._running: set[str] = set()
        self._tasks = Tasks()

    async def run(self) -> None:
        try:
            await repeat(self._start_due, every=TICK)
        finally:
            await self._tasks.drain()

    async def _start_due(self) -> None:
        for name, connection in list(self._connections.items()):
            now, period = self._store.now(), _period(connection.settings)
            retry = min(period, connection.settings.poll_interval * _RETRY_AFTER)
            tried, done = self._last.get(name, (0, 0))
            if name in self._running or now < max(tried + retry, done + period):
                continue
            key = self._store.key("recheck", name)
            taken, tried, done = await self._store.run(
                _TAKE, [key], [now, retry, period], durable=False
            )
            self._last[name] = (float(tried), float(done))
            if taken:
                self._running.add(name)
                self._tasks.start(self._recheck(connection, key, now))

    async def _recheck(self, connection: Connection, key: str, began: float) -> None:
        try:
            has_feed = connection.supports(Feature.ORDER_FEED)
            listed = await self._list_widely(connection, began) if has_feed else None
            async for batch in self._open_at(connection):
                check = partial(_check, connection, listed, began)
                await asyncio.gather(
                    *(self._repository.change(x, partial(check, part.id)) for x, part in batch)
                )
            if listed is not None or not has_feed:
                await self._store.run(_DONE, [key], [began], durable=False)
        finally:
            self._running.discard(connection.name)

    async def _list_widely(
        self, connection: Connection, taken_at: float
    ) -> dict[str, ProviderOrder] | None:
        """Applies one list that reaches back to the oldest open order. None if it failed."""
        prefix = open_at(connection.name, BacklogState.PLACED)
        oldest = [
            moment_in(position)
            for programme in self._registry.programmes
            for position in await self._repository.index.positions(programme, prefix, limit=1)
        ]
        if not oldest:
            return {}
        since = as_datetime(min(oldest)) - CLOCK_SLACK
        try:
            with in_background():
                # An empty list would raise every open order, so it is believed the second time.
                changed_orders = connection.adapter.changed_orders
                listed = await changed_orders(since) or await changed_orders(since)
        except ProviderError as error:
            log.warning("recheck_failed", connection=connection.name, reason=error.code)
            return None
        await self._feeds.apply_all(connection, listed, taken_at)
        return {seen.id: seen for seen in listed}

    async def _open_at(
        self, connection: Connection
    ) -> AsyncIterator[list[tuple[Versioned[OrderRecord], FulfilmentRecord]]]:
        prefix = open_at(connection.name, BacklogState.PLACED)
        for programme in self._registry.programmes:
            async for positions in self._repository.index.walk(programme, prefix):
                yield await self._repository.load_parts(programme, list(map(name_in, positions)))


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
        stuck.flag_after_reply(order, fulfilment, seen, settings, now)
    else:
        stuck.flag_by_time(order, fulfilment, settings, now)
    is_followed = connection.supports(Feature.ORDER_FEED) or fulfilment.watch_at is not None
    if fulfilment.is_open and not is_followed:
        fulfilment.watch_at = now


def _period(settings: ConnectionSettings) -> float:
    return min(settings.recheck_interval, settings.overdue_after / 2)
