"""Where providers signal that an order has changed."""

from litestar import Response, get
from litestar.di import NamedDependency
from litestar.params import FromPath
from litestar.status_codes import HTTP_204_NO_CONTENT

from gateway.orders.service import OrderService


@get("/pingbacks/{token:str}", operation_id="receive_pingback", status_code=HTTP_204_NO_CONTENT)
async def receive_pingback(
    token: FromPath[str], orders: NamedDependency[OrderService]
) -> Response[None]:
    await orders.feeds.receive_pingback(token)
    return Response(None, headers={"Cache-Control": "no-store"})
