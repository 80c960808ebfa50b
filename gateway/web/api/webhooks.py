"""A programme's webhook endpoints."""

from gateway.config import Scope
from gateway.web.api.routes import PROGRAMME, Call, Routes
from gateway.web.responses import Answer
from schemas.cursors import page_of
from schemas.pages import Page, PageQuery
from schemas.webhooks import (
    Attempt,
    Endpoint,
    EndpointRequest,
    EndpointUpdate,
    EndpointWithSecret,
    ReplayRequest,
    RotationRequest,
)

routes = Routes("Webhooks")

_ALL = f"{PROGRAMME}/webhooks"
_ONE = f"{_ALL}/{{id}}"
_SCOPE = Scope.WEBHOOKS_WRITE
_READ_ONLY = {409: "`endpoint_read_only`: the endpoint is in the gateway's configuration."}
_NOT_ALLOWED = {422: "Invalid, or `url_not_allowed`: outside the operator's allow-list."}
_UNCACHED = {"Cache-Control": "no-store"}


@routes(
    "POST",
    _ALL,
    _SCOPE,
    statuses={201: "Created."},
    errors={409: "`too_many_endpoints`: delete one first.", **_NOT_ALLOWED},
    example={"url": "https://hr.example.com/rewards", "events": ["order.updated"]},
)
async def create_webhook(call: Call, body: EndpointRequest) -> Answer[EndpointWithSecret]:
    """Add an endpoint.

    It gets the events from now on. Keep its `secret`: it is not shown again.
    """
    endpoint = await call.gateway.webhooks.create(call.programme, body)
    location = _ONE.format(programme=call.programme, id=endpoint.id)
    return Answer(endpoint, status=201, headers={"Location": location, **_UNCACHED})


@routes("GET", _ALL, _SCOPE)
async def list_webhooks(call: Call, query: PageQuery) -> Page[Endpoint]:
    """List the endpoints, configured ones included."""
    endpoints = await call.gateway.webhooks.endpoints(call.programme)
    return page_of("endpoints", endpoints, lambda endpoint: endpoint.id.encode(), query)


@routes("GET", _ONE, _SCOPE)
async def get_webhook(call: Call, id: str) -> Endpoint:
    """Read an endpoint, with its state and backlog."""
    return await call.gateway.webhooks.endpoint(call.programme, id)


@routes("PATCH", _ONE, _SCOPE, errors=_READ_ONLY | _NOT_ALLOWED, example={"events": []})
async def update_webhook(call: Call, id: str, body: EndpointUpdate) -> Endpoint:
    """Change an endpoint.

    Undelivered events follow the new URL and filter.
    """
    return await call.gateway.webhooks.update(call.programme, id, body)


@routes("DELETE", _ONE, _SCOPE, statuses={204: "Deleted."}, errors=_READ_ONLY)
async def delete_webhook(call: Call, id: str) -> Answer[None]:
    """Delete an endpoint, with its backlog and attempts."""
    await call.gateway.webhooks.delete(call.programme, id)
    return Answer(None, status=204)


@routes("POST", f"{_ONE}/test", _SCOPE)
async def send_webhook_test(call: Call, id: str) -> Attempt:
    """Send a test event.

    One `webhook.test` is sent at once, with no retry. The answer says what came of it.
    """
    return await call.gateway.webhooks.send_test(call.programme, id)


@routes(
    "POST", f"{_ONE}/rotate-secret", _SCOPE, errors=_READ_ONLY, example={"overlap_seconds": 3600}
)
async def rotate_webhook_secret(
    call: Call, id: str, body: RotationRequest
) -> Answer[EndpointWithSecret]:
    """Replace the secret.

    During the overlap, deliveries carry a signature by the old secret as well.
    """
    webhooks = call.gateway.webhooks
    endpoint = await webhooks.rotate_secret(call.programme, id, overlap=body.overlap_seconds)
    return Answer(endpoint, headers={**_UNCACHED})


@routes("POST", f"{_ONE}/enable", _SCOPE)
async def enable_webhook(call: Call, id: str) -> Endpoint:
    """Enable an endpoint again.

    Delivery resumes where it stopped.
    """
    return await call.gateway.webhooks.enable(call.programme, id)


@routes("GET", f"{_ONE}/attempts", _SCOPE)
async def list_webhook_attempts(call: Call, id: str, query: PageQuery) -> Page[Attempt]:
    """List the latest attempts, newest first."""
    webhooks = call.gateway.webhooks
    return await webhooks.attempts(call.programme, id, limit=query.limit, cursor=query.cursor)


@routes(
    "POST",
    f"{_ONE}/replay",
    _SCOPE,
    statuses={202: "The events will be sent."},
    errors={
        409: "`endpoint_disabled`: enable it first.",
        422: "Invalid, or `event_filtered_out`: the endpoint does not take that type.",
    },
    example={"since": "2026-03-01T09:30:00Z"},
)
async def replay_webhook_events(call: Call, id: str, body: ReplayRequest) -> Answer[Endpoint]:
    """Send one event again, or all since a time.

    Each keeps its `webhook-id`.
    """
    return Answer(await call.gateway.webhooks.replay(call.programme, id, body), status=202)
