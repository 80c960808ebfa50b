"""Webhook endpoints and their deliveries."""

from datetime import timedelta
from typing import Annotated

import msgspec
import structlog

from gateway.ledger.records import as_datetime
from gateway.web.console.visits import Pages, Redirect, Screen, Visit, address
from schemas.pages import PageQuery
from schemas.reading import between
from schemas.webhooks import ReplayRequest

ENDPOINT = "/webhooks/{programme}/{endpoint}"

pages = Pages()

log = structlog.get_logger()


class Lookback(msgspec.Struct):
    hours: Annotated[int, between(1, 72)]


@pages("GET", "/webhooks")
async def list_endpoints(visit: Visit) -> Screen:
    endpoints = [
        (programme, endpoint)
        for programme in visit.gateway.config.programmes
        for endpoint in await visit.gateway.webhooks.endpoints(programme)
    ]
    return Screen("webhooks.html", {"endpoints": endpoints})


@pages("GET", ENDPOINT)
async def show_endpoint(visit: Visit) -> Screen:
    webhooks, (programme, id) = visit.gateway.webhooks, _named(visit)
    cursor = visit.read(PageQuery).cursor
    values = {
        "programme": programme,
        "endpoint": await webhooks.endpoint(programme, id),
        "page": await webhooks.attempts(programme, id, limit=25, cursor=cursor),
    }
    return Screen("endpoint.html", values)


@pages("POST", f"{ENDPOINT}/replay")
async def replay(visit: Visit) -> Redirect:
    programme, id = _named(visit)
    if "hours" in visit.fields:
        now = as_datetime(visit.gateway.store.now())
        request = ReplayRequest(since=now - timedelta(hours=visit.read(Lookback).hours))
    else:
        request = visit.read(ReplayRequest)
    await visit.gateway.webhooks.replay(programme, id, request)
    log.info("webhook_replayed", programme=programme, endpoint=id, client=visit.operator)
    return Redirect(address("webhooks", programme, id, done="replayed"))


@pages("POST", f"{ENDPOINT}/enable")
async def enable(visit: Visit) -> Redirect:
    programme, id = _named(visit)
    await visit.gateway.webhooks.enable(programme, id)
    log.info("webhook_enabled", programme=programme, endpoint=id, client=visit.operator)
    return Redirect(address("webhooks", programme, id, done="enabled"))


def _named(visit: Visit) -> tuple[str, str]:
    visit.gateway.config.programme(visit.path["programme"])  # or it is not found
    return visit.path["programme"], visit.path["endpoint"]
