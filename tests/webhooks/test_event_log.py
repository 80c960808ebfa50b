import asyncio

import pytest

from gateway.events import MAX_SKIPPED
from tests.support.harness import running_gateway
from tests.webhooks.support import KEY, READER_KEY, P, emit, tables


async def poll(running, **query):
    return (await running.client(KEY).get(f"{P}/events", params=query)).json()


async def test_a_poller_misses_nothing_while_events_are_added(start):
    running = await start(role=None)
    page = await poll(running)
    assert (page["data"], page["has_more"]) == ([], False)
    writing = asyncio.gather(*(emit(running, *range(at, 200, 4)) for at in range(4)))
    seen, finished = [], False
    while not finished or page["has_more"]:
        finished = writing.done()
        page = await poll(running, cursor=page["next_cursor"], limit=17)
        seen += [event["data"]["n"] for event in page["data"]]
    assert sorted(seen) == list(range(200))
    assert await poll(running, cursor=page["next_cursor"]) == page | {"data": []}


async def test_events_can_be_chosen_by_type_and_time(start):
    running = await start(role=None)
    await emit(running, 1, type="order.created")
    await emit(running, 2)
    first, second = (await poll(running))["data"]
    page = await poll(running, type="order.created")
    assert (page["data"], page["next_cursor"]) == ([first], second["id"])
    assert (await poll(running, since=first["timestamp"]))["data"] == [first, second]
    assert (await poll(running, since="2999-01-01"))["data"] == []


@pytest.fixture
async def narrowed(store_settings):
    """A gateway whose polling client sees only the events of orders."""
    config = tables()
    config["clients"]["portal"]["event_types"] = ["order.created", "order.updated"]
    config["clients"]["reader"]["scopes"] = ["orders:read"]
    async with running_gateway(config, store_settings, role=None) as running:
        yield running


@pytest.mark.parametrize("limit", [1, 2, 3, 50])
@pytest.mark.parametrize("by_event_id", [False, True])
async def test_a_client_pages_through_its_own_event_types_only(narrowed, limit, by_event_id):
    for n in range(5):
        await emit(narrowed, *range(n), type="operation.updated")
        await emit(narrowed, n)
    await emit(narrowed, 9, type="budget.threshold")
    seen, query = [], {"limit": limit}
    while (page := await poll(narrowed, **query))["data"]:
        assert len(page["data"]) == min(limit, 5 - len(seen))
        seen += [(event["type"], event["data"]["n"]) for event in page["data"]]
        query["cursor"] = page["data"][-1]["id"] if by_event_id else page["next_cursor"]
    assert seen == [("order.updated", n) for n in range(5)]
    everything = (await narrowed.client(READER_KEY).get(f"{P}/events")).json()["data"]
    assert len(everything) == 16
    assert (page["next_cursor"], page["has_more"]) == (everything[-1]["id"], False)
    assert (await poll(narrowed, type="operation.updated"))["data"] == []


async def test_one_request_passes_over_a_bounded_number_of_hidden_events(narrowed):
    hidden = (emit(narrowed, n, type="operation.updated") for n in range(MAX_SKIPPED + 1))
    await asyncio.gather(*hidden)
    await emit(narrowed, 7)
    first = await poll(narrowed)
    assert (first["data"], first["has_more"]) == ([], True)
    second = await poll(narrowed, cursor=first["next_cursor"])
    assert ([event["data"]["n"] for event in second["data"]], second["has_more"]) == ([7], False)


async def test_a_cursor_expires_only_if_it_would_skip(start):
    running = await start(role=None)
    await emit(running, 1, 2, 3)
    log = running.gateway.events
    first, second, third = await log.read("staff", limit=3)
    await log.trim("staff", below=third.position)
    assert (await poll(running, cursor=first.id))["code"] == "cursor_expired"
    assert (await poll(running, cursor=second.id))["next_cursor"] == third.id
    await log.trim("staff", below="99999999999999-0")
    assert (await poll(running))["next_cursor"] == third.id


async def test_a_cursor_belongs_to_its_programme_and_reading_needs_the_scope(start):
    running = await start(role=None)
    foreign = (await running.client(KEY).get("/v1/programmes/sales/events")).json()["next_cursor"]
    assert (await poll(running, cursor=foreign))["errors"][0]["field"] == "cursor"
    assert (await running.client(READER_KEY).get(f"{P}/events")).status_code == 403
