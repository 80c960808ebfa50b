"""An operator pausing and resuming a connection, from the API or the console."""

import structlog

from gateway.auth import actor_name
from gateway.connections import Connections
from gateway.lib.errors import NotFound
from schemas.programmes import PauseRequest

log = structlog.get_logger()


class PauseService:
    def __init__(self, connections: Connections) -> None:
        self._connections = connections

    async def pause(self, connection: str, request: PauseRequest, *, client: str) -> None:
        self._require(connection)
        by = actor_name(client, request.by)
        await self._connections.pause(connection, by=by, reason=request.reason)
        log.info("connection_paused", connection=connection, client=client)

    async def resume(self, connection: str, *, client: str) -> None:
        self._require(connection)
        await self._connections.resume(connection)
        log.info("connection_resumed", connection=connection, client=client)

    def _require(self, connection: str) -> None:
        if connection not in self._connections:
            raise NotFound("connection")
