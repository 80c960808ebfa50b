"""Gauges read at each scrape. Every gateway reports the same values: take their max, not sum."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass

import structlog
from litestar.di import NamedDependency
from prometheus_client.core import GaugeMetricFamily

from gateway.admin.monitoring.backup_status import backup_status
from gateway.admin.monitoring.stats import Stats
from gateway.admin.reconciliation.service import ReconciliationService
from gateway.admin.recovery.old_store import is_recovering
from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.connections import Connections
from gateway.ledger.registry import SUPPLIERS, Registry
from gateway.lib.version import VERSION
from gateway.orders import handovers
from gateway.orders.service import OrderService
from gateway.store import Store, StoreUnavailable
from gateway.webhooks import WebhookService
from schemas.handover import HandoverState
from schemas.lifecycle import Status

# Well inside Prometheus's usual ten seconds.
READ_TIMEOUT = 3.0

# Each gauge's meaning, then its labels.
GAUGES = {
    "build_info": ("Always 1. The label is the version of the gateway that answered.", "version"),
    "store_up": ("1 if the store answered this scrape, and can confirm a write.",),
    "store_old": ("1 from when the store is found to be an old copy until all is resumed.",),
    "store_unexplained_orders": ("Gateway orders, listed after a gap, that the store lacks.",),
    "store_memory_used_bytes": ("Memory in use on the store's fullest primary.",),
    "store_memory_limit_bytes": ("That primary's maxmemory, or else its machine's memory.",),
    "key_file_missing": ("1 while the embedded store's key file is gone or changed.",),
    "backup_age_seconds": ("For how long changes may be missing from the copy at backup.url.",),
    "backup_max_age_seconds": ("The age beyond which that copy is late.",),
    "connection_paused": ("1 while sending to a connection is paused.", "connection"),
    "connection_out_of_funds": ("1 while the account there is out of funds.", "connection"),
    "webhooks_paused": ("1 while no webhook is delivered, after a restore.",),
    "orders": ("Stored orders.", "programme", "status"),
    "orders_needing_review": ("Orders that wait for a person.", "programme"),
    "discrepancy_cases": ("Open cases of a duplicate or a missing order.", "connection", "reason"),
    "reconciliation_overdue_seconds": ("For how long a whole one has been due.", "connection"),
    "spend": ("Spent today, this month and in all.", "programme", "period", "currency"),
    "spend_reserved": ("The part of that for held orders.", "programme", "period", "currency"),
    "held_orders": ("Held orders that need a person.", "programme", "state"),
    "handovers": ("Orders with an overdue code, or whose e-mail failed.", "programme", "state"),
    "spend_limit": ("The most that may be spent.", "programme", "period", "currency"),
    "fulfilments": ("Fulfilments that are being followed.", "programme", "connection", "state"),
    "oldest_fulfilment_age_seconds": ("0 if none waits.", "programme", "connection", "state"),
    "oldest_webhook_age_seconds": ("Age of the oldest undelivered event, or 0.", "programme"),
    "webhook_endpoints_disabled": ("Endpoints to which delivery has stopped.", "programme"),
    "oldest_disabled_webhook_age_seconds": ("Oldest event for those endpoints, or 0.", "programme"),
    "catalogue_age_seconds": ("Time since the last good fetch.", "connection"),
    "catalogue_refresh_interval_seconds": ("Time meant to pass between fetches.", "connection"),
    "catalogue_products": ("Products in service.", "connection"),
    "catalogue_skipped_products": ("Products that could not be read.", "connection"),
    "catalogue_lost_products": ("Products that went in a recent large loss, or 0.", "connection"),
}

log = structlog.get_logger()


class GaugeValues:
    """The gauge values of one scrape.

    A gauge that could not be read is left out: a zero would say that all is well.
    """

    def __init__(self) -> None:
        self._gauges = {
            name: GaugeMetricFamily(f"rewards_{name}", meaning, labels=labels)
            for name, (meaning, *labels) in GAUGES.items()
        }

    def set(self, name: str, value: float, *labels: str) -> None:
        self._gauges[name].add_metric(labels, value)

    def collect(self) -> Iterable[GaugeMetricFamily]:
        return self._gauges.values()


@dataclass
class GaugeReader:
    """Reads the gauges from the store and the services, once for each scrape."""

    catalogues: NamedDependency[CatalogueService]
    config: NamedDependency[Config]
    connections: NamedDependency[Connections]
    orders: NamedDependency[OrderService]
    reconciliation: NamedDependency[ReconciliationService]
    registry: NamedDependency[Registry]
    stats: NamedDependency[Stats]
    store: NamedDependency[Store]
    webhooks: NamedDependency[WebhookService]

    async def read(self) -> GaugeValues:
        gauges = GaugeValues()
        gauges.set("build_info", 1, VERSION)

        async def answered(read: Callable[[GaugeValues], Awaitable[None]]) -> bool:
            try:
                async with asyncio.timeout(READ_TIMEOUT):
                    await read(gauges)
            except (StoreUnavailable, TimeoutError):
                return False
            except Exception:
                log.exception("gauges_unreadable")
            return True

        readers = (
            self._read_key_file,
            self._read_memory,
            self._read_backup,
            self._read_connections,
            self._read_orders,
            self._read_handovers,
            self._read_reconciliation,
            self._read_limits,
            self._read_webhooks,
            self._read_catalogues,
        )
        all_answered = all(await asyncio.gather(*map(answered, readers)))
        gauges.set("store_up", all_answered and not self.store.write_fault())
        return gauges

    async def _read_key_file(self, gauges: GaugeValues) -> None:
        gauges.set("key_file_missing", await self.store.keyring.key_file_is_missing())

    async def _read_backup(self, gauges: GaugeValues) -> None:
        if status := await backup_status(self.store, self.config):
            gauges.set("backup_age_seconds", status.age)
            gauges.set("backup_max_age_seconds", status.max_age)

    async def _read_memory(self, gauges: GaugeValues) -> None:
        memory = await self.store.memory()
        gauges.set("store_memory_used_bytes", memory.used)
        if memory.limit:
            gauges.set("store_memory_limit_bytes", memory.limit)

    async def _read_connections(self, gauges: GaugeValues) -> None:
        await self.connections.read_pauses()
        gap = self.connections.gaps.state
        gauges.set("store_old", is_recovering(gap, self.connections, self.connections))
        gauges.set("store_unexplained_orders", gap.unexplained)
        for name, connection in self.connections.items():
            gauges.set("connection_out_of_funds", connection.out_of_funds_since is not None, name)
            gauges.set("connection_paused", self.connections.pause_of(name) is not None, name)

    async def _read_orders(self, gauges: GaugeValues) -> None:
        if waiting := await self.stats.suppliers_in_review():
            gauges.set("orders_needing_review", waiting, SUPPLIERS)
        programmes = list(self.registry.programmes)
        every = await asyncio.gather(*map(self.stats.programme, programmes))
        for programme, stats in zip(programmes, every, strict=True):
            for status in Status:
                gauges.set("orders", stats.by_status.get(status, 0), programme, status)
            gauges.set("orders_needing_review", stats.needs_review, programme)
            for period, spent in stats.spend:
                gauges.set("spend", float(spent.amount), programme, period, spent.currency)
            for period, reserved in stats.reserved:
                gauges.set(
                    "spend_reserved", float(reserved.amount), programme, period, reserved.currency
                )
            gauges.set("held_orders", stats.awaiting_approval, programme, "awaiting_approval")
            gauges.set("held_orders", stats.at_risk, programme, "at_risk")
            for connection, backlog in stats.connections.items():
                at = (programme, connection)
                gauges.set("fulfilments", backlog.placed, *at, "placed")
                for state, count, since in (
                    ("queued", backlog.queued, backlog.oldest_queued_at),
                    ("unconfirmed", backlog.unconfirmed, backlog.oldest_unconfirmed_at),
                    ("held", backlog.held, backlog.first_hold_ends_at),
                ):
                    gauges.set("fulfilments", count, *at, state)
                    gauges.set("oldest_fulfilment_age_seconds", self._age(since), *at, state)

    async def _read_handovers(self, gauges: GaugeValues) -> None:
        lists = [(name, state) for name in self.registry.programmes for state in HandoverState]
        counts = (handovers.count(self.orders.repository, self.config, *each) for each in lists)
        for labels, count in zip(lists, await asyncio.gather(*counts), strict=True):
            gauges.set("handovers", count, *labels)

    async def _read_reconciliation(self, gauges: GaugeValues) -> None:
        for name, connection in list(self.connections.items()):
            for reason, count in (await self.reconciliation.open_cases(name)).items():
                gauges.set("discrepancy_cases", count, name, reason)
            if (overdue := await self.reconciliation.schedule.overdue_by(connection)) is not None:
                gauges.set("reconciliation_overdue_seconds", overdue, name)

    async def _read_limits(self, gauges: GaugeValues) -> None:
        for name, programme in self.config.programmes.items():
            limits = {"day": programme.limits.per_day, "month": programme.limits.per_month}
            for period, limit in limits.items():
                if limit is not None:
                    gauges.set("spend_limit", float(limit), name, period, str(programme.currency))

    async def _read_webhooks(self, gauges: GaugeValues) -> None:
        gauges.set("webhooks_paused", await self.webhooks.pause.read() is not None)
        programmes = list(self.config.programmes)
        ages = await asyncio.gather(*map(self.webhooks.oldest_undelivered_age, programmes))
        for programme, age in zip(programmes, ages, strict=True):
            gauges.set("oldest_webhook_age_seconds", age, programme)
        disabled = await asyncio.gather(*map(self.webhooks.disabled_backlog_ages, programmes))
        for programme, ages in zip(programmes, disabled, strict=True):
            gauges.set("webhook_endpoints_disabled", len(ages), programme)
            gauges.set("oldest_disabled_webhook_age_seconds", max(ages, default=0), programme)

    async def _read_catalogues(self, gauges: GaugeValues) -> None:
        for name, connection in self.connections.items():
            gauges.set(
                "catalogue_refresh_interval_seconds", connection.settings.catalogue_refresh, name
            )
        for name, status in (await self.catalogues.status()).items():
            gauges.set("catalogue_products", status.products, name)
            gauges.set("catalogue_skipped_products", status.skipped, name)
            gauges.set("catalogue_lost_products", status.loss.products if status.loss else 0, name)
            if status.fetched_at:
                gauges.set("catalogue_age_seconds", self._age(status.fetched_at.timestamp()), name)

    def _age(self, since: float | None) -> float:
        return 0 if since is None else max(self.store.now() - since, 0)
