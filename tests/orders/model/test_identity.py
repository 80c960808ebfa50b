"""A stranger's order under our order's id, as after a connection is pointed at another account."""

import pytest

from tests.support.ageing import rewrite, stored
from tests.support.world import CUSTOMER, STAFF, placed_as, treat

pytestmark = pytest.mark.slow

STRANGER = {"emailAddress": "stranger@example.com", "customerName": "A Stranger"}
LONG_AGO = {"dateCreated": "2020-02-03 04:05:06"}


async def awaiting_codes(world, *, referenced):
    control = world.control["giftpro"]
    await control.fault("error_before", "get_rows", probability=1)
    if not referenced:
        await control.fault("hide_reference", "create_order")
    return await world.place(treat("giftpro"))


async def becomes(world, order, fields):
    control = world.control["giftpro"]
    await control.set_status(placed_as(order), hide_reference=True, fields=fields)
    await control.clear_faults()


async def is_left_alone(world, order):
    await world.until(order, needs_review=True)
    assert (await stored(world, order)).flags == ["order_mismatch"]
    assert (await world.read(order))["items"][0]["codes"] == "pending"
    cancel = await world.post(f"orders/{order['id']}/cancel", {})
    assert cancel.json()["reason"]["code"] == "order_mismatch"
    assert await world.control["giftpro"].calls("refund_order") == 0


@pytest.fixture(autouse=True)
async def patient(world):
    await world.reconfigure(providers={"giftpro": {"breaker_failures": 1000}})


@pytest.mark.parametrize(
    ("referenced", "fields"), [(True, {}), (False, STRANGER), (False, LONG_AGO)]
)
async def test_its_code_is_not_served_and_it_is_not_refunded(world, referenced, fields):
    order = await awaiting_codes(world, referenced=referenced)
    await becomes(world, order, fields)
    await is_left_alone(world, order)


async def test_an_order_from_an_earlier_release_is_judged_by_our_own_times(world):
    order = await awaiting_codes(world, referenced=False)
    await rewrite(world, order, lambda x, _: setattr(x.parts[0], "provider_created_at", None))
    await becomes(world, order, LONG_AGO)
    await is_left_alone(world, order)


@pytest.mark.parametrize(("fields", "is_ours"), [({}, True), (LONG_AGO, False)])
async def test_an_erased_order_is_known_by_its_time(world, fields, is_ours):
    order = await awaiting_codes(world, referenced=False)
    erasure = await world.gateway.maintenance.eraser.erase("staff", CUSTOMER["id"], by="test")
    assert erasure.erased == [order["id"]]
    await becomes(world, order, fields)
    if is_ours:
        assert await world.codes(order)
    else:
        await is_left_alone(world, order)


async def test_a_correction_whose_reply_is_lost_makes_no_mismatch(world):
    control, order = world.control["giftpro"], await awaiting_codes(world, referenced=False)
    await becomes(world, order, {})
    await control.fault("drop_after", "update_order")
    path, change = f"{STAFF}/orders/{order['id']}", {"recipient": {"email": "new@example.com"}}
    assert (await world.api.patch(path, json=change)).status_code >= 500
    corrected = await world.api.patch(path, json=change)
    assert (corrected.status_code, corrected.json()["needs_review"]) == (200, False)


async def test_a_forced_link_is_still_followed(world):
    control = world.control["giftpro"]
    await control.fault("error_before", "list_orders", probability=1)
    await control.fault("drop_after", "create_order")
    order = await world.place(treat("giftpro"), status=202)
    (entry,) = await control.ledger()
    await control.set_status(entry["id"], hide_reference=True, fields=STRANGER | LONG_AGO)
    case_id = order["fulfilments"][0]["id"]
    await world.decide(case_id, "link", provider_order_id=entry["id"], force=True)
    assert (await world.post(f"orders/{order['id']}/cancel", {})).json()["status"] == "succeeded"


async def test_no_refund_goes_out_until_the_order_has_been_read(world):
    control, order = world.control["giftpro"], await awaiting_codes(world, referenced=True)
    cancel = await world.post(f"orders/{order['id']}/cancel", {})
    assert (cancel.json()["status"], await control.calls("refund_order")) == ("queued", 0)
    await control.clear_faults()
    await world.until(order, status="refunded")
