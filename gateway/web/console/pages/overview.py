"""Which provider is hurting, and what an operator can do about it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import msgspec

from gateway.admin.activity import MINUTES_KEPT, History, Tally
from gateway.connections import Connection
from gateway.ledger.records import as_datetime
from gateway.lib.errors import NotFound
from gateway.orders.repository import with_status
from gateway.web.console.charts import Chart, Values
from gateway.web.console.rendering import duration
from gateway.web.console.visits import Pages, Redirect, Screen, Visit, address
from schemas.lifecycle import Status
from schemas.programmes import ConnectionHealth, PauseRequest
from schemas.reading import between

RECENT_MINUTES = 5
# The share of recent calls in error from which a provider counts as failing.
FAILING_SHARE = 0.25
# The share of its timeout from which a provider's 95th percentile counts as slow.
SLOW_SHARE = 0.5

_WORST_FIRST = (
    "breaker_open",
    "failing",
    "paused",
    "slow",
    "some_errors",
    "needs_attention",
    "healthy",
    "idle",
)

pages = Pages()


class Window(msgspec.Struct):
    minutes: Annotated[int, between(RECENT_MINUTES, MINUTES_KEPT)] = 15


@dataclass(frozen=True)
class Provider:
    health: ConnectionHealth
    verdict: str


@pages("GET", "")
async def overview(visit: Visit) -> Screen:
    gateway, minutes = visit.gateway, visit.read(Window).minutes
    history = await gateway.activity.history(minutes)
    providers = [
        Provider(health, _verdict(health, history, gateway.connections.needed(health.name)))
        for health in await gateway.stats.connections()
    ]
    recent = history.latest(RECENT_MINUTES)
    providers.sort(key=lambda it: (_WORST_FIRST.index(it.verdict), -recent.errors(it.health.name)))
    programmes, repository = gateway.registry.programmes, gateway.orders.repository

    async def orders(*statuses: Status) -> int:
        counts = (
            repository.count(name, with_status(each)) for name in programmes for each in statuses
        )
        return sum(await asyncio.gather(*counts))

    values = {
        "providers": providers,
        "recent": recent,
        "recent_minutes": RECENT_MINUTES,
        "in_review": sum(await asyncio.gather(*map(gateway.review.count, programmes))),
        "unconfirmed": await orders(Status.UNCONFIRMED),
        "queued": await orders(Status.QUEUED),
        "failed": history.latest(minutes).orders(Status.FAILED),
        "minutes": minutes,
        "times": [as_datetime(start) for start in history.minutes],
        "charts": _charts(history, list(gateway.connections)),
    }
    return Screen("overview.html", values)


@pages("POST", "/providers/{connection}/pause")
async def pause(visit: Visit) -> Redirect:
    asked = visit.read(PauseRequest)
    await visit.gateway.pauses.pause(visit.path["connection"], asked, client=visit.operator)
    return Redirect(address(done="paused"))


@pages("POST", "/providers/{connection}/resume")
async def resume(visit: Visit) -> Redirect:
    await visit.gateway.pauses.resume(visit.path["connection"], client=visit.operator)
    return Redirect(address(done="resumed"))


@pages("POST", "/providers/{connection}/refresh")
async def refresh(visit: Visit) -> Redirect:
    await visit.gateway.catalogues.request_refresh(_connection(visit))
    return Redirect(address(done="refresh"))


def _connection(visit: Visit) -> str:
    if (name := visit.path["connection"]) not in visit.gateway.connections:
        raise NotFound("connection")
    return name


def _verdict(health: ConnectionHealth, history: History, connection: Connection) -> str:
    recent = history.latest(RECENT_MINUTES)
    calls, errors = recent.calls(health.name), recent.errors(health.name)
    if health.paused:
        return "paused"
    if health.breaker_open or health.name in history.tripped:
        return "breaker_open"
    if errors and errors >= FAILING_SHARE * calls:
        return "failing"
    if (recent.latency(health.name) or 0) >= SLOW_SHARE * connection.settings.timeout:
        return "slow"
    if errors:
        return "some_errors"
    if health.unconfirmed or health.catalogue.error:
        return "needs_attention"
    return "healthy" if calls else "idle"


def _charts(history: History, connections: list[str]) -> list[Chart]:
    tallies = history.minutes.values()

    def by_connection(measure: Callable[[Tally, str], float | None]) -> dict[str, Values]:
        return {name: [measure(tally, name) for tally in tallies] for name in connections}

    statuses = {"new": Status.QUEUED, "unconfirmed": Status.UNCONFIRMED, "failed": Status.FAILED}
    orders: dict[str, Values] = {
        name: [tally.orders(status) for tally in tallies] for name, status in statuses.items()
    }
    return [
        Chart("Orders", "Per minute", orders),
        Chart("Provider errors", "Calls per minute", by_connection(Tally.errors)),
        Chart("Provider latency", "95th percentile", by_connection(Tally.latency), duration, 0.02),
    ]
