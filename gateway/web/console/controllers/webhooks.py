"""Webhook endpoints and their deliveries."""

from datetime import timedelta
from typing import Annotated, Any

import msgspec
import structlog
from litestar import Controller, Request, get, post
from litestar.connection import ASGIConnection
from litestar.di import NamedDependency
from litestar.handlers import BaseRouteHandler
from litestar.params import FromPath
from litestar.response import Redirect, Template

from gateway.config import Config
from gateway.ledger.records import as_datetime
from gateway.store import Store
from gateway.web.console.forms import Fields
from gateway.web.console.links import redirect_to
from gateway.web.dependencies import current_config
from gateway.webhooks import WebhookService
from schemas.pages import PageQuery
from schemas.reading import between, read
from schemas.webhooks import Endpoint, ReplayRequest

ENDPOINT = "/{programme:str}/{endpoint:str}"
PAGE_SIZE = 25

log = structlog.get_logger()


class Lookback(msgspec.Struct):
    hours: Annotated[int, between(1, 72)]


class ListedEndpoint(msgspec.Struct):
    programme: str
    endpoint: Endpoint


async def requires_known_programme(
    connection: ASGIConnection[Any, Any, Any, Any], _: BaseRouteHandler
) -> None:
    current_config(connection.app).programme(connection.path_params["programme"])


class WebhookPageController(Controller):
    """The pages that show webhook endpoints and their attempts, and act on them."""

    path = "/webhooks"

    @get()
    async def list_endpoints(
        self, config: NamedDependency[Config], webhooks: NamedDependency[WebhookService]
    ) -> Template:
        endpoints = [
            ListedEndpoint(programme, endpoint)
            for programme in config.programmes
            for endpoint in await webhooks.endpoints(programme)
        ]
        context = {"endpoints": endpoints, "pause": await webhooks.pause.read()}
        return Template("webhooks.html", context=context)

    @post("/resume")
    async def resume(
        self,
        request: Request[Any, Any, Any],
        webhooks: NamedDependency[WebhookService],
        operator: NamedDependency[str],
    ) -> Redirect:
        await webhooks.resume(client=operator)
        return redirect_to(request, "webhooks", done="delivering")

    @get(ENDPOINT, guards=[requires_known_programme])
    async def show_endpoint(
        self,
        programme: FromPath[str],
        endpoint: FromPath[str],
        webhooks: NamedDependency[WebhookService],
        fields: NamedDependency[Fields],
    ) -> Template:
        cursor = read(fields, PageQuery).cursor
        context = {
            "programme": programme,
            "endpoint": await webhooks.endpoint(programme, endpoint),
            "page": await webhooks.attempts(programme, endpoint, limit=PAGE_SIZE, cursor=cursor),
            "cursor": cursor,
        }
        return Template("endpoint.html", context=context)

    @post(f"{ENDPOINT}/replay", guards=[requires_known_programme])
    async def replay(
        self,
        request: Request[Any, Any, Any],
        programme: FromPath[str],
        endpoint: FromPath[str],
        webhooks: NamedDependency[WebhookService],
        store: NamedDependency[Store],
        fields: NamedDependency[Fields],
        operator: NamedDependency[str],
    ) -> Redirect:
        if "hours" in fields:
            lookback = timedelta(hours=read(fields, Lookback).hours)
            replay = ReplayRequest(since=as_datetime(store.now()) - lookback)
        else:
            replay = read(fields, ReplayRequest)
        await webhooks.replay(programme, endpoint, replay)
        log.info("webhook_replayed", programme=programme, endpoint=endpoint, client=operator)
        return redirect_to(request, "webhooks", programme, endpoint, done="replayed")

    @post(f"{ENDPOINT}/enable", guards=[requires_known_programme])
    async def enable(
        self,
        request: Request[Any, Any, Any],
        programme: FromPath[str],
        endpoint: FromPath[str],
        webhooks: NamedDependency[WebhookService],
        operator: NamedDependency[str],
    ) -> Redirect:
        await webhooks.enable(programme, endpoint)
        log.info("webhook_enabled", programme=programme, endpoint=endpoint, client=operator)
        return redirect_to(request, "webhooks", programme, endpoint, done="enabled")
