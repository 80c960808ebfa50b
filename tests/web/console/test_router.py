"""The console's routes are ordinary Litestar routes."""

import asyncio

import httpx
from litestar import Request
from litestar.exceptions import PermissionDeniedException

from gateway.web.app import create_app
from gateway.web.console.forms import MAX_FORM_BYTES
from tests.web.console.support import ROUTES, sign_in


async def statuses_of_every_route(app):
    transport = httpx.ASGITransport(app)
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as http:
        return [(await http.request(method, path)).status_code for method, path in ROUTES]


async def test_an_application_guard_sees_every_route(shared):
    seen = []

    async def deny(connection, handler):
        seen.append((connection.scope["method"], connection.scope["path"]))
        raise PermissionDeniedException

    statuses = await statuses_of_every_route(create_app(shared.gateway, guards=[deny]))

    assert (set(statuses), seen) == ({403}, ROUTES)


async def test_an_application_middleware_sees_every_route(shared):
    seen = []

    def watching(app):
        async def watch(scope, receive, send):
            seen.append((scope["method"], scope["path"]))
            await app(scope, receive, send)

        return watch

    await statuses_of_every_route(create_app(shared.gateway, middleware=[watching]))

    assert seen == ROUTES


async def test_an_application_middleware_may_read_a_form_and_the_limit_still_holds(shared):
    def reading(app):
        async def read(scope, receive, send):
            await Request(scope, receive).body()
            await app(scope, receive, send)

        return read

    transport = httpx.ASGITransport(create_app(shared.gateway, middleware=[reading]))
    async with (
        asyncio.timeout(30),
        httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as http,
    ):
        assert (await sign_in(http, then="x" * MAX_FORM_BYTES)).status_code == 413
        assert (await sign_in(http)).status_code == 303


async def test_options_lists_the_methods_without_a_session(shared):
    reply = await shared.running.client().options("/console/orders")

    assert (reply.status_code, reply.headers["allow"]) == (204, "GET, OPTIONS")
