"""A programme's webhook endpoints."""

from litestar import Controller, Response, delete, get, patch, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK, HTTP_202_ACCEPTED

from gateway.config import Scope
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_admin_or_reader, requires_programme, requires_scope
from gateway.web.api.request import ApiRequest
from gateway.webhooks import WebhookService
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
    WebhookDelivery,
)

_READ_ONLY = {409: "`endpoint_read_only`: the endpoint is in the gateway's configuration."}
_NOT_ALLOWED = {422: "Invalid, or `url_not_allowed`: outside the operator's allow-list."}
_UNCACHED = {"Cache-Control": "no-store"}


class WebhookController(Controller):
    """The routes that manage a programme's webhook endpoints, and test or replay deliveries."""

    path = "/programmes/{programme:str}/webhooks"
    tags = ("Webhooks",)
    guards = (requires_scope(Scope.WEBHOOKS_WRITE), requires_programme)

    @post(
        operation_id="create_webhook",
        contract=Contract(
            statuses={201: "Created."},
            errors={409: "`too_many_endpoints`: delete one first.", **_NOT_ALLOWED},
            example={"url": "https://hr.example.com/rewards", "events": ["order.updated"]},
        ),
    )
    async def create_webhook(
        self,
        programme: FromPath[str],
        data: JSONBody[EndpointRequest],
        webhooks: NamedDependency[WebhookService],
    ) -> Response[EndpointWithSecret]:
        """Add an endpoint.

        It gets the events from now on. Keep its `secret`: it is not shown again.
        """
        endpoint = await webhooks.create(programme, data)
        location = f"/v1/programmes/{programme}/webhooks/{endpoint.id}"
        return Response(endpoint, headers={"Location": location, **_UNCACHED})

    @get(operation_id="list_webhooks")
    async def list_webhooks(
        self,
        programme: FromPath[str],
        params: NamedDependency[PageQuery],
        webhooks: NamedDependency[WebhookService],
    ) -> Page[Endpoint]:
        """List the endpoints, configured ones included."""
        endpoints = await webhooks.endpoints(programme)
        return page_of("endpoints", endpoints, lambda endpoint: endpoint.id.encode(), params)

    @get("/{id:str}", operation_id="get_webhook")
    async def get_webhook(
        self, programme: FromPath[str], id: FromPath[str], webhooks: NamedDependency[WebhookService]
    ) -> Endpoint:
        """Read an endpoint, with its state and backlog."""
        return await webhooks.endpoint(programme, id)

    @patch(
        "/{id:str}",
        operation_id="update_webhook",
        contract=Contract(errors=_READ_ONLY | _NOT_ALLOWED, example={"events": []}),
    )
    async def update_webhook(
        self,
        programme: FromPath[str],
        id: FromPath[str],
        data: JSONBody[EndpointUpdate],
        webhooks: NamedDependency[WebhookService],
    ) -> Endpoint:
        """Change an endpoint.

        Undelivered events follow the new URL and filter.
        """
        return await webhooks.update(programme, id, data)

    @delete(
        "/{id:str}",
        operation_id="delete_webhook",
        contract=Contract(statuses={204: "Deleted."}, errors=_READ_ONLY),
    )
    async def delete_webhook(
        self, programme: FromPath[str], id: FromPath[str], webhooks: NamedDependency[WebhookService]
    ) -> None:
        """Delete an endpoint, with its backlog and attempts."""
        await webhooks.delete(programme, id)

    @post("/{id:str}/test", operation_id="send_webhook_test", status_code=HTTP_200_OK)
    async def send_webhook_test(
        self, programme: FromPath[str], id: FromPath[str], webhooks: NamedDependency[WebhookService]
    ) -> Attempt:
        """Send a test event.

        One `webhook.test` is sent at once, with no retry. The answer says what came of it.
        """
        return await webhooks.send_test(programme, id)

    @post(
        "/{id:str}/rotate-secret",
        operation_id="rotate_webhook_secret",
        status_code=HTTP_200_OK,
        contract=Contract(errors=_READ_ONLY, example={"overlap_seconds": 3600}),
    )
    async def rotate_webhook_secret(
        self,
        programme: FromPath[str],
        id: FromPath[str],
        data: JSONBody[RotationRequest],
        webhooks: NamedDependency[WebhookService],
    ) -> Response[EndpointWithSecret]:
        """Replace the secret.

        During the overlap, deliveries carry a signature by the old secret as well.
        """
        endpoint = await webhooks.rotate_secret(programme, id, overlap=data.overlap_seconds)
        return Response(endpoint, headers=_UNCACHED)

    @post("/{id:str}/enable", operation_id="enable_webhook", status_code=HTTP_200_OK)
    async def enable_webhook(
        self, programme: FromPath[str], id: FromPath[str], webhooks: NamedDependency[WebhookService]
    ) -> Endpoint:
        """Enable an endpoint again.

        Delivery resumes where it stopped.
        """
        return await webhooks.enable(programme, id)

    @get("/{id:str}/attempts", operation_id="list_webhook_attempts")
    async def list_webhook_attempts(
        self,
        programme: FromPath[str],
        id: FromPath[str],
        params: NamedDependency[PageQuery],
        webhooks: NamedDependency[WebhookService],
    ) -> Page[Attempt]:
        """List the latest attempts, newest first."""
        return await webhooks.attempts(programme, id, limit=params.limit, cursor=params.cursor)

    @post(
        "/{id:str}/replay",
        operation_id="replay_webhook_events",
        status_code=HTTP_202_ACCEPTED,
        contract=Contract(
            statuses={202: "The events will be sent."},
            errors={
                409: "`endpoint_disabled`: enable it first.",
                422: "Invalid, or `event_filtered_out`: the endpoint does not take that type.",
            },
            example={"since": "2026-03-01T09:30:00Z"},
        ),
    )
    async def replay_webhook_events(
        self,
        programme: FromPath[str],
        id: FromPath[str],
        data: JSONBody[ReplayRequest],
        webhooks: NamedDependency[WebhookService],
    ) -> Endpoint:
        """Send one event again, or all since a time.

        Each keeps its `webhook-id`.
        """
        return await webhooks.replay(programme, id, data)


class WebhookAdminController(Controller):
    path = "/admin/webhooks"
    tags = ("Admin",)
    guards = (requires_admin_or_reader,)

    @get(operation_id="get_webhook_delivery")
    async def get_webhook_delivery(
        self, webhooks: NamedDependency[WebhookService]
    ) -> WebhookDelivery:
        """Whether webhooks are paused, as they are after a restore."""
        return WebhookDelivery(await webhooks.pause.read())

    @post("/resume", operation_id="resume_webhooks", status_code=HTTP_200_OK)
    async def resume_webhooks(
        self, request: ApiRequest, webhooks: NamedDependency[WebhookService]
    ) -> WebhookDelivery:
        """Lets every gateway deliver again, starting with the events that have waited."""
        await webhooks.resume(client=request.user.name)
        return WebhookDelivery(await webhooks.pause.read())
