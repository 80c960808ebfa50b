"""Looking for orders whose reply was lost: soon, and whatever else is being looked for."""

import asyncio

import pytest

from gateway.ledger.send_state import Phase, SendState
from gateway.orders.model.records import FulfilmentRecord
from gateway.orders.unconfirmed import bookmarks
from gateway.sandbox.giftpro import api
from providers import ConnectionSettings
from tests.support.ageing import age, stored
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, PROVIDERS, open_world, placed_as, treat

pytestmark = pytest.mark.slow

HOUR = 3600


@pytest.fixture
async def world(store_settings):
    usual = {"poll_interval": 60, "breaker_failures": 1000}
    async with open_world(store_settings, providers=dict.fromkeys(PROVIDERS, usual)) as opened:
        yield opened


async def lose(world, provider, fault, member="e-17"):
    await world.control[provider].fault(fault, "create_order")
    return await world.place(treat(provider), status=202, customer=CUSTOMER | {"id": member})


async def looked_up_once_aged(world, order):
    await age(world, order, 8 * HOUR)
    await world.until(order, needs_review=True)


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_look_up_that_failed_is_soon_repeated_however_old_the_order(world, provider):
    control = world.control[provider]
    await control.fault("error_before", "list_orders", probability=1)
    if provider == "rewardops":
        await control.fault("error_before", "get_order", probability=1)
    order = await lose(world, provider, "drop_after")
    await looked_up_once_aged(world, order)
    await control.clear_faults()
    await world.until(order, placed_as, needs_review=False)


async def test_a_look_up_that_found_nothing_waits_longer_as_the_order_ages(world):
    order = await lose(world, "gps", "drop_before")
    await looked_up_once_aged(world, order)
    assert (await stored(world, order)).lookup_at > world.gateway.store.now() + HOUR


@pytest.mark.parametrize("provider", ["gps", "giftpro"])
async def test_old_look_ups_that_one_list_answers_come_due_together(world, provider):
    orders = [await lose(world, provider, "drop_before") for _ in range(8)]
    for minutes, order in enumerate(orders):
        await age(world, order, 8 * HOUR + 60 * minutes)
    for order in orders:
        await world.until(order, needs_review=True)
    assert len({(await stored(world, order)).lookup_at for order in orders}) <= 2


async def test_a_search_that_hangs_delays_no_other(world):
    await world.reconfigure(
        providers={"rewardops": {"timeout": 120}}, server={"drain_timeout": 0.1}
    )
    control = world.control["rewardops"]
    await control.fault("hang", "list_orders", seconds=120)
    await lose(world, "rewardops", "drop_before", "slow")
    await eventually(lambda: control.calls("list_orders"))
    await world.until(await lose(world, "rewardops", "drop_after"), placed_as)


async def test_a_new_lost_reply_goes_ahead_of_older_ones(world):
    control, count = world.control["rewardops"], 60
    await control.fault("drop_before", "create_order", times=count)
    members = [CUSTOMER | {"id": f"m{number}"} for number in range(count)]
    older = await asyncio.gather(
        *(world.place(treat("rewardops"), status=202, customer=each) for each in members)
    )
    await world.reconfigure(providers={"rewardops": {"rate_limit": 10}})
    await asyncio.gather(*(age(world, order, 8 * HOUR) for order in older))

    await world.until(await lose(world, "rewardops", "drop_after"), placed_as)
    looked_up = [(await world.read(order))["needs_review"] for order in older]
    assert sum(looked_up) < count / 2


@pytest.fixture
async def late_order(world, monkeypatch):
    """A lost reply whose order has joined GiftPro's list late, where look-ups have been already."""
    await world.control["giftpro"].fault("error_before", "list_orders", probability=1)
    order = await lose(world, "giftpro", "drop_after")
    listed = api._newest_first
    monkeypatch.setattr(api, "_newest_first", lambda *arguments: listed(*arguments)[:-1])
    others = (world.place(treat("giftpro")) for _ in range(55))
    await asyncio.gather(*others)
    await world.control["giftpro"].clear_faults()

    async def has_bookmark():
        return (await stored(world, order)).bookmark

    await eventually(has_bookmark)
    monkeypatch.undo()
    return order


async def looked_up_again(world, order):
    due = (await stored(world, order)).lookup_at

    async def has_moved():
        return (await stored(world, order)).lookup_at != due

    await eventually(has_moved)


async def test_a_repeated_look_up_at_giftpro_reads_one_page_until_an_operator_asks(
    world, late_order
):
    order = late_order
    before = await world.control["giftpro"].calls("list_orders")
    await looked_up_again(world, order)
    assert await world.control["giftpro"].calls("list_orders") - before < 3
    assert not placed_as(await world.read(order))
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    assert placed_as(await world.read(order))


@pytest.mark.parametrize("setting", ["absent_after", "review_after"])
async def test_nothing_is_decided_on_a_list_that_was_read_in_part(world, late_order, setting):
    order = late_order
    age_then = (part := await stored(world, order)).whole_list_at - part.send_state.last_sent_at
    await world.reconfigure(providers={"giftpro": {setting: round(age_then + 0.1, 2)}})
    found = await world.until(order, placed_as)
    assert "review" not in [entry["type"] for entry in found["history"]]
    assert await world.bought() == {"giftpro": 56}


@pytest.mark.parametrize(
    ("age_then", "age_now", "whole"),
    [(1, 59, False), (1, 60, True), (60, 239, False), (60, 240, True), (300, 900, True)],
)
def test_the_whole_list_is_read_again_as_an_order_ages(age_then, age_now, whole):
    sent = SendState(phase=Phase.UNCONFIRMED, last_sent_at=1000)
    part = FulfilmentRecord(
        id="", provider="", send_state=sent, items=[], bookmark="b", whole_list_at=1000 + age_then
    )
    settings = ConnectionSettings(kind="any", base_url="https://provider.example")
    assert (bookmarks.usable(part, settings, 1000 + age_now) is None) == whole


async def test_a_slow_first_look_up_is_not_made_twice_at_once(world):
    control = world.control["giftpro"]
    await control.fault("latency", "list_orders", seconds=2, probability=1)
    await world.until(await lose(world, "giftpro", "drop_after"), placed_as)
    assert await control.calls("list_orders") == 1
