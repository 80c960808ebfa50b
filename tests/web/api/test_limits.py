"""Each limit in docs/integrating/limits.md: just inside it passes, and beyond it is refused."""

import asyncio
import contextlib
import json
import tracemalloc
from pathlib import Path

import httpx
import pytest

from gateway.config.settings import ServerSettings
from gateway.config.webhooks import DeliverySettings
from gateway.lib.queries import MAX_QUERY_BYTES
from gateway.server.http import serving
from gateway.server.sockets import listen, url_of
from gateway.tools.bulk.spreadsheet import tables
from gateway.web.app import create_metrics_app, create_waiting_app
from gateway.web.parsing import MAX_DEPTH, MAX_KEY_LENGTH
from gateway.webhooks.sender import MAX_REPLY_BYTES
from providers.paging import MAX_PAGES
from providers.port import ConnectionSettings
from schemas.pages import MAX_PAGE_SIZE, PageQuery
from schemas.requests import MAX_ITEMS, MAX_QUANTITY
from tests.support.waiting import eventually
from tests.support.world import KEY, STAFF, basket, faults, open_world, treat
from tests.web.api.walking import KEYED, problem_code

MAX_BODY = ServerSettings().max_body_bytes
QUOTES = f"{STAFF}/quotes"
QUOTE = json.dumps(basket(treat("gps"))).encode()


@contextlib.asynccontextmanager
async def raw_request(world, *headers):
    """A POST whose body the test writes by hand, if at all."""
    url = httpx.URL(world.running.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    lines = [f"POST {QUOTES} HTTP/1.1", "Host: gateway", f"Authorization: Bearer {KEY}", *headers]
    with contextlib.closing(writer):
        writer.write("\r\n".join([*lines, "", ""]).encode())
        yield reader, writer


async def in_chunks(body):
    for start in range(0, len(body), 65536):
        yield body[start : start + 65536]


@pytest.mark.parametrize("sent", [bytes, in_chunks], ids=["with a length", "chunked"])
async def test_body_size(world, sent):
    assert (await world.api.post(QUOTES, content=sent(QUOTE.ljust(MAX_BODY)))).status_code == 200
    reply = await world.api.post(QUOTES, content=sent(QUOTE.ljust(MAX_BODY + 1)))
    assert problem_code(reply, 413) == "body_too_large"
    assert str(MAX_BODY) in reply.json()["detail"]


@pytest.mark.parametrize("framing", [f"Content-Length: {2**40}", "Transfer-Encoding: chunked"])
async def test_a_huge_body_is_refused_before_its_end(world, framing):
    async with raw_request(world, framing) as (reader, writer):
        writer.write(b"10000000000\r\n".ljust(MAX_BODY + 100))
        assert (await reader.readline()).startswith(b"HTTP/1.1 413")


async def test_a_half_sent_body_is_answered_and_its_connection_closed(world):
    await world.reconfigure(server={"body_timeout": 0.1})
    url = httpx.URL(world.running.url)
    for path, key, status in ((QUOTES, KEY, 408), ("/console/sign-in", "", 408), (QUOTES, "", 401)):
        head = f"POST {path} HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer {key}\r\n"
        for rest in ("Content-Length: 9\r\n\r\n{", "Transfer-Encoding: chunked\r\n\r\n1\r\n{\r\n"):
            reader, writer = await asyncio.open_connection(url.host, url.port)
            with contextlib.closing(writer):
                writer.write((head + rest).encode())
                # Sooner than the server closes any idle connection.
                until_closed = await asyncio.wait_for(reader.read(), 20)
            assert until_closed.startswith(f"HTTP/1.1 {status}".encode())
    await world.reconfigure(server={"body_timeout": None})  # later tests share this gateway


@pytest.mark.parametrize("depth", [MAX_DEPTH + 1, 100_000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
async def test_nesting(world, opening, closing, depth):
    def nested(depth):
        return opening * depth + "1" + closing * depth

    assert (await world.api.post(QUOTES, content=nested(MAX_DEPTH))).status_code == 422
    reply = await world.api.post(QUOTES, content=nested(depth))
    assert problem_code(reply, 400) == "body_too_deep"
    assert str(MAX_DEPTH) in reply.json()["detail"]


@pytest.mark.parametrize(
    ("field", "most", "body"),
    [
        ("items", MAX_ITEMS, lambda n: basket(*[treat("gps")] * n)),
        ("items[0].quantity", MAX_QUANTITY, lambda n: basket(treat("gps", quantity=n))),
        ("reference", 200, lambda n: basket(treat("gps"), reference="é" * n)),
        ("items[0].message", 2000, lambda n: basket(treat("giftpro", message="é" * n))),
    ],
)
async def test_items_quantity_and_text(world, field, most, body):
    within = await world.api.post(QUOTES, json=body(most))
    assert within.status_code == 200, within.text
    beyond = await world.api.post(QUOTES, json=body(most + 1))
    assert faults(beyond) == {field: "invalid"}
    assert str(most) in beyond.json()["detail"]


@pytest.mark.parametrize(
    "body",
    [
        {"items": [{}] * 250_000},
        {"items": [{"reward": "a"}] * 55_000},
        {f"field{number}": 1 for number in range(55_000)},
        {"items": [{"reward": "a"}], "reference": "a" * 1_000_000},
        {"a" * 1_000_000: 1},
    ],
    ids=["bad items", "good items", "unknown fields", "long text", "long name"],
)
@pytest.mark.slow
async def test_the_worst_that_fits_in_a_body_gets_a_short_answer_in_bounded_memory(world, body):
    content = json.dumps(body).encode()
    tracemalloc.start()
    try:
        reply = await world.api.post(QUOTES, content=content)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert problem_code(reply, 422) == "invalid_request"
    assert len(reply.content) < 25_000
    assert peak < 32 * MAX_BODY


async def test_page_size_on_every_list(client_with, ids):
    client = await client_with()
    for operation in KEYED:
        if "limit" in [parameter["name"] for parameter in operation.declared["parameters"]]:
            client.params = {"limit": MAX_PAGE_SIZE}
            assert (await operation.call(client, ids)).status_code == 200, operation.name
            client.params = {"limit": MAX_PAGE_SIZE + 1}
            assert faults(await operation.call(client, ids)) == {"limit": "invalid"}


async def test_query_length(world):
    query = "q=cafe".ljust(MAX_QUERY_BYTES, "+")
    assert (await world.api.get(f"{STAFF}/products?{query}")).status_code == 200
    assert problem_code(await world.api.get(f"{STAFF}/products?{query}+"), 400) == "query_too_long"


async def test_idempotency_key_length(world):
    await world.place(treat("giftpro"), key="k" * MAX_KEY_LENGTH)
    reply = await world.post("orders", basket(treat("giftpro")), key="k" * (MAX_KEY_LENGTH + 1))
    assert problem_code(reply, 400) == "idempotency_key_required"


async def test_long_keys_and_ids_are_merely_unknown(world):
    long = "a" * 30_000
    assert problem_code(await world.running.client(long).get("/v1/programmes"), 401)
    for things in ("orders", "products", "operations", "webhooks"):
        assert problem_code(await world.api.get(f"{STAFF}/{things}/{long}"), 404) == "not_found"
    reply = await world.api.get("/v1/programmes", headers={"X-Request-Id": long})
    assert len(reply.headers["X-Request-Id"]) == 32


@pytest.mark.parametrize(
    "headers",
    [[f"X-{number}: 1" for number in range(101)], ["X-Long: ".ljust(900_000, "a")]],
    ids=["count", "size"],
)
async def test_the_http_server_refuses_too_many_headers(world, headers):
    async with raw_request(world, *headers) as (reader, _):
        assert (await reader.readline()).startswith(b"HTTP/1.1 431")


async def test_provider_reply_size(store_settings):
    async with open_world(store_settings, providers={"gps": {"max_reply_bytes": 1024}}) as world:

        async def error():
            health = (await world.admin.get("/v1/admin/connections")).json()["data"]
            return next(each for each in health if each["name"] == "gps")["catalogue"]["error"]

        assert "raise max_reply_bytes" in await eventually(error)


def test_the_manual_states_the_limits():
    pages = ("integrating/limits", "operating/configuration", "integrating/webhooks")
    manual = "".join((Path(__file__).parents[3] / f"docs/{page}.md").read_text() for page in pages)
    provider = ConnectionSettings(kind="gps", base_url="http://127.0.0.1")
    stated = {
        "`max_body_bytes`": f"`{MAX_BODY}`",
        "Nesting": f"{MAX_DEPTH} levels",
        "Query string": f"{MAX_QUERY_BYTES:,} bytes",
        "`Idempotency-Key`": f"{MAX_KEY_LENGTH} ASCII",
        "Items in an order": f"{MAX_ITEMS} ",
        "`quantity`": f"{MAX_QUANTITY:,} ",
        "Page size (`limit`)": f"{MAX_PAGE_SIZE}; the default is {PageQuery().limit} ",
        "`max_reply_bytes`": f"`{provider.max_reply_bytes}`",
        "`max_single_reply_bytes`": f"`{provider.max_single_reply_bytes}`",
        "`keep_alive`": f"`{provider.keep_alive}`",
        "`body_timeout`": f"`{ServerSettings().body_timeout}`",
        "`idle_timeout`": f"`{ServerSettings().idle_timeout}`",
        "`timeout`": f"`{provider.timeout}`",
        "`catalogue_timeout`": f"`{provider.catalogue_timeout}`",
        "Pages in one listing": f"{MAX_PAGES:,} ",
        "`max_endpoints`": f"{DeliverySettings().max_endpoints} ",
        "A receiver's reply": f"{MAX_REPLY_BYTES // 2**10} KiB",
        "A spreadsheet of orders": f"{tables.MAX_BYTES // 2**20} MiB, {tables.MAX_ROWS:,} rows",
    }
    for name, limit in stated.items():
        assert f"| {name} | {limit}" in manual


async def test_the_routers_own_errors_are_problems_too(world):
    for path in ("/nowhere", "/v1", "/v1/programmes/staff/nothing", "/docs/missing.js"):
        assert problem_code(await world.api.get(path), 404) == "not_found"
    for path in (f"{STAFF}/orders", "/healthz", "/pingbacks/token"):
        reply = await world.api.put(path)
        assert problem_code(reply, 405) == "method_not_allowed"
        assert "GET" in reply.headers["Allow"]


@pytest.mark.parametrize("port", ["start-up", "metrics"])
async def test_the_start_up_and_metrics_servers_answer_with_request_ids_and_problems(world, port):
    app, served, status = {
        "start-up": (create_waiting_app(), "/healthz", 503),
        "metrics": (create_metrics_app(world.gateway), "/metrics", 404),
    }[port]
    with listen("127.0.0.1", 0) as listener:
        url = url_of(listener)
        async with serving(app, listener), httpx.AsyncClient(base_url=url, verify=False) as client:
            reply = await client.get(served, headers={"X-Request-Id": "probe-1"})
            assert (reply.status_code, reply.headers["X-Request-Id"]) == (200, "probe-1")
            assert problem_code(await client.get("/v1/programmes"), status)
