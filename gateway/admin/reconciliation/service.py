"""Reconciling on request and on schedule, and what the results add up to."""

import asyncio

import structlog
from msgspec.structs import asdict

from gateway.admin.reconciliation.results import LastResults
from gateway.admin.reconciliation.run import ReconciliationRun
from gateway.connections import Connection, Connections
from gateway.ledger.recurring import RecurringJob, Timing
from gateway.ledger.registry import Registry
from gateway.operations.repository import OperationRepository
from gateway.orders.repository import OrderRepository, with_discrepancy
from providers.calls import read_each
from schemas.features import Feature
from schemas.reading import Fault, Invalid, suggestion
from schemas.reconciliation import ReconcileRequest, Reconciliation
from schemas.review import DISCREPANCIES, ReviewReason

# A reconciliation that could not check is tried this many times in its interval, and at most once a
# minute.
_TRIES = 24
_SHORTEST_RETRY = 60

log = structlog.get_logger()


class ReconciliationService:
    """Reconciles connections on request and on schedule, and keeps the last result of each."""

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        connections: Connections,
        registry: Registry,
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._connections = connections
        self._registry = registry
        self._store = orders.store
        self._results = LastResults(self._store)
        # The first run waits a whole interval, so after a restore callers can replay before it.
        self.schedule = RecurringJob(
            "reconcile", self._store, connections, self._scheduled, self._timing, waits_first=True
        )

    async def reconcile(self, request: ReconcileRequest) -> list[Reconciliation]:
        """Reconciles one connection, or all. Runs may overlap: a case is raised only once."""
        since = request.since.timestamp()
        if since > self._store.now():
            raise Invalid(Fault("since", "is in the future; give an earlier date or time"))
        if request.connection not in (None, *self._connections):
            known = map(self._connections.current_name, self._connections)
            fix = suggestion(str(request.connection), known)
            raise Invalid(Fault("connection", f"is not configured; {fix}"))
        chosen = [it for it in self._by_name() if request.connection in (None, it.name)]
        return await read_each(lambda connection: self._reconcile(connection, since), chosen)

    async def last_results(self) -> list[Reconciliation]:
        """The last result of each configured connection that has been reconciled."""
        results = await asyncio.gather(*(self._results.of(it.name) for it in self._by_name()))
        return [result for result in results if result]

    async def open_cases(self, connection: str) -> dict[ReviewReason, int]:
        """Counts a connection's open discrepancy cases by reason, whatever raised them."""
        index, programmes = self._orders.index, self._registry.programmes
        counts = {}
        for reason in DISCREPANCIES:
            prefix = with_discrepancy(connection, reason)
            in_each = await asyncio.gather(*(index.count(each, prefix) for each in programmes))
            counts[reason] = sum(in_each)
        return counts

    async def _scheduled(self, connection: Connection) -> bool:
        settings = connection.settings
        period = max(settings.reconcile_period, 2 * settings.reconcile_interval)
        return (await self._reconcile(connection, self._store.now() - period)).problem is None

    async def _reconcile(self, connection: Connection, since: float) -> Reconciliation:
        run = ReconciliationRun(connection, since, self._orders, self._operations, self._registry)
        result = await run.run()
        await self._results.save(result)
        say = log.info if result.verdict in ("agrees", "differs") else log.warning
        outcome = {"verdict": result.verdict, "problem": result.problem, **asdict(result.counts)}
        say("reconciled", connection=connection.name, **outcome)
        return result

    def _timing(self, connection: Connection) -> Timing | None:
        every = connection.settings.reconcile_interval
        # A drill copy would spend the real account's rate, and know none of its newer orders.
        if not every or self._store.drill_since or not connection.supports(Feature.IMPORT_ORDERS):
            return None
        return Timing(every, retry_after=max(every / _TRIES, _SHORTEST_RETRY))

    def _by_name(self) -> list[Connection]:
        return sorted(self._connections.values(), key=lambda each: each.current_name)
