"""Provider health, and pausing a connection."""

from gateway.config import Scope
from gateway.lib.errors import NotFound
from gateway.web.api.routes import ADMIN, Call, Routes
from schemas.cursors import page_of
from schemas.pages import Page, PageQuery
from schemas.programmes import ConnectionHealth, PauseRequest

routes = Routes("Admin")

CONNECTION = f"{ADMIN}/connections/{{connection}}"


@routes("GET", f"{ADMIN}/connections", Scope.ADMIN)
async def list_connections(call: Call, query: PageQuery) -> Page[ConnectionHealth]:
    """Each connection's health: its pause, its breaker, its open orders and its catalogue."""
    healths = sorted(await call.gateway.stats.connections(), key=lambda each: each.name)
    return page_of("connections", healths, lambda each: each.name.encode(), query)


@routes("POST", f"{CONNECTION}/pause", Scope.ADMIN, example={"reason": "Provider maintenance"})
async def pause_connection(call: Call, connection: str, body: PauseRequest) -> ConnectionHealth:
    """Stops sending to it on every replica, within a second.

    Its orders wait in the queue, or take a reward's next route. Reads go on.
    """
    await call.gateway.pauses.pause(connection, body, client=call.client.name)
    return await _health(call, connection)


@routes("POST", f"{CONNECTION}/resume", Scope.ADMIN)
async def resume_connection(call: Call, connection: str) -> ConnectionHealth:
    """Lets every replica send to it again."""
    await call.gateway.pauses.resume(connection, client=call.client.name)
    return await _health(call, connection)


async def _health(call: Call, name: str) -> ConnectionHealth:
    for health in await call.gateway.stats.connections():
        if health.name == name:
            return health
    raise NotFound("connection")
