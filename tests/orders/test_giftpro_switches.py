"""What a platform meets when GiftPro behaves in the other ways that its documents allow."""

from tests.operations.support import issued
from tests.support.waiting import eventually
from tests.support.world import STAFF, faults, gbp, item, placed_as, treat


async def switch(world, *names, **settings):
    await world.control["giftpro"].switch(*names)
    await world.reconfigure(providers={"giftpro": settings})
    await world.gateway.catalogues.refresh("giftpro")


async def variant_8(world):
    return await world.api.get(f"{STAFF}/variants/{treat('giftpro')['variant']}")


async def test_only_a_listed_value_is_sold_and_an_older_key_still_replays(world):
    odd = treat("giftpro", value=gbp("33.33"))
    earlier = await world.place(odd, key="odd")
    await switch(world, "listed_values")

    async def listed():
        return (await variant_8(world)).json()["value_range"].get("values")

    assert await eventually(listed) == [gbp(x) for x in ("10.00", "25.00", "50.00", "100.00")]
    refused = await world.quote(odd)
    assert faults(refused) == {"items[0].value": "invalid"}
    assert "10.00, 25.00, 50.00, 100.00" in refused.text
    assert (await world.place(odd, key="odd", status=200))["id"] == earlier["id"]
    assert (await world.place(treat("giftpro", value=gbp("50"))))["status"] == "fulfilled"
    sent = (await world.control["giftpro"].ledger())[-1]["request"]["items"]["0"]
    assert sent["options"] == {"Value": "50.00"}


async def test_a_voucher_that_is_not_understood_is_off_sale_until_its_values_are_stated(world):
    async def answers(status):
        return (await variant_8(world)).status_code == status

    await switch(world, "unfamiliar_values")
    await eventually(lambda: answers(404))
    await switch(world, "unfamiliar_values", vouchers={"8": {"values": ["10"]}})
    await eventually(lambda: answers(200))
    order = await world.place(treat("giftpro"))
    assert (order["status"], order["total"]) == ("fulfilled", gbp("10.00"))


async def test_a_refusal_that_the_vendor_has_confirmed_ends_an_order(world):
    await world.control["giftpro"].switch("unfamiliar_refusal")
    await world.control["giftpro"].edit_product(4, remainingStock=0)
    assert (await world.place(item("giftpro", "4"), status=202))["status"] == "unconfirmed"
    await world.reconfigure(
        providers={"giftpro": {"refusals": [{"status": 409, "reason": "not_sold"}]}}
    )
    [failed] = (await world.place(item("giftpro", "4")))["fulfilments"]
    assert (failed["status"], failed["reason"]["code"]) == ("failed", "rejected_by_provider")
    assert await world.bought() == {}


async def test_an_update_that_did_not_take_is_refused(world):
    order = await world.place(treat("giftpro"))
    await world.control["giftpro"].switch("update_keeps_email")
    change = {"recipient": {"email": "new@example.com"}}
    reply = await world.api.patch(f"{STAFF}/orders/{order['id']}", json=change)
    assert (reply.status_code, reply.json()["code"]) == (409, "update_not_applied")
    assert (await world.read(order))["recipient"] == order["recipient"]


async def test_mistyped_codes_do_not_stop_orders(world):
    await world.control["giftpro"].switch("bare_404")
    await world.reconfigure(
        programmes={"staff": {"any_code": True}}, providers={"giftpro": {"breaker_reset": 60}}
    )
    for _ in range(6):
        assert (await world.post("codes/lookup", {"code": "MISTYPED"})).status_code == 404
    assert (await world.place(treat("giftpro")))["status"] == "fulfilled"


async def test_a_look_up_asks_whether_the_code_can_be_spent_at_our_location(world):
    _, code = await issued(world)
    for location, allowed in ((31, True), (99, False)):
        await world.reconfigure(providers={"giftpro": {"location_id": location}})
        details = (await world.post("codes/lookup", {"code": code})).json()
        assert (details["spendable"], details["location_allowed"]) == (allowed, allowed)
        assert details["balance"] == gbp("10.00")
    redeem = await world.post("codes/redeem", {"code": code, "whole_balance": True})
    assert redeem.json()["reason"]["code"] == "location_not_allowed"


async def test_an_order_shows_its_transactions_its_posting_and_its_grace_period(world):
    await world.control["giftpro"].switch("transactions")
    order = await world.place(item("giftpro", "6"), options={"delivery_method": "12"})
    [code] = await world.codes(order)
    assert code["grace_expires_at"] > code["expires_at"]
    assert (await world.read(order))["fulfilments"][0]["dispatch_due"] is True
    await world.control["giftpro"].set_status(placed_as(order), fields={"fulfillment": 1})
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    await world.until(order, lambda order: order["fulfilments"][0]["dispatch_due"] is False)
    await world.post(f"orders/{order['id']}/cancel", {})
    history = (await world.until(order, status="refunded"))["history"]
    assert [(x["type"], x["message"], x["amount"]) for x in history if "amount" in x] == [
        ("notice", "Payment", gbp("27.50")),
        ("refund", "Refund", gbp("27.50")),
    ]
