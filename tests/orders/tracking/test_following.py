import asyncio

import pytest
from structlog.testing import capture_logs

from tests.support.waiting import eventually
from tests.support.world import basket, item, open_world, placed_as, treat

ONLY_PINGBACKS = {"gps": {"poll_interval": 3600}}


async def polled_again(control, operation, times=2):
    target = await control.calls(operation) + times

    async def reached():
        return await control.calls(operation) >= target

    await eventually(reached)


async def test_a_pingback_alone_brings_the_change_and_its_tracking(store_settings):
    async with open_world(store_settings, providers=ONLY_PINGBACKS) as world:
        order = await world.place(item("gps", "SCARF"))
        url = "https://carrier.example/T1"
        await world.control["gps"].set_status(placed_as(order), "dispatched", tracking_url=url)
        done = await world.until(order, status="fulfilled")
        assert done["fulfilments"][0]["tracking"]["url"] == url


async def test_polling_alone_reaches_the_same_state(world):
    await world.control["gps"].fault("lose_pingback", "pingback", probability=1)
    order = await world.place(item("gps", "SCARF"))
    await world.control["gps"].finish(placed_as(order))
    await world.until(order, status="fulfilled")


async def test_a_list_that_is_wrongly_empty_loses_no_change(world):
    await world.reconfigure(providers={"gps": {"poll_overlap": 0.01}})
    control = world.control["gps"]
    await control.fault("lose_pingback", "pingback", probability=1)
    order = await world.place(item("gps", "SCARF"))
    await control.fault("empty_page", "list_orders", probability=1)
    await control.set_status(placed_as(order), "cancelled")
    await control.called_again("list_orders", 3)
    await control.clear_faults()
    await world.until(order, status="cancelled")


async def test_a_burst_of_pingbacks_costs_few_polls(store_settings):
    async with open_world(store_settings, providers=ONLY_PINGBACKS) as world:
        orders = await asyncio.gather(*(world.place(treat("gps")) for _ in range(40)))
        before = await world.control["gps"].calls("list_orders")
        await world.control["gps"].finish()
        for order in orders:
            await world.until(order, status="fulfilled")
        assert await world.control["gps"].calls("pingback") >= 40
        assert await world.control["gps"].calls("list_orders") - before <= 8


async def test_a_pingback_that_overtakes_the_create_reply_is_not_lost(store_settings):
    slow = {"gps": {"poll_interval": 3600, "timeout": 60}}
    async with open_world(store_settings, providers=slow) as world:
        control = world.control["gps"]
        await control.fault("hang_after", "create_order", seconds=3)
        order = (await world.post("orders", basket(treat("gps")), Prefer="respond-async")).json()
        (entry,) = await eventually(control.ledger)
        await control.finish(entry["id"])
        done = await world.until(order, status="fulfilled")
        assert "unconfirmed" not in [entry.get("status") for entry in done["history"]]


async def test_any_token_gets_the_same_empty_answer(world):
    await world.place(treat("gps"))
    (entry,) = await world.control["gps"].ledger()
    real = entry["request"]["order"]["pingback_url"]
    anyone = world.running.client()
    replies = [await anyone.get(url) for url in (real, real[:-1] + "x", "/pingbacks/%C3%A9")]
    assert {(reply.status_code, reply.content) for reply in replies} == {(204, b"")}


async def test_an_https_provider_gets_no_http_pingback_url(world):
    secure = world.tables["providers"]["gps"]["base_url"].replace("http:", "https:")
    with capture_logs() as logs:
        await world.reconfigure(providers={"gps": {"base_url": secure}})
    assert "pingbacks_left_out" in [line["event"] for line in logs]
    assert world.gateway.orders.feeds.pingback_url("gps", "ful1") is None


async def test_a_real_step_back_is_followed(world):
    order = await world.place(item("gps", "SCARF"))
    for word, status in [("cancel requested", "cancel_requested"), ("processing", "processing")]:
        await world.control["gps"].set_status(placed_as(order), word)
        seen = await world.until(order, status=status)
        assert seen["fulfilments"][0]["provider_status"] == word


async def test_a_fulfilled_order_is_still_watched_for_a_return(world):
    order = await world.place(item("rewardops", "3051", quantity=2))
    control = world.control["rewardops"]
    await control.finish(placed_as(order))
    await world.until(order, status="delivered")
    await control.set_status(placed_as(order), "RETURNED", item=0)
    await world.until(order, status="partially_fulfilled")
    await control.set_status(placed_as(order), payment_status="REFUNDED")
    await world.until(order, status="refunded", payment_status="refunded")


async def test_an_unfamiliar_word_changes_nothing_and_asks_for_a_person(world):
    order = await world.place(item("gps", "SCARF"))
    control, case = world.control["gps"], order["fulfilments"][0]["id"]
    await control.set_status(placed_as(order), "quarantined")
    seen = await world.until(order, needs_review=True)
    assert (seen["status"], seen["fulfilments"][0]["provider_status"]) == (
        "accepted",
        "quarantined",
    )
    metrics = (await world.admin.get("/metrics")).text
    assert 'rewards_unfamiliar_statuses_total{connection="gps"} 0' not in metrics

    assert (await world.decide(case, "dismiss")).status_code == 200
    await control.set_status(placed_as(order), comment="Still held")
    seen = await world.until(order, lambda o: o["history"][-1].get("message") == "Still held")
    assert not seen["needs_review"]

    await control.set_status(placed_as(order), "impounded")
    await world.until(order, needs_review=True)
    await control.set_status(placed_as(order), "processing")
    await world.until(order, needs_review=False, status="processing")


async def test_a_chargeback_asks_for_a_person(world):
    order = await world.place(treat("giftpro"))
    await world.control["giftpro"].set_status(placed_as(order), "Chargeback")
    await world.until(order, needs_review=True)
    (case,) = (await world.admin.get("/v1/admin/review")).json()["data"]
    assert (case["reasons"], case["actions"]) == (["chargeback"], ["dismiss"])


@pytest.mark.parametrize("provider", ["giftpro", "rewardops"])
async def test_codes_are_fetched_until_they_come_and_never_erased(world, provider):
    control = world.control[provider]
    await control.fault("withhold_codes", "create_order")
    order = await world.place(treat(provider, quantity=2))
    await polled_again(control, "get_order")
    assert (await world.read(order))["items"][0]["codes"] == "pending"

    await control.finish(placed_as(order))
    await control.set_status(placed_as(order), withhold_codes=False)
    codes = await world.codes(order)
    assert len({code["value"] for code in codes if code["type"] == "code"}) == 2

    await control.set_status(placed_as(order), withhold_codes=True)
    assert (await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")).status_code == 200
    assert await world.codes(order) == codes


async def test_the_bill_and_the_providers_notes_are_shown_once(world):
    order = await world.place(item("rewardops", "3051"))
    fee = {"type": "fee", "description": "Restocking", "amount": {"USD": "2.0"}}
    await world.control["rewardops"].set_status(placed_as(order), event=fee)
    await world.until(order, lambda o: "fee" in [entry["type"] for entry in o["history"]])
    await polled_again(world.control["rewardops"], "get_order")
    seen = await world.read(order)
    (noted,) = [entry for entry in seen["history"] if entry["type"] == "fee"]
    assert (noted["message"], noted["amount"]) == (
        "Restocking",
        {"amount": "2.00", "currency": "USD"},
    )
    assert seen["fulfilments"][0]["provider_cost"]["currency"] == "USD"
