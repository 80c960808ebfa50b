"""The API is ordinary Litestar: what is added to the application applies to every route."""

import asyncio
from collections import defaultdict

import httpx
import pytest
from litestar import Request
from litestar.exceptions import PermissionDeniedException

from gateway.web.app import create_app
from tests.support.world import KEY, STAFF, basket, treat
from tests.web.api.walking import KEYED, problem_code


def client_of(app, **headers):
    headers = {"Authorization": f"Bearer {KEY}", **headers}
    transport = httpx.ASGITransport(app)
    return httpx.AsyncClient(transport=transport, base_url="http://gateway", headers=headers)


async def test_an_application_guard_that_denies_everything_stops_every_route(world, ids):
    async def deny(connection, handler):
        raise PermissionDeniedException

    async with client_of(create_app(world.gateway, guards=[deny])) as client:
        for operation in KEYED:
            assert problem_code(await operation.call(client, ids), 403) == "forbidden"


async def test_an_application_middleware_sees_every_route(world, ids):
    seen = []

    def watching(app):
        async def watch(scope, receive, send):
            seen.append(scope["route_handler"].operation_id)
            await app(scope, receive, send)

        return watch

    async with client_of(create_app(world.gateway, middleware=[watching])) as client:
        for operation in KEYED:
            await operation.call(client, ids)
    assert seen == [operation.name for operation in KEYED]


async def test_an_application_guard_may_read_the_body(world):
    body, seen = basket(treat("giftpro")), []

    async def read(connection, handler):
        seen.append(await connection.json())

    async with client_of(create_app(world.gateway, guards=[read])) as client:
        reply = await client.post(f"{STAFF}/quotes", json=body)
    assert (reply.status_code, seen) == (200, [body])


async def test_an_application_middleware_may_read_the_body_and_the_limit_still_holds(world):
    def reading(app):
        async def read(scope, receive, send):
            await Request(scope, receive).body()
            await app(scope, receive, send)

        return read

    too_much = b" " * (world.gateway.config.server.max_body_bytes + 1)
    async with (
        asyncio.timeout(30),
        client_of(create_app(world.gateway, middleware=[reading])) as client,
    ):
        quoted = await client.post(f"{STAFF}/quotes", json=basket(treat("giftpro")))
        refused = await client.post(f"{STAFF}/quotes", content=too_much)
    assert quoted.status_code == 200
    assert problem_code(refused, 413) == "body_too_large"


async def test_the_middleware_answers_a_page_of_products_as_its_handler_does(world):
    products = f"{STAFF}/products"
    etag = (await world.api.get(products)).headers["ETag"]
    requests = [
        (products, {}),
        (products, {"Accept-Encoding": "identity"}),
        (products, {"If-None-Match": etag}),
        (products, {"Authorization": "Bearer not-a-key"}),
        (f"{STAFF}//products/?limit=2", {}),
        (f"{products}?limit=2&limit=3", {}),
        (f"{products}?colour=red", {}),
        ("/v1/programmes/sales/products", {}),
    ]

    async def replies(app):
        async with client_of(app, **{"X-Request-Id": "same"}) as client:
            got = [await client.get(path, headers=headers) for path, headers in requests]
        for reply in got:
            if "x-catalogue-age" in reply.headers:
                reply.headers["x-catalogue-age"] = "any"
        return [(reply.status_code, dict(reply.headers), reply.content) for reply in got]

    async def allow(connection, handler):
        """An application with a guard of its own leaves every page to the handler."""

    by_the_middleware = await replies(create_app(world.gateway))
    assert await replies(create_app(world.gateway, guards=[allow])) == by_the_middleware
    assert [status for status, *_ in by_the_middleware] == [200, 200, 304, 401, 200, 422, 422, 404]


async def test_a_page_of_products_is_the_only_read_that_is_not_routed(world, ids):
    app, routed = create_app(world.gateway), []

    async def watch(scope, receive, send):
        await app(scope, receive, send)
        routed.append("route_handler" in scope)

    reads = [operation for operation in KEYED if operation.method == "GET"]
    async with client_of(watch) as client:
        for operation in reads:
            await operation.call(client, ids)
    assert routed == [operation.name != "list_products" for operation in reads]


async def test_options_lists_a_paths_methods_without_a_key(world):
    for path in {operation.path for operation in KEYED}:
        methods = {"OPTIONS", *(each.method for each in KEYED if each.path == path)}
        reply = await world.running.client().options(path.format_map(defaultdict(lambda: "any")))
        assert (reply.status_code, reply.headers["Allow"]) == (204, ", ".join(sorted(methods)))


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/metrics"])
async def test_a_monitor_may_ask_with_head(world, path):
    reply = await world.running.client().head(path)
    assert (reply.status_code, reply.content) == (200, b"")
