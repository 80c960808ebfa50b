"""What a running gateway does to look after its data."""

from collections.abc import Callable

from gateway.admin.erasure import Eraser
from gateway.admin.key_usage import Sealers
from gateway.admin.restore_marker import finished_restore
from gateway.admin.retention import Retention
from gateway.config import Config
from gateway.events import EventLog
from gateway.ledger.registry import Roster
from gateway.lib.tasks import repeat
from gateway.operations.repository import OperationBook
from gateway.orders.repository import OrderBook
from gateway.webhooks import Webhooks
from providers.port import DAY

SWEEP_INTERVAL = 600


class Keeper:
    def __init__(
        self,
        orders: OrderBook,
        operations: OperationBook,
        events: EventLog,
        webhooks: Webhooks,
        roster: Roster,
        config: Callable[[], Config],
    ) -> None:
        self.eraser = Eraser(orders, operations)
        self.retention = Retention(orders, operations, events, webhooks)
        self.sealers = Sealers(orders.store)
        self._orders = orders
        self._operations = operations
        self._roster = roster
        self._config = config

    async def heed_restore(self) -> None:
        """Raises StoreRefused while a restore is unfinished."""
        if restored := await finished_restore(self._orders.store):
            self._orders.least_version = restored.least_version
            self._operations.forgotten = (restored.since, restored.at)

    async def keep_sweeping(self) -> None:
        await repeat(self._sweep, every=SWEEP_INTERVAL)

    async def _sweep(self) -> None:
        if days := self._config().retention.days:
            for programme in self._roster.programmes:
                await self.retention.sweep(programme, before=self._orders.store.now() - days * DAY)
