"""A gateway that is killed, stopped or frozen while it has money in its hands."""

import asyncio
import signal

from tests.faults.site import statuses_in
from tests.support.world import PROVIDERS, placed_as, treat


def everywhere(**settings):
    return dict.fromkeys(PROVIDERS, settings)


async def test_a_claim_whose_sender_is_killed_lapses_and_is_found_not_resent(site):
    world = await site.replica()
    orders = {
        name: await world.catch_sending(treat(name), name, "hang_after", seconds=60)
        for name in ("rewardops", "giftpro")  # GPS's feed would find its order before the lapse
    }
    world.process.kill()
    await world.start()

    for name, order in orders.items():
        order = await world.until(order, placed_as)
        (bought,) = await world.control[name].ledger()
        assert placed_as(order) == bought["id"]
        assert await world.control[name].calls("create_order") == 1
        lapse = next(entry for entry in order["history"] if entry["type"] == "status")
        assert (lapse["status"], lapse["code"]) == ("unconfirmed", "claim_lapsed")
        await site.heard_all_of(order)


async def test_a_killed_send_that_never_landed_goes_to_a_person_and_is_not_resent(site):
    world = await site.replica(providers=everywhere(review_after=0.5))
    order = await world.catch_sending(treat("gps"), "gps", "hang", seconds=60)
    world.process.kill()
    await world.start()

    await world.until(order, status="unconfirmed", needs_review=True)
    assert await world.control["gps"].calls("create_order") == 1
    assert await world.bought() == {}


async def test_an_order_survives_a_kill_of_gateway_and_store_right_after_its_202(site):
    world = await site.replica()
    # While the provider is paused no claim is made, so the kill cannot land on one.
    paused = await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "A test"})
    assert paused.is_success, paused.text
    order = await world.place_async(treat("gps"), key="award-1")
    world.process.kill()
    await asyncio.to_thread(site.store.restart)
    await world.start()
    resumed = await world.admin.post("/v1/admin/connections/gps/resume")
    assert resumed.is_success, resumed.text

    order = await world.until(order, status="accepted")
    assert (await world.place(treat("gps"), key="award-1", status=200))["id"] == order["id"]
    assert await world.bought() == {"gps": 1}
    await site.heard_all_of(order)


async def test_sigterm_drains_a_send_and_leaves_nothing_unconfirmed(site):
    world = await site.replica(providers=everywhere(timeout=30))
    order = await world.catch_sending(treat("rewardops"), "rewardops", "latency", seconds=2)
    world.process.signal(signal.SIGTERM)
    assert await asyncio.to_thread(world.process.process.wait, 60) == 0

    await world.control["rewardops"].refuse_connections()  # so that no look-up can help
    await world.start()
    order = await world.read(order)
    (bought,) = await world.control["rewardops"].ledger()
    assert placed_as(order) == bought["id"]
    assert statuses_in(order) == ["accepted"]


async def test_a_frozen_sender_that_wakes_after_an_operator_failed_its_order_undoes_nothing(site):
    settings = everywhere(timeout=5, review_after=0.5)
    world = await site.replica(providers=settings)
    sleeper = await site.replica(role="api", providers=settings)
    provider = world.control["rewardops"]
    await provider.fault("error_before", "list_orders", probability=1)
    await provider.fault("error_before", "get_order", probability=1)
    order = await sleeper.catch_sending(treat("rewardops"), "rewardops", "latency", seconds=4)
    case_id = order["fulfilments"][0]["id"]

    with sleeper.frozen():
        await world.until(order, status="unconfirmed", needs_review=True)
        assert (await world.decide(case_id, "fail")).status_code == 200
        await world.until(order, status="failed", needs_review=False)
    await provider.clear_faults()

    # Whether it reads its reply or its timeout first, the purchase comes to light.
    await sleeper.until(order, status="failed", needs_review=True)
    case = (await world.admin.get(f"/v1/admin/review/{case_id}")).json()
    (bought,) = await provider.ledger()
    assert case["reasons"] == ["found_after_end"]
    assert [each["provider_order_id"] for each in case["candidates"]] == [bought["id"]]
    assert await provider.calls("create_order") == 1
