"""Looking for orders whose reply was lost: soon, and whatever else is being looked for."""

import asyncio

import pytest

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


async def test_a_search_that_hangs_holds_up_no_other(world):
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
