"""A copy of the store has bought under the reference of a fulfilment that this one never sent."""

import pytest

from tests.admin.helpers import pause
from tests.support.prices import set_price
from tests.support.world import gbp, placed_as, treat


@pytest.fixture
async def found(world):
    """The order, its case's id, and the provider's id for the copy's order."""
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    record = (await world.gateway.orders.repository.get("staff", order["id"])).record
    gps = world.gateway.connections["gps"]
    theirs = await gps.http.send(await gps.adapter.prepare_order(record.placement(record.parts[0])))
    order = await world.until(order, lambda order: order["status"] != "queued")
    await world.gateway.connections.resume("gps")
    return order, record.parts[0].id, theirs.id


async def test_it_is_neither_linked_nor_sent_until_a_person_decides(world, found):
    order, case_id, theirs = found
    await world.control["gps"].advance(theirs)
    await world.control["gps"].called_again("list_orders")
    order = await world.read(order)
    assert (order["status"], placed_as(order)) == ("unconfirmed", None)
    case = (await world.admin.get(f"/v1/admin/review/{case_id}")).json()
    assert (case["reasons"], case["actions"]) == (["found_before_send"], ["link", "resend", "fail"])
    assert [each["provider_order_id"] for each in case["candidates"]] == [theirs]

    assert (await world.decide(case_id, "link", provider_order_id=theirs)).is_success
    assert placed_as(await world.until(order, needs_review=False)) == theirs
    assert await world.bought() == {"gps": 1}


@pytest.mark.parametrize(("price", "has_case"), [(9, False), (11, False), (13, True)])
async def test_once_linked_it_costs_what_the_copy_paid(world, price, has_case):
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    record = (await world.gateway.orders.repository.get("staff", order["id"])).record
    await set_price(world, "gps", price)
    gps = world.gateway.connections["gps"]
    theirs = await gps.http.send(await gps.adapter.prepare_order(record.placement(record.parts[0])))
    await world.until(order, needs_review=True)

    await world.decide(record.parts[0].id, "link", provider_order_id=theirs.id)
    order = await world.until(order, placed_as)
    assert (order["total"], order["needs_review"]) == (gbp(f"{price}.00"), has_case)


async def test_once_it_is_sent_after_all_it_follows_its_own_order(world, found):
    order, case_id, theirs = found
    await world.control["gps"].fault("error_after", "create_order")
    assert (await world.decide(case_id, "resend")).is_success
    order = await world.until(order, placed_as)
    assert (placed_as(order) != theirs, order["needs_review"]) == (True, False)
    assert await world.bought() == {"gps": 2}
