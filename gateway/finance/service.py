"""What callers can ask about a programme's money, and the background work that it needs."""

from collections.abc import Callable
from datetime import date
from itertools import count, islice

from msgspec.structs import replace

from gateway.config import Config
from gateway.events import EventLog
from gateway.finance.budgets import Budgets
from gateway.finance.entries import list_entries
from gateway.finance.reports import Report
from gateway.finance.tables import merged
from gateway.ledger.journal_backfill import JournalBackfill
from gateway.ledger.registry import Registry
from gateway.lib.days import day_at
from gateway.lib.tasks import repeat
from gateway.operations.repository import OperationRepository
from gateway.orders.repository import OrderRepository
from schemas.finance import Budget, JournalEntry, PeriodQuery, SpendQuery, SpendRow
from schemas.pages import MAX_PAGE_SIZE, Page

WATCH_INTERVAL = 1.0


class FinanceService:
    """Serves a programme's journal, spend reports and budget, and watches its thresholds."""

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        events: EventLog,
        registry: Registry,
        config: Callable[[], Config],
    ) -> None:
        self.journal = orders.journal
        self.backfill = JournalBackfill(orders.store, orders.journal, [orders, operations])
        self.budgets = Budgets(orders, events)
        self._orders = orders
        self._registry = registry
        self._config = config
        # Each programme's day when it was last watched.
        self._days: dict[str, date] = {}

    async def entries(self, programme: str, query: PeriodQuery) -> Page[JournalEntry]:
        await self.backfill.require(programme)
        return await list_entries(self.journal, programme, query)

    async def spend(self, programme: str, query: SpendQuery) -> Page[SpendRow]:
        await self.backfill.require(programme)
        return await Report(self._orders, programme, query).page()

    async def whole_report(
        self, programme: str, query: SpendQuery, *, most_pages: int | None = None
    ) -> tuple[list[SpendRow], bool]:
        """Returns a report's pages merged, and False if `most_pages` cut the report short."""
        rows, cursor = [], None
        for _ in islice(count(), most_pages):
            page = await self.spend(programme, replace(query, limit=MAX_PAGE_SIZE, cursor=cursor))
            rows += page.data
            if (cursor := page.next_cursor) is None:
                break
        return merged(rows), cursor is None

    async def recent_metadata_keys(self, programme: str) -> list[str]:
        latest = await self.journal.latest(programme, limit=MAX_PAGE_SIZE)
        ids = (label for posted in latest for label in posted.posting().labels)
        return sorted({key for key, _ in (await self.journal.labels.read(programme, ids)).values()})

    async def budget(self, programme: str) -> Budget:
        settings = self._config().programme(programme)
        return await self.budgets.on(self.today(programme), programme, settings)

    async def keep_backfilling(self) -> None:
        async def backfill_all() -> None:
            for programme in self._registry.programmes:
                await self.backfill.complete(programme)

        await repeat(backfill_all, every=WATCH_INTERVAL)

    async def keep_watching(self) -> None:
        await repeat(self.watch, every=WATCH_INTERVAL)

    async def watch(self) -> None:
        for programme, settings in self._config().programmes.items():
            today, earlier = self.today(programme), self._days.get(programme)
            if earlier != today:
                await self.journal.close_past_days(programme)
                if earlier:  # for what was spent in the previous day's last moments
                    await self.budgets.announce(earlier, programme, settings)
                self._days[programme] = today
            await self.budgets.announce(today, programme, settings)

    def today(self, programme: str) -> date:
        return day_at(self._orders.store.now(), self.journal.time_zone_of(programme))
