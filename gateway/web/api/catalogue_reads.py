"""Answering a catalogue read: its validators, and the short way for a page of products."""

import re
from typing import Any

from litestar import Litestar
from litestar.types import Receive, Send

from gateway.auth import ApiClient
from gateway.config import Scope
from gateway.lib.errors import Unauthenticated
from gateway.web.dependencies import (
    current_catalogues,
    current_clients,
    current_config,
    current_store,
)

_TEMPLATE = "/v1/programmes/{programme}/products"
_match_path = re.compile(_TEMPLATE.format(programme="([^/]+)")).fullmatch


class ProductPageMiddleware:
    """Answers a page of products as `list_products` would, ahead of Litestar's router.

    Such pages are most of the traffic, and routing one costs more than finding it does. The
    handler still gets every request whose key may not read the page, and all of them while a
    catalogue is yet to load. An error raised here becomes a problem in `observed`.
    """

    def __init__(self, app: Litestar) -> None:
        self._app = app
        self._next = app.asgi_handler

    async def __call__(self, scope: Any, receive: Receive, send: Send) -> None:
        match = scope.get("method") == "GET" and _match_path(scope["path"])
        if not (match and (catalogues := current_catalogues(self._app)).ready):
            return await self._next(scope, receive, send)
        # Of a repeated header, the first counts.
        asked = dict(reversed(scope["headers"]))
        programme = current_store(self._app).names.to_stored.programme(match[1])
        client = self._permitted_client(asked.get(b"authorization", b""), programme)
        if client is None:
            return await self._next(scope, receive, send)
        scope["path_template"] = _TEMPLATE
        scope["state"].update(client=client.name, programme=programme)
        settings = current_config(self._app).programme(programme)
        await client.count_request()

        body, etag = catalogues.page(programme, scope["query_string"])
        headers = [
            (name.encode(), value.encode())
            for name, value in cache_headers(etag, catalogues.age(settings)).items()
        ]
        if is_unchanged(etag, asked.get(b"if-none-match", b"").decode("latin-1")):
            status, body = 304, b""
        else:
            status, length = 200, b"%d" % len(body)
            headers += (b"content-type", b"application/json"), (b"content-length", length)
        await send({"type": "http.response.start", "status": status, "headers": headers})
        return await send({"type": "http.response.body", "body": body, "more_body": False})

    def _permitted_client(self, authorization: bytes, programme: str) -> ApiClient | None:
        try:
            client = current_clients(self._app).authenticate(authorization.decode("latin-1"))
        except Unauthenticated:
            return None
        permitted = Scope.CATALOGUE_READ in client.scopes and programme in client.programmes
        return client if permitted else None


def cache_headers(etag: str, age: int) -> dict[str, str]:
    return {"etag": etag, "cache-control": "private, no-cache", "x-catalogue-age": str(age)}


def is_unchanged(etag: str, if_none_match: str) -> bool:
    return etag in if_none_match or if_none_match.strip() == "*"
