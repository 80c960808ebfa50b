"""/metrics: the counts of every worker on this server, and the state that the store holds."""

import asyncio
from typing import Any

from litestar.handlers import ASGIRouteHandler
from litestar.response.base import ASGIResponse
from litestar.types import ASGIApp, Receive, Scope, Send
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from gateway.bootstrap import Gateway
from gateway.lib.errors import NotFound
from gateway.telemetry.metrics import start_at_zero
from gateway.telemetry.requests import REQUESTS
from gateway.telemetry.setup import metrics_folder
from gateway.web.api.gauges import read_state
from gateway.web.middleware import observed
from gateway.web.problems import problem_for

PATH = "/metrics"


def metrics_app(gateway: Gateway) -> ASGIApp:
    """Serves /metrics and nothing else, so it can have a port to itself."""
    return observed(_scrapes(gateway))


def _scrapes(gateway: Gateway) -> ASGIApp:
    async def serve(scope: Any, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        if scope["path"] == PATH and scope["method"] in ("GET", "HEAD"):
            scope["path_template"] = PATH
            response = ASGIResponse(
                body=await _scrape(gateway),
                headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4},
                is_head_response=scope["method"] == "HEAD",
            )
        else:
            response = problem_for(NotFound("route")).to_asgi()
        await response(scope, receive, send)

    return serve


def metrics_routes(gateway: Gateway) -> list[ASGIRouteHandler]:
    """For the main app: none when the metrics have their own port."""
    if gateway.config.server.metrics_port is not None:
        return []
    app = _scrapes(gateway)

    async def metrics(scope: Scope, receive: Receive, send: Send) -> None:
        await app(scope, receive, send)

    return [ASGIRouteHandler(PATH, copy_scope=False)(metrics)]


async def _scrape(gateway: Gateway) -> bytes:
    start_at_zero(gateway.config.programmes, gateway.config.providers)
    REQUESTS.publish()
    state = await read_state(gateway)
    folder = metrics_folder()
    counts = MultiProcessCollector(None, folder) if folder else REGISTRY  # type: ignore[no-untyped-call]
    return await asyncio.to_thread(lambda: generate_latest(counts) + generate_latest(state))
