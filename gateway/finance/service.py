"""What callers can ask about a programme's money, and the background work that it needs."""

from collections.abc import Callable
from datetime import date

from gateway.config import Config
from gateway.events import EventLog
from gateway.finance.budgets import Budgets
from gateway.finance.entries import list_entries
from gateway.finance.opening import Opening
from gateway.finance.reports import Report
from gateway.ledger.registry import Registry
from gateway.lib.days import day_at
from gateway.lib.tasks import repeat
from gateway.operations.repository import OperationRepository
from gateway.orders.repository import OrderRepository
from schemas.finance import Budget, JournalEntry, PeriodQuery, SpendQuery, SpendRow
from schemas.pages import Page

WATCH_INTERVAL = 1.0


class FinanceService:
    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        events: EventLog,
        registry: Registry,
        config: Callable[[], Config],
    ) -> None:
        self.journal = orders.journal
        self.opening = Opening(orders.store, orders.journal, [orders, operations])
        self.budgets = Budgets(orders, events)
        self._orders = orders
        self._registry = registry
        self._config = config
        # Each programme's day when it was last watched.
        self._days: dict[str, date] = {}

    async def entries(self, programme: str, query: PeriodQuery) -> Page[JournalEntry]:
        await self.opening.require(programme)
        return await list_entries(self.journal, programme, query)

    async def spend(self, programme: str, query: SpendQuery) -> Page[SpendRow]:
        await self.opening.require(programme)
        return await Report(self._orders, programme, query).page()

    async def budget(self, programme: str) -> Budget:
        settings = self._config().programme(programme)
        return await self.budgets.on(self._today(programme), programme, settings)

    async def keep_opening(self) -> None:
        async def open_all() -> None:
            for programme in self._registry.programmes:
                await self.opening.complete(programme)

        await repeat(open_all, every=WATCH_INTERVAL)

    async def keep_watching(self) -> None:
        await repeat(self.watch, every=WATCH_INTERVAL)

    async def watch(self) -> None:
        for programme, settings in self._config().programmes.items():
            today, earlier = self._today(programme), self._days.get(programme)
            if earlier != today:
                await self.journal.close_past_days(programme)
                if earlier:  # for what was spent in its last moments
                    await self.budgets.announce(earlier, programme, settings)
                self._days[programme] = today
            await self.budgets.announce(today, programme, settings)

    def _today(self, programme: str) -> date:
        return day_at(self._orders.store.now(), self.journal.time_zone_of(programme))
