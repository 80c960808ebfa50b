"""Answering a catalogue read: its headers, and the short way for a page of products."""

import re
from functools import lru_cache
from typing import Any

from litestar import Litestar
from litestar.types import Receive, Send

from gateway.auth import ApiClient
from gateway.catalogue.page_cache import CachedPage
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
_CODING = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q\s*=\s*([01](?:\.[0-9]*)?)\s*)?").fullmatch

# A request's headers, and an answer's.
Asked = dict[bytes, bytes]
Headers = list[tuple[bytes, bytes]]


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
        if scope.get("method") != "GET" or not scope["path"].endswith("/products"):
            return await self._next(scope, receive, send)
        if (reply := await self._answer(scope)) is None:
            return await self._next(scope, receive, send)
        status, headers, body = reply
        await send({"type": "http.response.start", "status": status, "headers": headers})
        return await send({"type": "http.response.body", "body": body, "more_body": False})

    async def _answer(self, scope: Any) -> tuple[int, Headers, bytes] | None:
        """None for a request that is the handler's."""
        match, catalogues = _match_path(scope["path"]), current_catalogues(self._app)
        if not (match and catalogues.ready):
            return None
        clients, asked = current_clients(self._app), headers_of(scope)
        programme = current_store(self._app).names.to_stored.programme(match[1])
        try:
            client = clients.authenticate(asked.get(b"authorization", b"").decode("latin-1"))
        except Unauthenticated:
            return None
        if Scope.CATALOGUE_READ not in client.scopes or programme not in client.programmes:
            return None
        _label(scope, client, programme)
        await client.count_request()

        settings = current_config(self._app).programme(programme)
        page = catalogues.page(programme, scope["query_string"], gzip=prefers_gzip(asked))
        return answer(page, catalogues.age(settings), asked)


def _label(scope: Any, client: ApiClient, programme: str) -> None:
    """For the request's count, span and log line."""
    scope["path_template"], state = _TEMPLATE, scope["state"]
    state["client"], state["programme"] = client.name, programme


def answer(page: CachedPage, age: int, asked: Asked) -> tuple[int, Headers, bytes]:
    """The status, headers and body."""
    etag, known = page.etag.encode(), asked.get(b"if-none-match")
    headers = [
        (b"etag", etag),
        (b"cache-control", b"private, no-cache"),
        (b"vary", b"Accept-Encoding"),
        (b"x-catalogue-age", b"%d" % age),
    ]
    if known and (etag in known or known.strip() == b"*"):
        return 304, headers, b""
    headers += (b"content-type", b"application/json"), (b"content-length", b"%d" % len(page.body))
    if page.gzipped:
        headers.append((b"content-encoding", b"gzip"))
    return 200, headers, page.body


def headers_of(scope: Any) -> Asked:
    """Of a repeated header, the first counts."""
    return dict(reversed(scope["headers"]))


def prefers_gzip(asked: Asked) -> bool:
    return _prefers_gzip(asked.get(b"accept-encoding", b""))


@lru_cache(maxsize=64)
def _prefers_gzip(accept_encoding: bytes) -> bool:
    """By RFC 9110, 12.5.3. A caller that accepts neither gzip nor plain text gets plain text."""
    codings = map(_CODING, accept_encoding.decode("latin-1").lower().split(","))
    weights = {each[1].removeprefix("x-"): float(each[2] or 1) for each in codings if each}
    gzip, identity = (weights.get(name, weights.get("*", 0)) for name in ("gzip", "identity"))
    return gzip > 0 and gzip >= identity
