"""What following costs in calls, and what becomes of orders when a list is wrong."""

import asyncio

import pytest

from gateway.config import read_config
from gateway.ledger.records import QueueKind
from gateway.orders.tracking import overdue
from gateway.orders.tracking.feed_state import FeedStates
from gateway.orders.tracking.poll_schedule import feed_interval
from providers.gps.adapter import GpsAdapter
from tests.support.ageing import age, rewrite, stored
from tests.support.holds import ahead, released
from tests.support.waiting import eventually
from tests.support.world import item, open_world, placed_as, treat

DAY = 86400
LISTS = {"gps": "list_orders", "rewardops": "list_orders", "giftpro": "list_balance_events"}
# Polls come quickly, and an order's own turns at their usual pace.
ONLY_POLLS = {"poll_interval": 60, "feed_interval": 0.1}


@pytest.fixture
async def world(store_settings):
    async with open_world(store_settings, providers=dict.fromkeys(LISTS, ONLY_POLLS)) as world:
        for provider in LISTS:
            await due_again(world, provider, 1)
        yield world


async def feed_field(world, provider, name):
    store = world.gateway.store
    return float(await store.call("HGET", store.key("feed", provider), name) or 0)


async def due_again(world, provider, times=2):
    """Waits until that many more polls have fallen due and ended, with or without a call."""
    for _ in range(times):
        last = await feed_field(world, provider, "polled")

        async def moved(last=last):
            return await feed_field(world, provider, "polled") > last

        await eventually(moved)


async def take_turn(world, order):
    await rewrite(world, order, lambda record, now: setattr(record.parts[0], "watch_at", now))
    due = world.gateway.store.now()

    async def taken():
        return ((await stored(world, order)).watch_at or float("inf")) > due

    await eventually(taken)


async def test_each_provider_has_its_own_pace_unless_the_file_gives_one(world):
    def intervals(provider, **settings):
        table = world.sandbox.connections[provider] | settings
        connection = world.gateway.connections[provider]
        connection.settings = read_config({"providers": {"x": table}}).providers["x"]
        return feed_interval(connection), feed_interval(connection, pinged=True)

    assert intervals("gps") == (300, 900)
    assert intervals("gps", poll_interval=60) == (60, 60)
    assert intervals("rewardops") == (60, 60)
    assert intervals("giftpro") == (DAY / 2, DAY / 2)
    assert intervals("giftpro", poll_interval=5, feed_interval=70) == (70, 70)


async def test_no_list_is_asked_for_with_nothing_to_follow(world):
    for provider, operation in LISTS.items():
        await due_again(world, provider)
        assert await world.control[provider].calls(operation) == 0


async def test_a_held_order_is_followed_only_once_it_is_released(world):
    order = await world.place(treat("gps"), send_at=ahead(days=300), status=202)
    await due_again(world, "gps")
    assert await world.control["gps"].calls("list_orders") == 0
    await released(world, order)
    await world.control["gps"].finish()
    await world.until(order, status="fulfilled")


async def test_the_feed_is_read_after_a_refusal_in_case_the_order_was_made(world):
    control = world.control["gps"]
    await control.fault("refuse", "create_order")
    assert (await world.place(item("gps", "SCARF")))["status"] == "failed"
    await due_again(world, "gps")
    await control.called_again("list_orders")


async def test_a_finished_gps_order_is_followed_until_its_watch_ends(world):
    control, order = world.control["gps"], await world.place(item("gps", "SCARF"))
    await control.fault("lose_pingback", "pingback", probability=1)
    for word, status in [("dispatched", "fulfilled"), ("pending return", "return_requested")]:
        await control.set_status(placed_as(order), word)
        await world.until(order, status=status)
    await control.set_status(placed_as(order), "cancelled")
    await world.until(order, status="cancelled")

    await age(world, order, 46 * DAY)
    await take_turn(world, order)
    await due_again(world, "gps")
    before = await control.calls("list_orders")
    await due_again(world, "gps")
    assert await control.calls("list_orders") == before


async def test_a_gps_order_that_an_earlier_release_saw_finish_is_still_followed(world):
    control, order = world.control["gps"], await world.place(item("gps", "SCARF"))
    await control.fault("lose_pingback", "pingback", probability=1)
    await control.set_status(placed_as(order), "dispatched")
    await world.until(order, status="fulfilled")
    await rewrite(world, order, lambda record, _: setattr(record.parts[0], "watch_at", None))
    await world.gateway.store.call("HDEL", world.gateway.store.key("feed", "gps"), "upgraded")
    await due_again(world, "gps")
    await control.set_status(placed_as(order), "pending return")
    await world.until(order, status="return_requested")


async def test_polls_are_further_apart_only_while_pingbacks_announce_changes(world, monkeypatch):
    monkeypatch.setattr(GpsAdapter, "feed_interval", 0.1)
    monkeypatch.setattr(GpsAdapter, "feed_interval_with_pingbacks", 600)
    await world.reconfigure(providers={"gps": {"poll_interval": None, "feed_interval": None}})
    control, order = world.control["gps"], await world.place(item("gps", "SCARF"))
    await control.called_again("list_orders")

    await world.api.get(world.gateway.orders.feeds.pingback_url("gps", "ful1"))
    await eventually(lambda: feed_field(world, "gps", "pinged"))
    ask_at = await FeedStates(world.gateway.store).due_at(world.gateway.connections["gps"])
    assert ask_at == pytest.approx(await feed_field(world, "gps", "polled") + 600)

    await control.fault("lose_pingback", "pingback", probability=1)
    await control.advance(placed_as(order))
    await world.gateway.store.call("HSET", world.gateway.store.key("feed", "gps"), "polled", 1)
    await world.reconfigure()
    await world.until(order, status="processing")
    await control.called_again("list_orders")


async def test_only_the_rewardops_order_that_changed_is_read(world):
    control = world.control["rewardops"]
    orders = await asyncio.gather(*(world.place(item("rewardops", "3051")) for _ in range(5)))
    await take_turn(world, orders[1])
    await control.finish(placed_as(orders[0]))
    await world.until(orders[0], status="delivered")
    await control.called_again("list_orders", 3)
    assert await control.calls("get_order") == 1


async def test_a_giftpro_void_is_read_once_and_old_events_are_not_listed_again(world):
    control = world.control["giftpro"]
    voided = await world.place(treat("giftpro"))
    await world.codes(voided)
    await world.codes(await world.place(treat("giftpro", quantity=3)))
    await control.set_status(placed_as(voided), "Void")
    # More events than fit on a page, so that the void is not on the first.
    for _ in range(6):
        await world.codes(await world.place(treat("giftpro", quantity=10)))
    await world.until(voided, status="cancelled")
    await due_again(world, "giftpro")

    await world.reconfigure(providers={"giftpro": {"feed_interval": 3600}})
    before, store = await control.calls("list_balance_events"), world.gateway.store
    await store.call("HSET", store.key("feed", "giftpro"), "polled", 1)
    await world.reconfigure()
    await eventually(lambda: _is_after(world, "giftpro", 1))
    assert await control.calls("list_balance_events") - before <= 2  # one may have been under way
    assert await control.calls("get_order") == 8 + 1


async def _is_after(world, provider, moment):
    return await feed_field(world, provider, "polled") > moment


@pytest.mark.parametrize(
    ("provider", "switch", "sku", "word", "wait"),
    [
        ("rewardops", "lists_by_creation", item("rewardops", "3051"), "CANCELED", 900),
        ("giftpro", "silent_voids", treat("giftpro"), "Void", DAY),
    ],
)
async def test_a_change_that_the_list_leaves_out_is_found_by_the_backstop(
    world, provider, switch, sku, word, wait
):
    control, store = world.control[provider], world.gateway.store
    await control.switch(switch)
    order = await world.place(sku)
    await world.codes(order)
    long_ago = {"created_at": "2020-01-01T00:00:00.000Z"}
    await control.set_status(placed_as(order), fields=long_ago)
    await due_again(world, provider)
    await control.set_status(placed_as(order), word)
    await due_again(world, provider)
    await store.call("HSET", store.key("feed", provider), "unbroken_since", 1)

    await age(world, order, wait - 60)
    await take_turn(world, order)
    assert (await world.read(order))["status"] != "cancelled"
    await age(world, order, 60)
    await world.until(order, status="cancelled")


@pytest.mark.parametrize("how", ["refused", "turned off"])
async def test_without_its_list_an_order_is_read_at_every_turn(world, how):
    control = world.control["rewardops"]
    if how == "refused":
        await control.switch("lists_need_member")
    else:
        await world.reconfigure(providers={"rewardops": {"use_change_list": False}})
    order = await world.place(item("rewardops", "3051"))
    if how == "refused":
        await eventually(lambda: feed_field(world, "rewardops", "failing_since"))
    await control.finish(placed_as(order))
    await take_turn(world, order)
    assert (await world.read(order))["status"] == "delivered"
    assert bool(await control.calls("list_orders")) == (how == "refused")


async def test_an_order_last_read_before_the_list_was_followed_is_read_at_its_next_turn(world):
    order = await world.place(item("rewardops", "3051"))
    store = world.gateway.store
    await due_again(world, "rewardops")
    await store.call("HDEL", store.key("feed", "rewardops"), "unbroken_since")
    await due_again(world, "rewardops")
    for _ in range(2):
        await take_turn(world, order)
        assert await world.control["rewardops"].calls("get_order") == 1


async def test_a_listed_change_outlives_a_read_that_fails(world):
    control, order = world.control["giftpro"], await world.place(treat("giftpro"))
    await world.codes(order)
    await control.fault("error_before", "get_rows", times=3)
    await control.set_status(placed_as(order), "Void")

    async def put_off():
        part = await stored(world, order)
        return part.stale_since and part.watch_at > part.stale_since

    await eventually(put_off)
    await age(world, order, 70)
    await world.until(order, status="cancelled")


async def test_an_import_lists_once_and_loses_no_change_that_the_feed_has_passed(
    world, monkeypatch
):
    await world.reconfigure(providers={"gps": {"poll_overlap": 0.01}})
    control, gps = world.control["gps"], world.gateway.connections["gps"]
    await control.fault("lose_pingback", "pingback", probability=1)
    ours = await world.place(item("gps", "SCARF"))
    record = (await world.gateway.orders.repository.get("staff", ours["id"])).record
    record.parts[0].id = "theirs"
    theirs = await gps.http.send(await gps.adapter.prepare_order(record.placement(record.parts[0])))
    orders_since = GpsAdapter.orders_since

    async def overtaken(self, since):
        listed = [order async for order in orders_since(self, since)]
        await control.set_status(theirs.id, "cancelled")
        changed_at = world.gateway.store.now()

        async def passed():  # GPS dates its changes to the second
            await control.set_status(placed_as(ours), comment="Still here")
            return await feed_field(world, "gps", "since") > changed_at + 1.1

        await eventually(passed)
        for order in listed:
            yield order

    monkeypatch.setattr(GpsAdapter, "orders_since", overtaken)
    monkeypatch.setattr(GpsAdapter, "read_order", None)
    body = {"connection": "gps", "programme": "staff", "since": "2020-01-01"}
    assert (await world.admin.post("/v1/admin/import", json=body)).json()["imported"] == 1
    queue = world.gateway.orders.repository.keys.queue("staff", QueueKind.WATCH, "gps")
    page = await world.api.get("/v1/programmes/staff/orders", params={"reference": "theirs"})
    await world.until(page.json()["data"][0], status="cancelled")
    assert not await world.gateway.store.call("ZCOUNT", queue, 0, world.gateway.store.now() + DAY)


async def test_a_good_read_judges_whether_an_order_is_overdue_once(world, monkeypatch):
    order, judged = await world.place(item("rewardops", "3051")), []
    monkeypatch.setattr(overdue, "flag_after_reply", lambda *given: judged.append(given))
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    assert len(judged) == 1
