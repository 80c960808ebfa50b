"""Answering a catalogue read: its validators, and the short way for a page of products."""

from litestar.middleware import ASGIMiddleware
from litestar.response.base import ASGIResponse
from litestar.types import ASGIApp, Receive, Scope, Send

from gateway.catalogue import CatalogueService
from gateway.web.api.request import ApiRequest
from gateway.web.dependencies import current_catalogues


class ProductPageMiddleware(ASGIMiddleware):
    """Answers as `list_products` would, after the same guards and rate limit.

    Pages of products are most of the traffic, and calling a handler costs more than finding a
    page does. While a catalogue is still to be loaded, requests go on to the handler.
    """

    async def handle(self, scope: Scope, receive: Receive, send: Send, next_app: ASGIApp) -> None:
        catalogues = current_catalogues(scope["litestar_app"])
        if not catalogues.ready:
            return await next_app(scope, receive, send)
        request, handler = ApiRequest(scope, receive, send), scope["route_handler"]
        for guard in handler.resolve_guards():
            await guard(request, handler)  # type: ignore[misc]
        await request.user.count_request()
        page = catalogues.page(scope["path_params"]["programme"], scope["query_string"])
        status, body, headers = conditional(request, catalogues, *page)
        response = ASGIResponse(body=body, status_code=status, headers=headers)
        return await response(scope, receive, send)


def conditional(
    request: ApiRequest, catalogues: CatalogueService, body: bytes, etag: str
) -> tuple[int, bytes, dict[str, str]]:
    """The status, body and headers: a 304 if the caller has this body already."""
    headers = {
        "ETag": etag,
        "Cache-Control": "private, no-cache",
        "X-Catalogue-Age": str(catalogues.age(request.programme_settings)),
    }
    known = request.headers.get("if-none-match", "")
    if etag in known or known.strip() == "*":
        return 304, b"", headers
    return 200, body, headers
