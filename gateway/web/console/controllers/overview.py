"""Each provider's health, and what an operator can do about it."""

import asyncio
from collections.abc import Callable
from typing import Annotated, Any

import msgspec
from litestar import Controller, Request, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.response import Redirect, Template

from gateway.admin.monitoring.activity import MINUTES_KEPT, Activity, ActivityCounts, History
from gateway.admin.monitoring.backup_status import backup_status
from gateway.admin.monitoring.stats import Stats
from gateway.admin.pauses import PauseService
from gateway.admin.reconciliation.service import ReconciliationService
from gateway.admin.review.service import Review
from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.connections import Connection, Connections
from gateway.ledger.records import as_datetime
from gateway.ledger.registry import Registry
from gateway.orders import handovers
from gateway.orders.repository import with_status
from gateway.orders.service import OrderService
from gateway.web.console.charts import Chart, Values
from gateway.web.console.forms import Fields
from gateway.web.console.links import redirect_to
from gateway.web.console.templating import duration
from schemas.handover import HandoverState
from schemas.lifecycle import Status
from schemas.programmes import ConnectionHealth, PauseRequest
from schemas.reading import between, read
from schemas.reconciliation import Reconciliation

RECENT_MINUTES = 5
# The share of recent calls in error from which a provider counts as failing.
FAILING_SHARE = 0.25
# The share of its timeout from which a provider's 95th percentile counts as slow.
SLOW_SHARE = 0.5

_WORST_FIRST = (
    "out_of_funds",
    "breaker_open",
    "failing",
    "paused",
    "slow",
    "some_errors",
    "needs_attention",
    "healthy",
    "idle",
)


class Window(msgspec.Struct):
    minutes: Annotated[int, between(RECENT_MINUTES, MINUTES_KEPT)] = 15


class ProviderCard(msgspec.Struct, frozen=True):
    health: ConnectionHealth
    # The connection's stored name, under which its calls are counted.
    stored_name: str
    verdict: str
    reconciliation: Reconciliation | None


class OverviewPageController(Controller):
    """The console's front page, and its actions on connections."""

    @get()
    async def show_overview(
        self,
        activity: NamedDependency[Activity],
        config: NamedDependency[Config],
        connections: NamedDependency[Connections],
        orders: NamedDependency[OrderService],
        reconciliation: NamedDependency[ReconciliationService],
        registry: NamedDependency[Registry],
        review: NamedDependency[Review],
        stats: NamedDependency[Stats],
        fields: NamedDependency[Fields],
    ) -> Template:
        minutes = read(fields, Window).minutes
        history = await activity.history(minutes)
        results = {each.connection: each for each in await reconciliation.last_results()}
        cards = [
            ProviderCard(
                health,
                health.name,
                _verdict(health, history, connections.needed(health.name)),
                results.get(health.name),
            )
            for health in await stats.connections()
        ]
        recent = history.latest(RECENT_MINUTES)
        cards.sort(key=lambda it: (_WORST_FIRST.index(it.verdict), -recent.errors(it.health.name)))
        programmes, repository = registry.programmes, orders.repository

        async def count_orders(status: Status) -> int:
            counts = (repository.index.count(name, with_status(status)) for name in programmes)
            return sum(await asyncio.gather(*counts))

        async def count_handovers(state: HandoverState) -> int:
            counts = (handovers.count(repository, config, name, state) for name in programmes)
            return sum(await asyncio.gather(*counts))

        context = {
            "providers": cards,
            "recent": recent,
            "recent_minutes": RECENT_MINUTES,
            "in_review": sum(await asyncio.gather(*map(review.count, registry.partitions))),
            "unconfirmed": await count_orders(Status.UNCONFIRMED),
            "queued": await count_orders(Status.QUEUED),
            "failed": history.latest(minutes).orders(Status.FAILED),
            "overdue_codes": await count_handovers(HandoverState.OVERDUE),
            "failed_emails": await count_handovers(HandoverState.FAILED),
            "wants_backup": config.backup is not None,
            "backup": await backup_status(repository.store, config),
            "minutes": minutes,
            "times": [as_datetime(start) for start in history.minutes],
            "charts": _charts(history, connections),
        }
        return Template("overview.html", context=context)

    @post("/providers/{connection:str}/pause")
    async def pause(
        self,
        request: Request[Any, Any, Any],
        connection: FromPath[str],
        pauses: NamedDependency[PauseService],
        fields: NamedDependency[Fields],
        operator: NamedDependency[str],
    ) -> Redirect:
        await pauses.pause(connection, read(fields, PauseRequest), client=operator)
        return redirect_to(request, done="paused")

    @post("/providers/{connection:str}/resume")
    async def resume(
        self,
        request: Request[Any, Any, Any],
        connection: FromPath[str],
        pauses: NamedDependency[PauseService],
        operator: NamedDependency[str],
    ) -> Redirect:
        await pauses.resume(connection, client=operator)
        return redirect_to(request, done="resumed")

    @post("/providers/{connection:str}/refresh")
    async def refresh(
        self,
        request: Request[Any, Any, Any],
        connection: FromPath[str],
        catalogues: NamedDependency[CatalogueService],
    ) -> Redirect:
        await catalogues.request_refresh(connection)
        return redirect_to(request, done="refresh")


def _verdict(health: ConnectionHealth, history: History, connection: Connection) -> str:
    recent = history.latest(RECENT_MINUTES)
    calls, errors = recent.calls(health.name), recent.errors(health.name)
    if health.paused:
        return "paused"
    if health.out_of_funds_since:
        return "out_of_funds"
    if health.breaker_open or health.name in history.tripped:
        return "breaker_open"
    if errors and errors >= FAILING_SHARE * calls:
        return "failing"
    if (recent.latency(health.name) or 0) >= SLOW_SHARE * connection.settings.timeout:
        return "slow"
    if errors:
        return "some_errors"
    if health.unconfirmed or health.catalogue.error or health.catalogue.loss:
        return "needs_attention"
    return "healthy" if calls else "idle"


def _charts(history: History, connections: Connections) -> list[Chart]:
    tallies = history.minutes.values()

    def by_connection(measure: Callable[[ActivityCounts, str], float | None]) -> dict[str, Values]:
        return {
            connections.current_name(name): [measure(tally, name) for tally in tallies]
            for name in connections
        }

    statuses = {"new": Status.QUEUED, "unconfirmed": Status.UNCONFIRMED, "failed": Status.FAILED}
    orders: dict[str, Values] = {
        name: [tally.orders(status) for tally in tallies] for name, status in statuses.items()
    }
    return [
        Chart("Orders", "Per minute", orders),
        Chart("Provider errors", "Calls per minute", by_connection(ActivityCounts.errors)),
        Chart(
            "Provider latency",
            "95th percentile",
            by_connection(ActivityCounts.latency),
            duration,
            0.02,
        ),
    ]
