"""Gauges read at each scrape. Every replica reports the same values: take their max, not sum."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable

import structlog
from prometheus_client.core import GaugeMetricFamily

from gateway.bootstrap import Gateway
from gateway.store import StoreUnavailable
from schemas.lifecycle import Status

# Well inside Prometheus's usual ten seconds.
READ_TIMEOUT = 3.0

# Each gauge's meaning, then its labels.
GAUGES = {
    "store_up": ("1 if the store answered this scrape.",),
    "connection_paused": ("1 while sending to a connection is paused.", "connection"),
    "orders": ("Stored orders.", "programme", "status"),
    "orders_needing_review": ("Orders that wait for a person.", "programme"),
    "spend": ("Spent this UTC day, this month and in all.", "programme", "period", "currency"),
    "spend_limit": ("The most that may be spent.", "programme", "period", "currency"),
    "fulfilments": ("Fulfilments that are being followed.", "programme", "connection", "state"),
    "oldest_fulfilment_age_seconds": ("0 if none waits.", "programme", "connection", "state"),
    "oldest_webhook_age_seconds": ("Age of the oldest undelivered event, or 0.", "programme"),
    "catalogue_age_seconds": ("Time since the last good fetch.", "connection"),
    "catalogue_refresh_interval_seconds": ("Time meant to pass between fetches.", "connection"),
    "catalogue_products": ("Products in service.", "connection"),
    "catalogue_skipped_products": ("Products that could not be read.", "connection"),
}

log = structlog.get_logger()


class State:
    """A gauge that could not be read is left out: a zero would say that all is well."""

    def __init__(self) -> None:
        self._gauges = {
            name: GaugeMetricFamily(f"rewards_{name}", meaning, labels=labels)
            for name, (meaning, *labels) in GAUGES.items()
        }

    def set(self, name: str, value: float, *labels: str) -> None:
        self._gauges[name].add_metric(labels, value)

    def collect(self) -> Iterable[GaugeMetricFamily]:
        return self._gauges.values()


async def read_state(gateway: Gateway) -> State:
    state = State()

    async def answered(read: Callable[[Gateway, State], Awaitable[None]]) -> bool:
        try:
            async with asyncio.timeout(READ_TIMEOUT):
                await read(gateway, state)
        except (StoreUnavailable, TimeoutError):
            return False
        except Exception:
            log.exception("gauges_unreadable")
        return True

    readers = (_connections, _orders, _limits, _webhooks, _catalogues)
    state.set("store_up", all(await asyncio.gather(*map(answered, readers))))
    return state


async def _connections(gateway: Gateway, state: State) -> None:
    await gateway.connections.read_pauses()
    for name in gateway.connections:
        state.set("connection_paused", gateway.connections.pause_of(name) is not None, name)


async def _orders(gateway: Gateway, state: State) -> None:
    programmes = list(gateway.registry.programmes)
    every = await asyncio.gather(*map(gateway.stats.programme, programmes))
    for programme, stats in zip(programmes, every, strict=True):
        for status in Status:
            state.set("orders", stats.by_status.get(status, 0), programme, status)
        state.set("orders_needing_review", stats.needs_review, programme)
        for period, spent in stats.spend:
            state.set("spend", float(spent.amount), programme, period, spent.currency)
        for connection, backlog in stats.connections.items():
            at = (programme, connection)
            state.set("fulfilments", backlog.placed, *at, "placed")
            for stage, count, since in (
                ("queued", backlog.queued, backlog.oldest_queued_at),
                ("unconfirmed", backlog.unconfirmed, backlog.oldest_unconfirmed_at),
            ):
                state.set("fulfilments", count, *at, stage)
                state.set("oldest_fulfilment_age_seconds", _age(gateway, since), *at, stage)


async def _limits(gateway: Gateway, state: State) -> None:
    for name, programme in gateway.config.programmes.items():
        limits = {"day": programme.limits.per_day, "month": programme.limits.per_month}
        for period, limit in limits.items():
            if limit is not None:
                state.set("spend_limit", float(limit), name, period, str(programme.currency))


async def _webhooks(gateway: Gateway, state: State) -> None:
    programmes = list(gateway.config.programmes)
    ages = await asyncio.gather(*map(gateway.webhooks.oldest_undelivered_age, programmes))
    for programme, age in zip(programmes, ages, strict=True):
        state.set("oldest_webhook_age_seconds", age, programme)


async def _catalogues(gateway: Gateway, state: State) -> None:
    for name, connection in gateway.connections.items():
        state.set("catalogue_refresh_interval_seconds", connection.settings.catalogue_refresh, name)
    for name, status in (await gateway.catalogues.status()).items():
        state.set("catalogue_products", status.products, name)
        state.set("catalogue_skipped_products", status.skipped, name)
        if status.fetched_at:
            state.set("catalogue_age_seconds", _age(gateway, status.fetched_at.timestamp()), name)


def _age(gateway: Gateway, since: float | None) -> float:
    return 0 if since is None else max(gateway.store.now() - since, 0)
