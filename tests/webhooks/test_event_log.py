import asyncio

from tests.webhooks.support import KEY, READER_KEY, P, emit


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
