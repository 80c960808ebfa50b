"""An order's trace, as a collector receives it from a real process."""

import asyncio
import secrets

import pytest

from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, STAFF, basket, placed_as, treat
from tests.system.served import served_world

CALLER = "b" * 16
ORDERING = ("POST /v1/programmes/{programme}/orders", "server")
BUYING = ("POST create_order", "client")
ONLY_WHAT_CALLERS_SAMPLE = {
    "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
    "OTEL_TRACES_SAMPLER_ARG": "0",
}


@pytest.fixture(scope="module", params=[{}, ONLY_WHAT_CALLERS_SAMPLE], ids=["all", "ratio"])
async def world(request, tmp_path_factory, store_server):
    folder = tmp_path_factory.mktemp("traces")
    async with served_world(folder, store_server.settings(), env=request.param) as served:
        served.samples_all = not request.param
        yield served


def new_trace(flags="01"):
    trace_id = secrets.token_hex(16)
    return trace_id, {"traceparent": f"00-{trace_id}-{CALLER}-{flags}"}


async def traced_order(world, provider, **headers):
    trace_id, context = new_trace()
    reply = await world.post("orders", basket(treat(provider)), **context, **headers)
    assert reply.is_success, reply.text
    return trace_id, reply.json()


async def path_to_provider(world, trace_id):
    """The spans from the caller's down to the call that bought, once all have arrived."""

    def whole_path():
        spans = {span.span_id: span for span in world.collector.trace(trace_id)}
        path = [
            span
            for span in spans.values()
            if span.name == "POST create_order" and span.attributes["rewards.outcome"] == "ok"
        ]
        while path and path[0].parent_id in spans:
            path.insert(0, spans[path[0].parent_id])
        return path and path[0].parent_id == CALLER and path

    return [(span.name, span.kind) for span in await eventually(whole_path)]


def linked_to(world, trace_id):
    spans = list(world.collector.spans)
    return [span for span in spans if trace_id in [trace for trace, _ in span.links]]


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_one_trace_runs_from_the_caller_to_the_provider(world, provider):
    trace_id, _ = await traced_order(world, provider)
    assert await path_to_provider(world, trace_id) == [ORDERING, BUYING]


async def test_the_trace_goes_on_when_another_process_sends_from_the_queue(world):
    connection = "/v1/admin/connections/giftpro"
    (await world.admin.post(f"{connection}/pause", json={"reason": "A test"})).raise_for_status()
    trace_id, order = await traced_order(world, "giftpro", Prefer="respond-async")
    (request,) = await eventually(
        lambda: [span for span in world.collector.trace(trace_id) if span.kind == "server"]
    )
    assert (await world.read(order))["status"] == "queued"
    await asyncio.to_thread(world.process.restart)
    (await world.admin.post(f"{connection}/resume")).raise_for_status()

    assert await path_to_provider(world, trace_id) == [ORDERING, ("send", "internal"), BUYING]
    call = next(s for s in world.collector.trace(trace_id) if s.name == "POST create_order")
    assert call.resource["process.pid"] != request.resource["process.pid"]


async def test_the_pingback_the_poll_and_the_webhook_link_to_the_orders_trace(world):
    trace_id, order = await traced_order(world, "gps")
    await world.control["gps"].advance(placed_as(order))
    pingback = "GET /pingbacks/{token}" if world.samples_all else "pingback"
    expected = {pingback, "poll", "POST webhook"}
    await eventually(lambda: {span.name for span in linked_to(world, trace_id)} == expected)

    await path_to_provider(world, trace_id)
    in_the_trace = {span.span_id for span in world.collector.trace(trace_id)}
    for span in linked_to(world, trace_id):
        assert span.trace_id != trace_id
        assert {span_id for _, span_id in span.links} <= in_the_trace


async def test_an_order_that_was_not_sampled_leaves_no_span(world):
    dropped, context = new_trace(flags="00")
    order = (await world.post("orders", basket(treat("gps")), **context)).json()
    await world.control["gps"].advance(placed_as(order))
    await world.until(order, status="processing")
    kept, _ = await traced_order(world, "gps")
    await path_to_provider(world, kept)  # spans are exported in order
    assert world.collector.trace(dropped) == []
    assert world.samples_all or linked_to(world, dropped) == []


@pytest.mark.parametrize(
    ("client", "method", "path", "status"),
    [
        ("nobody", "GET", f"{STAFF}/orders", 401),
        ("admin", "GET", f"{STAFF}/orders", 403),
        ("api", "GET", "/nowhere", 404),
        ("api", "PUT", f"{STAFF}/orders", 405),
        ("api", "POST", f"{STAFF}/quotes", 422),
    ],
)
async def test_a_rejected_request_has_a_span(world, client, method, path, status):
    trace_id, context = new_trace()
    caller = world.running.client() if client == "nobody" else getattr(world, client)
    reply = await caller.request(method, path, headers=context)
    (span,) = await eventually(lambda: world.collector.trace(trace_id))
    assert (span.parent_id, span.attributes["http.response.status_code"]) == (CALLER, status)
    assert span.attributes["rewards.request_id"] == reply.headers["X-Request-Id"]
