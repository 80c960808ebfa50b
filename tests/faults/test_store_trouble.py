"""A store that is dead, silent or full."""

import asyncio

from tests.faults.site import statuses_in
from tests.support.waiting import eventually
from tests.support.world import STAFF, basket, placed_as, treat

PATIENT = {"rewardops": {"timeout": 60}}


async def assert_turned_away(world, code, key):
    reply = await world.post("orders", basket(treat("gps")), key=key)
    assert (reply.status_code, reply.json()["code"]) == (503, code)
    assert int(reply.headers["Retry-After"]) >= 1
    assert (await world.api.get(f"{STAFF}/products")).json()["data"]


async def place_with_retries(world, key):
    async def answered():
        reply = await world.post("orders", basket(treat("gps")), key=key)
        return reply.is_success and reply.json()

    return await eventually(answered)


async def test_a_dead_store_refuses_writes_keeps_the_outcome_and_all_resumes(site):
    world = await site.replica(providers=PATIENT)
    provider = world.control["rewardops"]
    # Only the reply can tell the gateway of this order: no look-up will.
    await provider.fault("error_before", "list_orders", probability=1)
    await provider.fault("error_before", "get_order", probability=1)
    sent = await world.catch_sending(treat("rewardops"), "rewardops", "latency", seconds=2)
    site.store.kill()

    await assert_turned_away(world, "store_unavailable", "award-1")
    (bought,) = await eventually(provider.ledger)
    await assert_turned_away(world, "store_unavailable", "award-1")
    assert await world.bought() == {"rewardops": 1}

    await asyncio.to_thread(site.store.start)
    await world.until(await place_with_retries(world, "award-1"), status="accepted")
    sent = await world.until(sent, placed_as)
    assert (placed_as(sent), statuses_in(sent)) == (bought["id"], ["accepted"])
    assert await world.bought() == {"rewardops": 1, "gps": 1}
    await site.heard_all_of(sent)


async def test_an_order_that_a_silent_store_records_after_the_503_is_bought_once(site):
    world = await site.replica()
    await world.place(treat("giftpro"))  # so that the store has the script
    with site.store.frozen():
        await assert_turned_away(world, "store_unavailable", "award-1")

    await world.until(await place_with_retries(world, "award-1"), status="accepted")
    assert await world.bought() == {"giftpro": 1, "gps": 1}


async def test_a_full_store_refuses_new_orders_whole_and_finishes_the_old(site):
    world = await site.replica(providers=PATIENT)
    first = await world.place(treat("gps"), key="award-1")
    sent = await world.catch_sending(treat("rewardops"), "rewardops", "latency", seconds=2)
    site.store.call("CONFIG", "SET", "maxmemory", 1)

    await assert_turned_away(world, "store_full", "award-2")
    assert (await world.place(treat("gps"), key="award-1", status=200))["id"] == first["id"]
    assert statuses_in(await world.until(sent, placed_as)) == ["accepted"]
    await world.control["gps"].finish()
    first = await world.until(first, status="fulfilled")

    known = {first["id"], sent["id"]}
    assert len(site.store.call("KEYS", "*:order:*")) == 2
    assert {each["id"] for each in (await world.api.get(f"{STAFF}/orders")).json()["data"]} == known
    events = (await world.api.get(f"{STAFF}/events")).json()["data"]
    assert {each["data"]["id"] for each in events if each["type"].startswith("order.")} == known
    assert await world.bought() == {"gps": 1, "rewardops": 1}

    site.store.call("CONFIG", "SET", "maxmemory", 0)
    await world.place(treat("gps"), key="award-2", status=201)
    await site.heard_all_of(first)


async def test_a_gateway_starts_on_a_full_store(site):
    world = await site.replica()
    order = await world.place(treat("gps"), key="award-1")
    site.store.call("CONFIG", "SET", "maxmemory", 1)
    world.process.kill()
    await world.start()

    assert (await world.place(treat("gps"), key="award-1", status=200))["id"] == order["id"]
