"""The one place where the parts are put together, started, reconfigured and stopped."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from enum import StrEnum
from typing import Any

import structlog
from msgspec.structs import replace

from gateway.admin.maintenance import Maintenance
from gateway.admin.monitoring.activity import Activity
from gateway.admin.monitoring.stats import Stats
from gateway.admin.pauses import PauseService
from gateway.admin.reconciliation.service import ReconciliationService
from gateway.admin.recovery.gap_check import GapCheck
from gateway.admin.recovery.old_store import OldStoreWatch
from gateway.admin.recovery.restore_check import RestoreCheck
from gateway.admin.review.service import Review
from gateway.admin.startup.names_in_use import NamesInUse
from gateway.admin.startup.renames import Renames
from gateway.admin.startup.upgrade import WATCH_FOR, Upgrade
from gateway.audit import AuditTrail
from gateway.auth import ApiClients
from gateway.catalogue import CatalogueService
from gateway.config import Config, ProgrammeSettings
from gateway.connections import Connections
from gateway.events import EventLog
from gateway.finance.service import FinanceService
from gateway.ledger.journal import Journal
from gateway.ledger.registry import Registry
from gateway.ledger.repository import Repository
from gateway.ledger.scheduler import Scheduler
from gateway.lib.days import DEFAULT_ZONE
from gateway.lib.drill import DRILL_NOTICE
from gateway.lib.process_state import ProcessState
from gateway.lib.tasks import Tasks
from gateway.mail.composing import check_templates
from gateway.mail.service import MailService
from gateway.operations.repository import OperationRepository
from gateway.operations.service import OperationService
from gateway.operations.top_ups import TopUpLimits
from gateway.orders.admission import Admission
from gateway.orders.quoting.reward_search import RewardLists
from gateway.orders.repository import OrderRepository
from gateway.orders.rules import RULES
from gateway.orders.service import OrderService
from gateway.store import Store, StoreUnavailable, open_store
from gateway.telemetry.names import NAMES
from gateway.webhooks import WebhookService

log = structlog.get_logger()


class Role(StrEnum):
    """The work that a process does. An API process also first tries each order that it takes."""

    ALL = "all"
    API = "api"
    WORKER = "worker"


class Gateway:
    """One process's services, wired together, with the configuration that they are running."""

    def __init__(self, config: Config, store: Store) -> None:
        # Once `configure` has run, this names programmes and connections by their stored names.
        self.config = config
        self.store = store
        self.process = ProcessState()
        self.clients = ApiClients(config, store)
        self.audit = AuditTrail(store)
        self.events = EventLog(store)
        self.webhooks = WebhookService(store, self.events, self.audit)
        self.connections = Connections(store)
        self.catalogues = CatalogueService(store, self.connections, self.events)
        self.rewards = RewardLists(self.catalogues, self.connections)
        self.registry = Registry(store)
        self._scheduler = Scheduler(store, self.connections)
        journal = Journal(store, self._time_zone_of)
        admission = Admission(RULES, self._settings_of)
        orders = OrderRepository(store, self.events, journal, admission=admission)
        top_up_limits = TopUpLimits(orders, self._settings_of)
        operations = OperationRepository(store, self.events, journal, top_up_limits=top_up_limits)
        self.repositories: list[Repository[Any]] = [orders, operations]
        self.orders = OrderService(
            orders,
            self.connections,
            self.catalogues,
            self.registry,
            self._scheduler,
            self.audit,
            self._config,
        )
        self.operations = OperationService(
            operations, self.orders, self.connections, self._scheduler, self.audit, self._config
        )
        self.mail = MailService(
            orders,
            self.catalogues,
            self._scheduler,
            self.audit,
            self._config,
            operations.being_refunded,
            self.connections.gaps,
        )
        self.finance = FinanceService(orders, operations, self.events, self.registry, self._config)
        self.review = Review(orders, operations, self.connections, self.registry, self.audit)
        self.stats = Stats(orders, self.review, self.connections, self.catalogues, self.registry)
        self.reconciliation = ReconciliationService(
            orders, operations, self.connections, self.registry
        )
        self.restore_check = RestoreCheck(
            self.orders, self.connections, self.registry, self._config
        )
        self.pauses = PauseService(store, self.connections, self.restore_check, self.audit)
        self.activity = Activity(store, self.connections)
        self.maintenance = Maintenance(
            orders, operations, self.events, self.webhooks, self.registry, self.audit, self._config
        )
        self.old_store = OldStoreWatch(
            repositories=self.repositories,
            connections=self.connections,
            registry=self.registry,
            webhooks=self.webhooks,
            audit=self.audit,
            key_usage=self.maintenance.key_usage,
            gap_check=GapCheck(self.orders, self.registry),
            restore_check=self.restore_check,
            apply_restore_marker=self.maintenance.apply_restore_marker,
        )
        self.upgrade = Upgrade(
            store, self.maintenance.key_usage, self.registry, self.finance.backfill
        )
        self._names_in_use = NamesInUse(store, self.events, self.registry, self.repositories)
        self.renames = Renames(self.registry, self._names_in_use)
        self._configured = False
        self._loops = Tasks()

    async def validate(self, config: Config) -> list[str]:
        """Returns warnings. Raises ConfigError if what is stored rules this configuration out."""
        check_templates(config)
        await self.maintenance.apply_restore_marker()
        match = await self.renames.match(config)
        await self.finance.budgets.check_currencies(match.accept(config), replacing=self.config)
        return match.warnings

    async def configure(self, config: Config) -> None:
        """Puts a configuration into service. If the store fails first, nothing has changed."""
        check_templates(config)
        # Whatever needs the store comes first. Other workers may have switched already, so an order
        # taken since the reload was validated must not stop this worker from switching too.
        await self.maintenance.apply_restore_marker()
        config = await self.renames.register(config, checked=self._configured)
        if not self._configured:
            await self.finance.budgets.check_currencies(config)
        NAMES.use(self.store.names)
        await self.orders.feeds.begin(config)
        await self.connections.read_pauses()
        await self.webhooks.register(config)
        await self.catalogues.prepare(config)
        # From here on nothing waits, so no request sees half of each configuration.
        self.connections.configure(config)
        self.catalogues.configure(config)
        self.webhooks.configure(config)
        self.orders.feeds.configure(config)
        self.clients = ApiClients(config, self.store)
        self.config, self._configured = config, True
        self.orders.hold_check.wake.set()
        with contextlib.suppress(StoreUnavailable):
            await self._drop_unused_connections()

    async def _drop_unused_connections(self) -> None:
        """Drops connections that are no longer configured, unless they still have open orders.

        A connection can take an order after `validate`, and that order must be sent and followed.
        """
        for name in self.connections.keys() - self.config.providers.keys():
            if not await self._names_in_use.count_open(name) and name not in self.config.providers:
                self.connections.drop(name)

    def start(self, role: Role) -> None:
        if self.store.drill_since:
            log.warning("drill_copy", detail=DRILL_NOTICE)
        self._loops.start(self.connections.poll_pauses())
        self._loops.start(self.registry.keep_current())
        self._loops.start(self.activity.record())
        self._loops.start(self._scheduler.keep_leases())
        self._loops.start(self.old_store.keep_beating())
        self._loops.start(self.old_store.keep_checking())
        self._loops.start(self.finance.keep_backfilling())
        if role is not Role.API:
            self._loops.start(self.finance.keep_watching())
            self._loops.start(self._scheduler.take_work(self.registry))
            self._loops.start(self.orders.feeds.run())
            self._loops.start(self.orders.open_order_sweep.run())
            self._loops.start(self.orders.hold_check.run())
            self._loops.start(self.reconciliation.schedule.run())
            self._loops.start(self.maintenance.keep_sweeping())
            self._loops.start(self.upgrade.watch())
        self.catalogues.start(refreshing=role is not Role.API)
        self.webhooks.start(deliver=role is not Role.API)

    async def stop(self) -> None:
        """Claimed calls run to their outcome. The rest stay queued for the next process."""
        await self._loops.drain()
        senders = (self.orders.sender, self.operations.sender, self.mail.sender)
        await asyncio.gather(*(each.close(self.config.server.drain_timeout) for each in senders))
        await self._scheduler.cancel_all()
        await self.webhooks.stop()
        await self.catalogues.stop()
        await self.connections.aclose()

    def _settings_of(self, programme: str) -> ProgrammeSettings | None:
        return self.config.programmes.get(programme)

    async def record_missing_cancels(self) -> None:
        registry = self.registry
        await self.operations.cancels.record_missing(registry.programmes, registry.connections)

    def _time_zone_of(self, programme: str) -> str:
        settings = self._settings_of(programme)
        return settings.time_zone if settings else DEFAULT_ZONE

    def _config(self) -> Config:
        return self.config


@contextlib.asynccontextmanager
async def open_gateway(
    config: Config, *, role: Role | None = Role.ALL, store_id: str | None = None
) -> AsyncIterator[Gateway]:
    """Opens a gateway. With no role, nothing runs in the background: the caller takes each step.

    `store_id` overrides the `store.id` setting.
    """
    async with open_store(replace(config.store, id=store_id or config.store.id)) as store:
        gateway = Gateway(config, store)
        try:
            if store.has_earlier_format:
                # Before the takeover: a refusal after it would leave neither release able to serve.
                await gateway.validate(config)
            last_alive = await gateway.maintenance.key_usage.last_announced()
            await gateway.upgrade.take_over()
            await gateway.configure(config)
            # At each start for a day, since the gateway that took the store over may have died.
            if role and store.now() < store.upgraded_at + WATCH_FOR:
                await gateway.record_missing_cancels()
            if role:
                await gateway.old_store.begin(last_alive=last_alive)
                gateway.start(role)
            yield gateway
        finally:
            await gateway.stop()
