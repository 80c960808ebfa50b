"""Provider health, and pausing a connection."""

from litestar import Controller, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.admin.monitoring.stats import Stats
from gateway.admin.pauses import PauseService
from gateway.lib.errors import NotFound
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_admin_or_reader
from gateway.web.api.request import ApiRequest
from schemas.cursors import page_of
from schemas.pages import Page, PageQuery
from schemas.programmes import ConnectionHealth, PauseRequest


class ConnectionController(Controller):
    """The operator's routes for seeing, pausing and resuming connections to providers."""

    path = "/admin/connections"
    tags = ("Admin",)
    guards = (requires_admin_or_reader,)

    @get(operation_id="list_connections")
    async def list_connections(
        self, params: NamedDependency[PageQuery], stats: NamedDependency[Stats]
    ) -> Page[ConnectionHealth]:
        """Each connection's health: its pause, its breaker, its open orders and its catalogue."""
        healths = sorted(await stats.connections(), key=lambda each: each.name)
        return page_of("connections", healths, lambda each: each.name.encode(), params)

    @post(
        "/{connection:str}/pause",
        operation_id="pause_connection",
        status_code=HTTP_200_OK,
        contract=Contract(example={"reason": "Provider maintenance"}),
    )
    async def pause_connection(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        data: JSONBody[PauseRequest],
        stats: NamedDependency[Stats],
        pauses: NamedDependency[PauseService],
    ) -> ConnectionHealth:
        """Stops sending to a connection on every gateway, within a second.

        Its orders wait in the queue, or take a reward's next route. Reads go on.
        """
        await pauses.pause(connection, data, client=request.user.name)
        return await _health(stats, connection)

    @post("/{connection:str}/resume", operation_id="resume_connection", status_code=HTTP_200_OK)
    async def resume_connection(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        stats: NamedDependency[Stats],
        pauses: NamedDependency[PauseService],
    ) -> ConnectionHealth:
        """Lets every gateway send to a connection again, after a pause or a lack of funds.

        If its breaker is open, the next order is tried at once.

        After a restore it first lists every provider's orders, and answers 409 `not_reconciled` if
        a listing fails or may be incomplete. A drill copy answers 409 `drill`.
        """
        await pauses.resume(connection, client=request.user.name)
        return await _health(stats, connection)


async def _health(stats: Stats, name: str) -> ConnectionHealth:
    for health in await stats.connections():
        if health.name == name:
            return health
    raise NotFound("connection")
