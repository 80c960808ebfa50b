import asyncio
from decimal import Decimal

import pytest

from gateway.sandbox.rewardops.api import RewardOps
from tests.support.waiting import eventually
from tests.support.world import ADDRESS, STAFF, basket, faults, item, placed_as, treat


async def cancel(world, order, *, key=None, **body):
    return await world.post(f"orders/{order['id']}/cancel", body, key=key)


async def pay(world, order, **body):
    return await world.post(f"orders/{order['id']}/payment", body)


async def operation_becomes(world, reply, **fields):
    async def arrived():
        seen = (await world.api.get(reply.headers["Location"])).json()
        return all(seen[name] == value for name, value in fields.items()) and seen

    return await eventually(arrived)


def verdict(reply):
    body = reply.json()
    return reply.status_code, body["status"], (body["reason"] or {}).get("code")


@pytest.mark.parametrize("provider", ["rewardops", "giftpro"])
async def test_a_cancel_refunds_once_and_the_order_shows_it(world, provider):
    order = await world.place(treat(provider))
    first = await cancel(world, order, key="c1", reason="Awarded in error")
    assert verdict(first) == (200, "succeeded", None)
    assert (await world.read(order))["status"] == "refunded"
    again = await cancel(world, order, key="c1", reason="Awarded in error")
    assert (again.headers["Idempotent-Replayed"], again.json()["id"]) == (
        "true",
        first.json()["id"],
    )
    assert (await cancel(world, order, key="c1")).json()["code"] == "idempotency_key_reused"
    assert verdict(await cancel(world, order)) == (200, "refused", "already_refunded")
    assert await world.control[provider].calls("refund_order") == 1


async def test_a_provider_without_the_call_is_named(world):
    order = await world.place(treat("gps"))
    for reply, feature in [
        (await cancel(world, order), "cancel"),
        (await pay(world, order, status="paid"), "payment"),
        (
            await world.api.patch(
                f"{STAFF}/orders/{order['id']}", json={"recipient": {"name": "X"}}
            ),
            "update_customer",
        ),
        (await world.post("codes/lookup", {"code": "X", "provider": "gps"}), "code_lookup"),
    ]:
        assert (reply.status_code, reply.json()["code"]) == (409, "not_supported")
        assert reply.json()["detail"] == f"Provider gps does not support {feature}."


async def test_a_mixed_basket_reports_each_fulfilment(world):
    order = await world.place(treat("gps"), treat("giftpro"))
    reply = await cancel(world, order)
    assert verdict(reply) == (200, "partially_succeeded", "not_supported")
    results = [(each["provider"], each["status"]) for each in reply.json()["results"]]
    assert results == [("gps", "refused"), ("giftpro", "succeeded")]


async def test_only_the_named_fulfilments_are_cancelled(world):
    order = await world.place(treat("rewardops"), treat("giftpro"))
    assert faults(await cancel(world, order, fulfilments=["ful1"])) == {
        "fulfilments[0]": "not_found"
    }
    await cancel(world, order, fulfilments=[order["fulfilments"][1]["id"]], release_codes=True)
    assert [each["status"] for each in (await world.read(order))["items"]] == [
        "accepted",
        "refunded",
    ]


async def test_a_used_voucher_cannot_be_refunded(world):
    order = await world.place(treat("giftpro"))
    (code,) = await world.codes(order)
    await world.post("codes/redeem", {"code": code["value"], "whole_balance": True})
    assert verdict(await cancel(world, order)) == (200, "refused", "voucher_used")


async def test_a_queued_fulfilment_is_cancelled_here_whatever_its_provider(world):
    await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "Test"})
    order = await world.place(treat("gps"), status=202)
    assert verdict(await cancel(world, order)) == (200, "succeeded", None)
    await world.admin.post("/v1/admin/connections/gps/resume")
    await world.place(treat("gps"))
    assert (await world.read(order))["status"] == "cancelled"
    assert await world.bought() == {"gps": 1}


async def test_a_cancel_that_races_the_sender_is_true_either_way(world):
    await world.reconfigure(providers={"gps": {"max_in_flight": 1, "timeout": 60}})
    await world.control["gps"].fault("latency", "create_order", seconds=0.3, probability=1)

    async def race():
        order = (await world.post("orders", basket(treat("gps")), Prefer="respond-async")).json()
        reply = await cancel(world, order)
        if reply.status_code == 202:
            await operation_becomes(world, reply, status="refused")
        withdrawn = reply.json()["status"] == "succeeded"
        await world.until(order, status="cancelled" if withdrawn else "accepted")
        return withdrawn

    withdrawn = await asyncio.gather(*(race() for _ in range(30)))
    assert 0 < sum(withdrawn) < 30
    assert await world.bought() == {"gps": 30 - sum(withdrawn)}


async def test_an_unconfirmed_fulfilment_is_not_cancelled(world):
    await world.control["giftpro"].fault("drop_before", "create_order")
    order = await world.place(treat("giftpro"), status=202)
    assert verdict(await cancel(world, order)) == (200, "refused", "order_unconfirmed")
    assert (await world.read(order))["status"] == "unconfirmed"


@pytest.mark.parametrize("provider", ["rewardops", "giftpro"])
async def test_a_refund_whose_reply_is_lost_is_confirmed_by_reading_the_order(world, provider):
    order = await world.place(treat(provider))
    await world.control[provider].fault("late_commit", "refund_order", seconds=0.5)
    reply = await cancel(world, order)
    assert verdict(reply)[:2] == (202, "unconfirmed")
    blocked = await cancel(world, order)
    assert (blocked.status_code, blocked.json()["code"]) == (409, "operation_in_progress")
    await operation_becomes(world, reply, status="succeeded")
    assert await world.control[provider].calls("refund_order") == 1


async def test_a_refund_that_never_shows_waits_for_an_operator(world):
    await world.reconfigure(providers={"giftpro": {"review_after": 0.2}})
    order = await world.place(treat("giftpro"))
    await world.control["giftpro"].fault("drop_before", "refund_order")
    reply = await cancel(world, order)
    seen = await operation_becomes(world, reply, needs_review=True)
    assert await world.control["giftpro"].calls("refund_order") == 1
    await world.decide(seen["results"][0]["id"], "resend")
    done = await operation_becomes(world, reply, status="succeeded", needs_review=False)
    assert [(entry["code"], entry["by"]) for entry in done["history"]] == [("resend", "operators")]


@pytest.mark.parametrize(
    ("payment", "status"), [("paid", "accepted"), ("rejected", "failed"), ("refunded", "refunded")]
)
async def test_a_pending_payment_is_settled_later_and_notes_alone_never_pay(world, payment, status):
    order = await world.place(treat("rewardops"), payment_status="pending", payment_notes="Held")
    assert order["payment_status"] == "pending"
    assert verdict(await pay(world, order, notes="Still checking")) == (200, "succeeded", None)
    assert (await world.control["rewardops"].order(placed_as(order)))["payment_status"] == "PENDING"
    assert verdict(await pay(world, order, status=payment)) == (200, "succeeded", None)
    seen = await world.read(order)
    assert (seen["payment_status"], seen["status"]) == (payment, status)


async def test_a_payment_change_whose_reply_is_lost_is_confirmed_by_reading(world):
    order = await world.place(treat("rewardops"), payment_status="pending")
    await world.control["rewardops"].fault("drop_after", "update_order")
    await operation_becomes(world, await pay(world, order, status="paid"), status="succeeded")
    assert await world.control["rewardops"].calls("update_order") == 1


async def test_customer_details_are_corrected_at_the_provider_and_here(world):
    order = await world.place(item("giftpro", "6"))
    path = f"{STAFF}/orders/{order['id']}"
    reply = await world.api.patch(path, json={"recipient": {"email": "new@example.com"}})
    assert reply.json()["recipient"] == order["recipient"] | {"email": "new@example.com"}
    document = (await world.control["giftpro"].order(placed_as(order)))["document"]
    assert document["emailAddress"] == "new@example.com"
    abroad = {"recipient": {"address": {**ADDRESS, "country": "FR"}}}
    assert list(faults(await world.api.patch(path, json=abroad))) == ["recipient.address.country"]


async def test_a_refund_gives_back_what_was_spent_and_needs_no_review(world):
    order = await world.place(treat("rewardops", quantity=3))
    await cancel(world, order)
    (refund,) = await world.control["rewardops"].actions("refund")
    (supplier,) = refund["request"]["order_suppliers"]
    parts = (supplier["fulfillment"], *supplier["order_items"])
    amounts = [Decimal(each["amount"]) for part in parts for each in part["member_paid"]]
    assert sum(amounts) == Decimal(order["total"]["amount"])
    assert not (await world.read(order))["needs_review"]


async def test_an_acknowledged_refund_that_the_order_never_shows_is_not_sent_again(
    world, monkeypatch
):
    monkeypatch.setattr(RewardOps, "_settle", lambda *_: None)
    order = await world.place(treat("rewardops"))
    (step,) = (await cancel(world, order)).json()["results"]
    assert (await world.decide(step["id"], "resend")).json()["code"] == "action_not_allowed"
    await world.decide(step["id"], "confirm")
    for again in (await cancel(world, order), await pay(world, order, status="refunded")):
        assert verdict(again) == (200, "refused", "already_refunded")
    assert len(await world.control["rewardops"].actions("refund")) == 1


async def test_a_suppliers_cancellation_does_not_confirm_our_refund(world):
    control, order = world.control["rewardops"], await world.place(treat("rewardops"))
    await world.reconfigure(providers={"rewardops": {"review_after": 0.2}})
    await control.fault("drop_before", "refund_order")
    reply = await cancel(world, order)
    await control.set_status(placed_as(order), "CANCELED")
    await world.until(order, status="cancelled")
    await control.called_again("get_order", times=6)
    await operation_becomes(world, reply, status="unconfirmed", needs_review=True)


async def test_a_refund_that_lands_after_an_operator_failed_it_is_raised(world):
    control, order = world.control["giftpro"], await world.place(treat("giftpro"))
    await control.fault("drop_before", "refund_order")
    reply = await cancel(world, order)
    await world.decide(reply.json()["results"][0]["id"], "fail")
    await control.set_status(placed_as(order), fields={"refunded": True})
    await operation_becomes(world, reply, status="refused", needs_review=True)


async def test_a_payment_that_has_ended_is_not_changed(world):
    order = await world.place(treat("rewardops"))
    await cancel(world, order)
    for change in ({"status": "refunded"}, {"status": "paid"}, {"notes": "Late note"}):
        assert verdict(await pay(world, order, **change)) == (200, "refused", "already_refunded")
    assert await world.control["rewardops"].calls("update_order") == 0


async def test_the_payment_for_a_delivered_order_is_not_rejected(world):
    order = await world.place(treat("rewardops"))
    await world.control["rewardops"].finish()
    reply = await pay(world, order, status="rejected")
    assert verdict(reply) == (200, "refused", "invalid_transition")


@pytest.mark.parametrize(
    ("recipient", "told"),
    [({}, "new@example.com"), ({"email": "own@example.com"}, "own@example.com")],
)
async def test_a_recipient_who_is_the_customer_follows_the_customer(world, recipient, told):
    order = await world.place(item("giftpro", "6"), recipient={"country": "GB", **recipient})
    change = {"customer": {"email": "new@example.com"}}
    seen = (await world.api.patch(f"{STAFF}/orders/{order['id']}", json=change)).json()
    document = (await world.control["giftpro"].order(placed_as(order)))["document"]
    assert seen["customer"]["email"] == "new@example.com"
    assert seen["recipient"]["email"] == document["emailAddress"] == told
