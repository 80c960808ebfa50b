"""What a provider shows of a placed order is checked before it is believed."""

import pytest

from tests.support.renames import renamed
from tests.support.waiting import eventually
from tests.support.world import STAFF, placed_as, treat
from tests.swapping.naming import use


async def reasons(world, order):
    await world.until(order, needs_review=True)
    case = await world.admin.get(f"/v1/admin/review/{order['fulfilments'][0]['id']}")
    return case.json()["reasons"]


async def test_an_id_that_now_names_another_order_is_neither_read_nor_refunded(world):
    control, order = world.control["giftpro"], await world.place(treat("giftpro"))
    await world.codes(order)
    await control.set_status(placed_as(order), fields={"paymentReferenceID": "till-9"})
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    assert await reasons(world, order) == ["order_mismatch"]
    await world.decide(order["fulfilments"][0]["id"], "dismiss")
    await control.set_status(placed_as(order), "Void", item=0)

    cancel = await world.post(f"orders/{order['id']}/cancel", {})
    update = await world.api.patch(
        f"{STAFF}/orders/{order['id']}", json={"recipient": {"name": "X"}}
    )
    assert (cancel.json()["reason"]["code"], update.json()["code"]) == ("order_mismatch",) * 2
    assert (await control.calls("refund_order"), await control.calls("update_order")) == (0, 0)
    assert (await world.read(order))["status"] == "fulfilled"


@pytest.mark.parametrize("fields", [{"supplier_item_id": 999}, {"program_cost": {"GBP": "10.00"}}])
async def test_an_order_that_cannot_be_made_out_goes_to_review(world, fields):
    await world.reconfigure(providers={"rewardops": {"review_after": 0.2}})
    order = await world.place(treat("rewardops"))
    await world.control["rewardops"].set_status(placed_as(order), item_fields=fields)
    assert await reasons(world, order) == ["order_unreadable"]


async def test_one_code_is_not_three_and_the_missing_ones_are_raised(world):
    await world.reconfigure(providers={"rewardops": {"review_after": 0.2}})
    control, order = world.control["rewardops"], await world.place(treat("rewardops", quantity=3))
    for at in (1, 2):
        await control.set_status(placed_as(order), item=at, item_fields={"supplier_item_id": 999})
    await control.finish()
    assert await reasons(world, order) == ["codes_missing"]
    assert (await world.read(order))["items"][0]["codes"] == "pending"


async def test_look_ups_after_a_resend_neither_hide_nor_undo_a_void(world):
    control = world.control["giftpro"]
    await control.fault("drop_before", "create_order")
    order = await world.place(treat("giftpro"), status=202)
    await world.decide(order["fulfilments"][0]["id"], "resend")
    order = await world.until(order, status="fulfilled")
    await world.codes(order)
    await control.set_status(placed_as(order), "Void", item=0)
    voided = await world.until(order, status="cancelled")
    await control.called_again("list_orders")
    assert (await world.read(order))["version"] == voided["version"]


async def test_an_order_on_a_route_that_claimed_not_to_have_taken_it_is_raised(world):
    await world.control["gps"].fault("error_after", "create_order", status=429)
    order = await world.place({"reward": "treat"})
    assert await world.bought() == {"gps": 1, "rewardops": 1}
    assert await reasons(world, order) == ["duplicate_order"]


async def test_the_route_that_has_it_after_all_is_called_by_its_present_name(world):
    await use(world, renamed(world.tables, "providers", "gps", "shop"))
    await world.control["gps"].fault("error_after", "create_order", status=429)
    order = await world.until(await world.place({"reward": "treat"}), needs_review=True)
    (raised,) = (entry for entry in order["history"] if entry["type"] == "review")
    assert raised["message"] == "shop has an order with this fulfilment's id"


async def test_a_link_to_an_order_unlike_ours_must_be_forced(world):
    control = world.control["giftpro"]
    await control.fault("error_before", "list_orders", probability=1)
    await control.fault("drop_after", "create_order")
    order = await world.place(treat("giftpro"), status=202)
    (entry,) = await eventually(control.ledger)
    unlike = {"emailAddress": "someone.else@example.com"}
    await control.set_status(entry["id"], hide_reference=True, fields=unlike)
    await world.reconfigure(providers={"giftpro": {"breaker_failures": 1000}})
    case_id = order["fulfilments"][0]["id"]

    refused = await world.decide(case_id, "link", provider_order_id=entry["id"])
    assert (refused.status_code, refused.json()["code"]) == (422, "provider_order_unlike")
    forced = await world.decide(case_id, "link", provider_order_id=entry["id"], force=True)
    assert forced.json()["provider_order_id"] == str(entry["id"])
