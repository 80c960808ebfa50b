"""No placed order waits unseen."""

import pytest

from providers.gps.adapter import GpsAdapter
from tests.support.ageing import age, rewrite, stored
from tests.support.waiting import eventually
from tests.support.world import item, placed_as, treat

pytestmark = pytest.mark.slow

DAY = 86400


async def reasons(world, order):
    await world.until(order, needs_review=True)
    case = await world.admin.get(f"/v1/admin/review/{order['fulfilments'][0]['id']}")
    return case.json()["reasons"]


async def cancelled_in_a_gap(world, count=1):
    """GPS orders whose cancellation neither a poll nor a pingback brings."""
    await world.reconfigure(providers={"gps": {"poll_interval": 3600}})
    control = world.control["gps"]
    await control.fault("lose_pingback", "pingback", probability=1)
    orders = [await world.place(item("gps", "SCARF")) for _ in range(count)]
    for order in orders:
        await control.set_status(placed_as(order), "cancelled")
    return orders


async def test_one_wide_list_mends_a_gap_for_every_open_order(world, monkeypatch):
    monkeypatch.setattr(GpsAdapter, "read_order", None)
    orders = await cancelled_in_a_gap(world, 3)
    assert (await world.read(orders[0]))["status"] == "accepted"
    await world.reconfigure(providers={"gps": {"recheck_interval": 0.2}})
    for order in orders:
        await world.until(order, status="cancelled")


async def test_the_wide_list_has_as_long_as_a_catalogue(world):
    (order,) = await cancelled_in_a_gap(world)
    await world.control["gps"].fault("latency", "list_orders", seconds=0.5, probability=1)
    await world.reconfigure(providers={"gps": {"recheck_interval": 0.2, "timeout": 0.2}})
    await world.until(order, status="cancelled")


async def test_an_open_order_that_the_wide_list_lacks_is_raised_until_it_shows(world):
    order = await world.place(item("gps", "SCARF"))
    await world.control["gps"].fault("empty_page", "list_orders", probability=1)
    await age(world, order, DAY)
    await world.reconfigure(providers={"gps": {"recheck_interval": 0.2}})
    assert await reasons(world, order) == ["order_unreadable"]
    await world.control["gps"].clear_faults()
    await world.until(order, needs_review=False)


async def test_an_open_order_with_no_read_to_come_is_given_one(world):
    await world.reconfigure(providers={"rewardops": {"poll_interval": 3600}})
    order = await world.place(item("rewardops", "3051"))
    await rewrite(world, order, lambda record, _: setattr(record.parts[0], "watch_at", None))
    await world.control["rewardops"].finish()
    await world.reconfigure(providers={"rewardops": {"recheck_interval": 0.2}})
    await world.until(order, status="delivered")


async def test_codes_that_failing_reads_keep_back_are_raised(world):
    await world.reconfigure(providers={"giftpro": {"review_after": 0.2}})
    await world.control["giftpro"].fault("error_before", "get_rows", probability=1)
    order = await world.place(treat("giftpro"))
    assert await reasons(world, order) == ["codes_missing"]
    await world.control["giftpro"].clear_faults()
    assert await world.codes(order)
    await world.until(order, needs_review=False)


@pytest.mark.parametrize(("provider", "sku"), [("gps", "SCARF"), ("rewardops", "3051")])
async def test_an_order_that_does_not_move_is_overdue_until_it_does(world, provider, sku):
    await world.reconfigure(providers={provider: {"recheck_interval": 0.2}})
    order = await world.place(item(provider, sku))
    await age(world, order, 15 * DAY)
    assert await reasons(world, order) == ["overdue"]
    await world.control[provider].advance(placed_as(order))
    await world.until(order, status="processing", needs_review=False)


async def test_an_order_from_an_earlier_release_is_timed_from_the_upgrade(world):
    order = await world.place(item("gps", "SCARF"))
    await rewrite(world, order, lambda record, _: setattr(record.parts[0], "moved_at", None))
    await age(world, order, 15 * DAY)
    await world.reconfigure(providers={"gps": {"recheck_interval": 0.2}})

    async def rechecked():
        part = await stored(world, order)
        return part.moved_at or part.flags

    await eventually(rechecked)
    assert not (await world.read(order))["needs_review"]
    await age(world, order, 15 * DAY)
    assert await reasons(world, order) == ["overdue"]


async def test_a_failed_order_that_its_provider_revives_is_a_case(world):
    order, control = await world.place(item("gps", "SCARF")), world.control["gps"]
    await control.set_status(placed_as(order), "unable to fulfill")
    await world.until(order, status="failed", needs_review=False)
    await control.set_status(placed_as(order), "dispatched")
    await world.until(order, status="fulfilled")
    assert await reasons(world, order) == ["revived_by_provider"]


async def test_an_operator_can_have_an_order_read_now(world):
    (order,) = await cancelled_in_a_gap(world)
    path = f"/v1/admin/orders/{order['id']}/refresh"
    await world.control["gps"].fault("error_before", "list_orders", times=3)
    assert (await world.admin.post(path)).status_code == 502
    refreshed = (await world.admin.post(path)).json()
    assert (refreshed["status"], "customer" in refreshed) == ("cancelled", False)
    assert (await world.api.post(path)).status_code == 403
    assert (await world.admin.post("/v1/admin/orders/ord_1/refresh")).status_code == 404
