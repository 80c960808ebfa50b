"""Where providers signal that an order has changed."""

from typing import Any

from litestar import Request, get
from litestar.handlers import HTTPRouteHandler
from litestar.response.base import ASGIResponse

from gateway.bootstrap import Gateway
from gateway.web.responses import Answer


def pingback_handler(gateway: Gateway) -> HTTPRouteHandler:
    @get("/pingbacks/{token:str}")
    async def receive_pingback(request: Request[Any, Any, Any]) -> ASGIResponse:
        await gateway.orders.feeds.receive_pingback(request.path_params["token"])
        return Answer(None, status=204, headers={"Cache-Control": "no-store"}).to_asgi()

    return receive_pingback
