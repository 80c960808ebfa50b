"""The event log, for callers that poll."""

import msgspec

from gateway.config import Scope
from gateway.events import START, event_id, position_before, position_of
from gateway.lib.errors import Gone
from gateway.web.api.routes import PROGRAMME, Call, Routes
from gateway.web.responses import Answer
from gateway.webhooks.messages import message_of
from schemas.reading import Fault, Invalid
from schemas.webhooks import EventPage, EventQuery

routes = Routes("Events")


@routes(
    "GET",
    f"{PROGRAMME}/events",
    Scope.ORDERS_READ,
    errors={410: "`cursor_expired`: retention has removed events after this cursor."},
)
async def list_events(call: Call, query: EventQuery) -> Answer[EventPage]:
    """List events, oldest first.

    These are the bodies that webhooks carry. Any event's id is also a cursor. `since` says where
    to start when there is no cursor. With `type`, a page may be short or empty before the end.
    """
    log, programme = call.gateway.events, call.programme
    if not query.cursor:
        after = position_before(query.since) if query.since else START
    elif position := position_of(programme, query.cursor):
        after = position
    else:
        fix = "must be a next_cursor or an event id of this programme"
        raise Invalid(Fault("cursor", fix, "invalid_cursor"))
    events = await log.read(programme, after=after, limit=query.limit + 1)
    # Asked second, so that a trim during the read is noticed.
    if trimmed := await log.trimmed_beyond(programme, after):
        if query.cursor:
            detail = "Events after this cursor have been removed. Start again with no cursor."
            raise Gone("cursor_expired", detail)
        after = trimmed
    page = events[: query.limit]
    body = {
        "data": [message_of(event) for event in page if query.type in (None, event.type)],
        "next_cursor": page[-1].id if page else event_id(programme, after),
        "has_more": len(events) > len(page),
    }
    return Answer(msgspec.json.encode(body))
