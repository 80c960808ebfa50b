"""A stranger's order under our order's id, as after a connection is pointed at another account."""

import pytest

from schemas.review import ReviewReason
from tests.support.ageing import rewrite, stored
from tests.support.world import CUSTOMER, STAFF, faults, placed_as, treat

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


@pytest.mark.parametrize("referenced", [True, False])
@pytest.mark.parametrize("fields", [STRANGER, LONG_AGO])
async def test_its_code_is_not_served_and_it_is_not_refunded(world, referenced, fields):
    order = await awaiting_codes(world, referenced=referenced)
    await becomes(world, order, fields)
    await is_left_alone(world, order)


def as_0_2_stored_it(order, _):
    """That release kept no time for an order that showed our reference."""
    order.parts[0].provider_created_at = None


@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.parametrize("fields", [STRANGER, LONG_AGO])
async def test_an_order_from_an_earlier_release_is_judged_by_our_own_record(world, fields, linked):
    order = await awaiting_codes(world, referenced=True)
    await rewrite(world, order, as_0_2_stored_it)
    await rewrite(world, order, lambda x, _: setattr(x.parts[0], "linked_by_operator", linked))
    await becomes(world, order, fields)
    await is_left_alone(world, order)


@pytest.mark.parametrize("where", ["flags", "dismissed"])
async def test_an_order_that_0_2_flagged_for_a_missing_reference_recovers(world, where):
    order = await awaiting_codes(world, referenced=True)
    await rewrite(world, order, as_0_2_stored_it)
    await rewrite(world, order, lambda x, _: setattr(x.parts[0], where, [ReviewReason.MISMATCH]))
    await becomes(world, order, {})
    assert await world.codes(order)
    assert not (await stored(world, order)).is_mismatched


async def test_an_order_is_known_whatever_the_providers_time_zone(world):
    order = await awaiting_codes(world, referenced=True)
    await world.reconfigure(providers={"giftpro": {"time_zone": "Pacific/Chatham"}})
    await becomes(world, order, {})
    assert await world.codes(order)


@pytest.mark.parametrize("referenced", [True, False])
@pytest.mark.parametrize(("fields", "is_ours"), [({}, True), (LONG_AGO, False)])
async def test_an_erased_order_is_known_by_its_time(world, fields, is_ours, referenced):
    order = await awaiting_codes(world, referenced=referenced)
    erasure = await world.gateway.maintenance.eraser.erase("staff", CUSTOMER["id"], by="test")
    assert erasure.erased == [order["id"]]
    await becomes(world, order, fields)
    if is_ours:
        assert await world.codes(order)
    else:
        await is_left_alone(world, order)


@pytest.mark.parametrize("referenced", [True, False])
async def test_a_correction_whose_reply_is_lost_makes_no_mismatch(world, referenced):
    control, order = world.control["giftpro"], await awaiting_codes(world, referenced=referenced)
    await becomes(world, order, {})
    await control.fault("drop_after", "update_order")
    path, change = f"{STAFF}/orders/{order['id']}", {"recipient": {"email": "new@example.com"}}
    assert (await world.api.patch(path, json=change)).status_code >= 500
    corrected = await world.api.patch(path, json=change)
    assert (corrected.status_code, corrected.json()["needs_review"]) == (200, False)


async def say_it_is_ours(world, order, **more):
    decision = {"provider_order_id": placed_as(order), **more}
    return await world.decide(order["fulfilments"][0]["id"], "link", **decision)


async def refreshed(world, order):
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    return await stored(world, order)


@pytest.mark.parametrize("dismissed", [True, False])
@pytest.mark.parametrize("fields", [STRANGER, LONG_AGO])
async def test_an_operator_can_say_that_it_is_ours(world, fields, dismissed):
    order = await awaiting_codes(world, referenced=True)
    await becomes(world, order, fields)
    await is_left_alone(world, order)
    if dismissed:
        await world.decide(order["fulfilments"][0]["id"], "dismiss")
    assert (await say_it_is_ours(world, order)).json()["code"] == "provider_order_unlike"
    assert (await say_it_is_ours(world, order, force=True)).json()["reasons"] == []
    assert await world.codes(order)
    assert not (await refreshed(world, order)).is_mismatched
    assert (await world.post(f"orders/{order['id']}/cancel", {})).json()["status"] == "succeeded"

    await becomes(world, order, {"dateCreated": "2021-02-03 04:05:06"})
    assert (await refreshed(world, order)).is_mismatched


async def test_another_reference_stays_accepted_after_ours_has_shown_again(world):
    control, order = world.control["giftpro"], await world.place(treat("giftpro"))

    async def showing(reference):
        await control.set_status(placed_as(order), fields={"paymentReferenceID": reference})
        return await refreshed(world, order)

    assert (await showing("till-9")).is_mismatched
    assert (await say_it_is_ours(world, order)).json()["code"] == "provider_order_unlike"
    assert (await say_it_is_ours(world, order, force=True)).is_success
    for reference in (order["fulfilments"][0]["id"], "till-9", ""):
        assert not (await showing(reference)).is_mismatched
    assert (await showing("till-10")).is_mismatched


async def test_nobody_can_say_so_of_another_fulfilments_order(world):
    order, other = [await world.place(treat("giftpro")) for _ in range(2)]
    fields = {"paymentReferenceID": other["fulfilments"][0]["id"]}
    await world.control["giftpro"].set_status(placed_as(order), fields=fields)
    assert (await refreshed(world, order)).is_mismatched
    assert (await say_it_is_ours(world, order, force=True)).json()["code"] == "provider_order_taken"
    moved = await say_it_is_ours(world, order, force=True, provider_order_id=placed_as(other))
    assert list(faults(moved)) == ["provider_order_id"]


async def test_nor_of_an_order_that_we_placed_later_under_the_same_id(world):
    await world.control["giftpro"].switch("get_hides_reference")
    order = await world.place(treat("giftpro"))
    later = await world.place(treat("giftpro"), customer=CUSTOMER | {"email": "b@example.com"})
    id = placed_as(later)
    await rewrite(world, order, lambda x, _: setattr(x.parts[0], "provider_order_id", id))
    order = await world.read(order)
    assert (await refreshed(world, order)).is_mismatched
    assert (await say_it_is_ours(world, order, force=True)).json()["code"] == "provider_order_taken"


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
