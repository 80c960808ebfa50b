"""The event log, for callers that poll."""

from typing import Any

from litestar import Controller, Response, get
from litestar.di import NamedDependency
from litestar.params import FromPath

from gateway.config import Scope
from gateway.events import START, EventLog, event_id, position_before, position_of
from gateway.lib.errors import Gone
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.request import ApiRequest
from gateway.web.dependencies import current_store
from gateway.webhooks.messages import message_of
from schemas.reading import Fault, Invalid
from schemas.webhooks import EventPage, EventQuery


class EventController(Controller):
    """The route that pages through a programme's event log."""

    path = "/programmes/{programme:str}/events"
    tags = ("Events",)
    guards = (requires_scope(Scope.ORDERS_READ), requires_programme)

    @get(
        operation_id="list_events",
        contract=Contract(
            errors={410: "`cursor_expired`: retention has removed events after this cursor."}
        ),
    )
    async def list_events(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        params: NamedDependency[EventQuery],
        events: NamedDependency[EventLog],
    ) -> Response[EventPage]:
        """List events, oldest first.

        These are the bodies that webhooks carry. Any event's id is also a cursor. `since` says
        where to start when there is no cursor. With `type`, or a key that is set to see only some
        types, a page may be short or empty before the end.
        """
        if not params.cursor:
            after = position_before(params.since) if params.since else START
        elif position := position_of(programme, params.cursor):
            after = position
        else:
            fix = "must be a next_cursor or an event id of this programme"
            raise Invalid(Fault("cursor", fix, "invalid_cursor"))

        def wants(type: str) -> bool:
            return params.type in (None, type) and request.user.sees_event(type)

        page = await events.select(programme, wants, after=after, limit=params.limit)
        # Asked second, so that a trim during the read is noticed.
        trimmed = await events.trimmed_beyond(programme, after)
        if trimmed and params.cursor:
            detail = "Events after this cursor have been removed. Start again with no cursor."
            raise Gone("cursor_expired", detail)
        next_after = trimmed if trimmed and page.after == after else page.after
        names = current_store(request.app).names.to_current
        body: Any = {
            "data": [message_of(event, names) for event in page.events],
            "next_cursor": event_id(programme, next_after),
            "has_more": page.has_more,
        }
        return Response(body)
