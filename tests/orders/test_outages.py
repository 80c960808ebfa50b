"""Orders while a provider takes none, while its account is empty, and behind our own limits."""

import asyncio

import pytest
from msgspec.structs import replace

from gateway.cli.connections import _state
from tests.orders.quoting.test_routing import DEAR, TREAT, provider_of, routed
from tests.support.harness import running_gateway
from tests.support.scrapes import scrape
from tests.support.waiting import eventually
from tests.support.world import basket, placed_as, route, treat

pytestmark = pytest.mark.slow


async def order_of(world, item):
    reply = await world.post("orders", basket(item))
    assert reply.is_success, reply.text
    return reply.json()


async def health_of(world, name):
    healths = (await world.admin.get("/v1/admin/connections")).json()["data"]
    return next(each for each in healths if each["name"] == name)


async def break_creates(world, *, reset):
    await world.reconfigure(providers={"gps": {"breaker_failures": 2, "breaker_reset": reset}})
    await world.control["gps"].fault("error_before", "create_order", probability=1)
    for _ in range(2):
        assert (await order_of(world, TREAT))["status"] == "unconfirmed"
        await world.control["gps"].called_again("list_orders")


async def test_reads_that_succeed_do_not_hide_creates_that_fail(world):
    await break_creates(world, reset=600)
    assert provider_of(await order_of(world, TREAT)) == "rewardops"
    assert (await health_of(world, "gps"))["breaker_open"]
    assert await world.control["gps"].calls("create_order") == 2


async def test_an_open_breaker_outlasts_a_reload_and_binds_a_new_gateway(world, store_settings):
    await break_creates(world, reset=600)
    await world.reconfigure(providers={"gps": {"timeout": 6}})
    assert not world.gateway.connections.is_healthy("gps")
    async with running_gateway(world.tables, store_settings, role=None) as replica:
        assert not replica.gateway.connections.is_healthy("gps")


async def test_a_resume_tries_a_queued_order_at_once_and_the_rest_follow(world):
    await break_creates(world, reset=600)
    queued = [await world.place(treat("gps"), status=202) for _ in range(3)]
    await world.control["gps"].clear_faults()
    await world.admin.post("/v1/admin/connections/gps/resume")
    for order in queued:
        await world.until(order, status="accepted")
    assert not (await health_of(world, "gps"))["breaker_open"]


async def test_no_order_is_a_trial_while_reads_fail(world):
    control = world.control["giftpro"]
    await world.reconfigure(providers={"giftpro": {"breaker_failures": 1, "breaker_reset": 0.05}})
    await control.fault("error_before", "*", probability=1)
    await world.place(treat("giftpro"), status=202)
    waiting = await world.place(treat("giftpro"), status=202)
    await control.called_again("list_categories", times=7)
    assert await control.calls("create_order") == 1
    await control.clear_faults()
    await world.until(waiting, status="fulfilled")


@pytest.mark.parametrize("limit", [{"max_in_flight": 1}, {"rate_limit": 4}])
async def test_waiting_for_our_own_limits_never_fails_over(world, limit):
    await routed(world, route("gps"), DEAR)
    await world.reconfigure(providers={"gps": {"timeout": 1.5, "poll_interval": 60, **limit}})
    await world.control["gps"].fault("latency", "create_order", seconds=0.25, probability=1)
    orders = await asyncio.gather(*(order_of(world, TREAT) for _ in range(12)))
    assert {provider_of(order) for order in orders} == {"gps"}
    assert "queued" in {order["status"] for order in orders}
    for order in orders:
        await world.until(order, status="accepted")
    assert await world.bought() == {"gps": 12}


async def test_nor_does_waiting_for_them_in_the_reads_that_prepare_an_order(world):
    await routed(world, route("rewardops"), route("giftpro"))
    limits = {"timeout": 1, "poll_interval": 60, "rate_limit": 6, "reread_items": True}
    await world.reconfigure(providers={"rewardops": limits})
    orders = await asyncio.gather(*(order_of(world, TREAT) for _ in range(10)))
    assert "queued" in {order["status"] for order in orders}
    for order in orders:
        await world.until(order, status="accepted")
    assert await world.bought() == {"rewardops": 10}


async def test_a_providers_429_fails_over_on_every_gateway(world, store_settings):
    await world.reconfigure(providers={"gps": {"rate_limit": 50, "poll_interval": 60}})
    await world.control["gps"].fault("rate_limit", "create_order", seconds=600)
    for _ in range(2):
        assert provider_of(await world.place(TREAT)) == "rewardops"
    await world.reconfigure(providers={"gps": {"timeout": 6}})  # now only the store knows of it
    assert provider_of(await world.place(TREAT)) == "rewardops"


async def empty_account(world, shows, *, reset):
    await routed(world, route("rewardops"), route("giftpro"))
    await world.reconfigure(providers={"rewardops": {"breaker_reset": reset}})
    await world.control["rewardops"].empty_account(shows)


@pytest.mark.parametrize("shows", ["in_reply", "later"])
async def test_an_empty_account_takes_one_order_and_no_more(world, store_settings, shows):
    control = world.control["rewardops"]
    await empty_account(world, shows, reset=600)
    first = await order_of(world, TREAT)
    await control.finish()
    first = await world.until(first, status="cancelled")
    assert first["fulfilments"][0]["reason"]["code"] == "insufficient_balance"

    assert provider_of(await world.place(TREAT)) == "giftpro"
    waiting = await world.place(treat("rewardops"), status=202)
    assert waiting["fulfilments"][0]["reason"]["code"] == "out_of_funds"
    health = await health_of(world, "rewardops")
    assert health["out_of_funds_since"]
    assert not health["breaker_open"]
    seen = await scrape(world.running)
    assert seen.values("connection_out_of_funds", connection="rewardops") == [1]
    async with running_gateway(world.tables, store_settings, role=None) as replica:
        assert not replica.gateway.connections.is_healthy("rewardops")

    await control.refill_account()
    await world.admin.post("/v1/admin/connections/rewardops/resume")
    await world.until(waiting, status="accepted")
    assert await world.bought() == {"rewardops": 2, "giftpro": 1}
    assert (await world.read(first))["status"] == "cancelled"


async def test_the_command_line_shows_an_empty_account(world):
    await world.control["rewardops"].empty_account()
    await world.place(treat("rewardops"))
    assert _state(await health_of(world, "rewardops")).startswith("out of funds since 20")


async def test_a_trial_that_is_merely_accepted_does_not_release_the_queue(world):
    control = world.control["rewardops"]
    await empty_account(world, "later", reset=600)
    first = await world.place(TREAT)
    await control.finish()
    await world.until(first, status="cancelled")
    await control.refill_account()
    await world.reconfigure(providers={"rewardops": {"breaker_reset": 0.05}})
    trial = await world.until(await order_of(world, treat("rewardops")), status="accepted")
    assert (await health_of(world, "rewardops"))["out_of_funds_since"]
    await control.advance(placed_as(trial))

    async def funded():
        return not (await health_of(world, "rewardops"))["out_of_funds_since"]

    await eventually(funded)


async def test_an_order_sent_before_a_resume_does_not_mark_the_account_again(world):
    await empty_account(world, "later", reset=600)
    earlier = await world.place(TREAT)
    await world.admin.post("/v1/admin/connections/rewardops/resume")
    await world.control["rewardops"].finish()
    await world.until(earlier, status="cancelled")
    assert not (await health_of(world, "rewardops"))["out_of_funds_since"]


@pytest.mark.parametrize("shown", [{}, {"reference": "a-strangers"}])
async def test_a_read_that_stops_nothing_of_ours_does_not_mark_the_account(world, shown):
    """As of an open order that lost one item long ago, or of another account's under its id."""
    order, gateway = await world.place(treat("rewardops")), world.gateway
    connection = gateway.connections["rewardops"]
    seen = await connection.adapter.read_order(placed_as(order), since=None)
    seen = replace(seen, out_of_funds=True, **shown)
    await gateway.orders.feeds.apply(connection, seen, gateway.store.now())
    assert not (await health_of(world, "rewardops"))["out_of_funds_since"]


async def test_an_order_refused_for_want_of_funds_waits_and_is_bought_once(world):
    await empty_account(world, "as_refusal", reset=0.2)
    order = await world.place(treat("rewardops"), status=202)
    assert (await health_of(world, "rewardops"))["out_of_funds_since"]
    await world.control["rewardops"].refill_account()
    await world.until(order, status="accepted")
    assert not (await health_of(world, "rewardops"))["out_of_funds_since"]
    assert await world.bought() == {"rewardops": 1}
