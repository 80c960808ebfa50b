"""What a running gateway does to look after its data."""

from collections.abc import Callable

from gateway.admin.data.erasure import Eraser
from gateway.admin.data.retention import Retention
from gateway.admin.key_usage import KeyUsage
from gateway.admin.recovery.restore_marker import finished_restore
from gateway.audit import AuditTrail
from gateway.config import Config
from gateway.events import EventLog
from gateway.ledger.registry import Registry
from gateway.lib.tasks import repeat
from gateway.operations.repository import OperationRepository
from gateway.orders.repository import OrderRepository
from gateway.webhooks import WebhookService
from providers.port import DAY

SWEEP_INTERVAL = 600


class Maintenance:
    """Runs retention in the background, and gives access to erasure and to the keys in use."""

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        events: EventLog,
        webhooks: WebhookService,
        registry: Registry,
        audit: AuditTrail,
        config: Callable[[], Config],
    ) -> None:
        self.eraser = Eraser(orders, operations, audit, config)
        self.retention = Retention(orders, operations, events, webhooks)
        self.key_usage = KeyUsage(orders.store)
        self._orders = orders
        self._operations = operations
        self._registry = registry
        self._audit = audit
        self._config = config

    async def apply_restore_marker(self) -> None:
        """Tells the repositories of the last restore. Raises StoreRefused if it is unfinished."""
        if restored := await finished_restore(self._orders.store):
            self._orders.min_version = self._operations.min_version = restored.min_version
            self._orders.forgotten = self._operations.forgotten = (restored.since, restored.at)

    async def keep_sweeping(self) -> None:
        await repeat(self._sweep, every=SWEEP_INTERVAL)

    async def _sweep(self) -> None:
        retention, now = self._config().retention, self._orders.store.now()
        if days := retention.days:
            for programme in self._registry.partitions:
                await self.retention.sweep(programme, before=now - days * DAY)
        for programme in self._registry.programmes:
            await self.eraser.forget_recipients(programme, now)
        await self._audit.trim(before=now - retention.audit_days * DAY)
