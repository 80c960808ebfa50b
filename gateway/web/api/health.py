"""The probes: /healthz and /readyz. They need no key."""

import asyncio
from typing import Any, Literal

import msgspec
from litestar import get
from litestar.handlers import HTTPRouteHandler
from litestar.response.base import ASGIResponse
from litestar.types import ASGIApp, Receive, Scope, Send

from gateway.bootstrap import Gateway
from gateway.store import StoreUnavailable
from gateway.web.middleware import observed
from gateway.web.problems import problem_for
from gateway.web.responses import Answer

# Under the one second that a probe is usually given.
STORE_TIMEOUT = 0.5


class Liveness(msgspec.Struct):
    alive: bool


class Readiness(msgspec.Struct, kw_only=True):
    """Once a process has reached its store, an outage shows in `store` but leaves it ready.

    Replicas share the store: taking them all out of rotation would stop catalogue reads too.
    """

    ready: bool
    store: Literal["ok", "unavailable"]
    catalogues: Literal["ok", "loading"]
    draining: bool


def is_warmed_up(gateway: Gateway) -> bool:
    gateway.process.warmed_up |= gateway.catalogues.ready
    return gateway.process.warmed_up


def health_handlers(gateway: Gateway) -> list[HTTPRouteHandler]:
    @get("/healthz")
    async def healthz() -> ASGIResponse:
        return _alive().to_asgi()

    @get("/readyz")
    async def readyz() -> ASGIResponse:
        store_is_well = await _store_is_well(gateway)
        all_warm = gateway.process.all_warm
        warm = is_warmed_up(gateway) and (all_warm is None or await all_warm())
        draining = gateway.process.draining
        readiness = Readiness(
            ready=warm and not draining,
            store="ok" if store_is_well else "unavailable",
            catalogues="ok" if gateway.catalogues.ready else "loading",
            draining=draining,
        )
        return Answer(readiness, status=200 if readiness.ready else 503).to_asgi()

    return [healthz, readyz]


def waiting_app() -> ASGIApp:
    """Stands in for the gateway until the store first answers."""
    waiting = Readiness(ready=False, store="unavailable", catalogues="loading", draining=False)
    probes: dict[str, Answer[Any]] = {"/healthz": _alive(), "/readyz": Answer(waiting, status=503)}

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        if answer := probes.get(scope["path"]):
            scope["path_template"] = scope["path"]
        else:
            answer = problem_for(StoreUnavailable())
        await answer.to_asgi()(scope, receive, send)

    return observed(app)


def _alive() -> Answer[Liveness]:
    return Answer(Liveness(alive=True))


async def _store_is_well(gateway: Gateway) -> bool:
    try:
        return await asyncio.wait_for(gateway.store.healthy(), STORE_TIMEOUT)
    except TimeoutError:
        return False
