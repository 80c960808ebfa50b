"""An order over the programme's threshold waits for another client's word."""

import asyncio
from datetime import date

import pytest

from gateway.config import ConfigError
from providers.orders import ProviderOrder
from schemas.reading import Invalid
from tests.admin.helpers import finished, pause
from tests.finance.books import assert_balanced, budget, every, story
from tests.support.ageing import rewrite
from tests.support.holds import (
    ahead,
    cancel,
    decide,
    fall_due,
    released,
    require_approval,
    run_out,
    why,
    work_on,
)
from tests.support.prices import set_price
from tests.support.world import ADMIN_KEY, KEY, OTHER_KEY, STAFF, gbp, placed_as, treat


@pytest.fixture
async def order(world):
    await require_approval(world)
    return await world.place(treat("gps"), status=202)


def refusal(reply):
    return reply.status_code, reply.json()["code"]


async def test_an_approval_sends_it_once_and_records_who_and_why(world, order):
    assert (order["status"], order["hold"]["reasons"]) == ("held", ["approval"])
    assert await every(world, "orders", awaiting_approval=True) == [order]
    assert (await work_on(world, order), await world.bought()) == (order, {})

    for person in ("Test Manager", "Somebody Else"):
        reply = await decide(world, order, "approve", reason="Earned", by=person)
        assert reply.status_code == 200
    approval = (await world.until(order, status="accepted"))["hold"]["approval"]
    assert (approval["decision"], approval["reason"]) == ("approved", "Earned")
    assert (approval["by"], approval["total"]) == ("Test Manager (managers)", gbp("10.00"))
    (entry,) = (await world.admin.get("/v1/admin/audit?action=decision")).json()["data"]
    assert (entry["client"], entry["detail"], entry["order_id"]) == (
        "managers",
        "approve",
        order["id"],
    )
    assert refusal(await decide(world, order, "reject")) == (409, "already_approved")
    assert await every(world, "orders", awaiting_approval=True) == []
    assert await world.bought() == {"gps": 1}
    await assert_balanced(world)


async def test_an_order_at_the_threshold_needs_none(world):
    await require_approval(world, "10")
    order = await world.place(treat("gps"))
    assert refusal(await decide(world, order, "approve")) == (409, "approval_not_needed")


async def test_a_rejection_cancels_it_and_its_reason_is_erased_with_the_customer(world, order):
    for _ in range(2):
        order = (await decide(world, order, "reject", reason="Has left us")).json()
    assert (order["status"], why(order)) == ("cancelled", ["approval_rejected"])
    assert refusal(await decide(world, order, "approve")) == (409, "already_rejected")
    assert ((await budget(world))["reserved"], await story(world)) == (gbp("0.00"), [])
    events = await world.api.get(f"{STAFF}/events")
    assert '"decision":"rejected"' in events.text
    await world.gateway.maintenance.eraser.erase("staff", "e-17", by="test")
    assert "Has left us" not in events.text + str(await world.read(order))


async def test_it_expires_if_nobody_decides(world):
    await require_approval(world, approval={"above": "5", "expires_after": 0.2})
    order = await world.place(treat("gps"), send_at=ahead(days=30), status=202)
    order = await world.until(order, status="cancelled")
    assert (why(order), order["hold"]["approval"]["decision"]) == (["approval_expired"], "expired")
    assert refusal(await decide(world, order, "approve")) == (409, "approval_expired")


async def test_a_cancelled_order_cannot_be_approved(world, order):
    await cancel(world, order)
    assert refusal(await decide(world, order, "approve")) == (409, "order_closed")


async def test_the_client_that_placed_it_cannot_approve_it_under_any_name_or_key(world, order):
    assert refusal(await decide(world, order, "approve", key=KEY)) == (403, "own_order")
    assert refusal(await decide(world, order, "approve", key=ADMIN_KEY)) == (403, "scope_missing")
    assert refusal(await decide(world, order, "approve", key=OTHER_KEY)) == (404, "not_found")

    portal, new_key = world.tables["clients"]["staff-portal"], "test-key-after-rotation"
    await world.reconfigure(clients={"staff-portal": {"key": new_key}, "renamed": portal})
    for key in (KEY, new_key):
        assert refusal(await decide(world, order, "approve", key=key)) == (403, "own_order")


async def test_a_scheduled_order_needs_both_its_approval_and_its_time(world):
    await require_approval(world)
    early, late = [await world.place(treat("gps"), send_at=ahead(days=3), status=202) for _ in "ab"]
    assert early["hold"]["reasons"] == ["approval", "scheduled"]
    assert (await decide(world, early, "approve")).json()["hold"]["reasons"] == ["scheduled"]
    await fall_due(world, late)
    assert (await work_on(world, late))["status"] == "held"
    assert await world.bought() == {}

    await decide(world, late, "approve")
    await world.until(late, status="accepted")
    assert (await released(world, early))["status"] == "accepted"


@pytest.mark.parametrize(("limit", "status"), [("20", "queued"), ("15", "held")])
async def test_approved_in_a_later_month_it_must_fit_that_month(world, limit, status):
    await require_approval(world, "9", limits={"per_month": limit})
    await pause(world, "gps")
    first = await world.place(treat("gps"), status=202)
    await rewrite(world, first, lambda it, _: setattr(it, "local_day", date(2020, 1, 31)))
    await decide(world, await world.place(treat("gps"), status=202), "approve")

    order = (await decide(world, first, "approve")).json()
    assert order["status"] == status
    assert status == "queued" or order["hold"]["warning"]["code"] == "spend_limit_exceeded"
    assert (await budget(world))["reserved"] == gbp("0.00" if status == "queued" else "10.00")
    await assert_balanced(world)


async def test_of_decisions_cancels_and_expiry_at_once_exactly_one_counts(world):
    await require_approval(world)
    await pause(world, "gps")

    async def race(turn):
        order = await world.place(treat("gps"), status=202)
        rivals = [decide(world, order, "reject"), cancel(world, order), run_out(world, order)]
        approved, *_ = await asyncio.gather(decide(world, order, "approve"), *rivals[turn % 4 :])
        for unused in rivals[: turn % 4]:
            unused.close()
        order = await world.until(order, lambda order: order["status"] != "held")
        decision = order["hold"]["approval"]["decision"]
        assert (approved.status_code == 200) == (decision == "approved")
        assert order["status"] == "cancelled" or decision == "approved"
        return order["status"] == "queued"

    assert sum(await asyncio.gather(*map(race, range(12)))) >= 3
    assert (await budget(world))["reserved"] == gbp("0.00")
    await assert_balanced(world)


async def test_it_never_costs_more_than_was_approved(world, order):
    await pause(world, "gps")
    in_queue = await world.place(treat("gps"), status=202)
    await decide(world, in_queue, "approve")
    await set_price(world, "gps", 11)
    await world.gateway.connections.resume("gps")

    assert why((await decide(world, order, "approve")).json()) == ["approval_exceeded"]
    assert why(await world.until(in_queue, status="failed")) == ["price_changed"]
    assert await world.bought() == {}


async def test_a_rise_in_price_is_no_way_past_the_threshold(world):
    await require_approval(world, "10")
    await pause(world, "gps")
    in_queue = await world.place(treat("gps"), status=202)
    scheduled = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    await set_price(world, "gps", 11)
    await world.gateway.connections.resume("gps")
    assert why(await world.until(in_queue, status="failed")) == ["price_changed"]

    await fall_due(world, scheduled)
    scheduled = await world.until(scheduled, lambda order: order["hold"]["approval"])
    assert (scheduled["status"], scheduled["hold"]["approval"]["total"]) == ("held", gbp("11.00"))
    await decide(world, scheduled, "approve")
    await world.until(scheduled, status="accepted")


async def test_it_still_needs_a_decision_when_the_threshold_has_gone(world, order):
    await world.reconfigure(programmes={"staff": {"approval": None}})
    assert (await work_on(world, order))["status"] == "held"


async def test_neither_a_correction_nor_a_top_up_gets_round_it(world):
    (code, *_) = await world.codes(await finished(world))
    await require_approval(world)
    order = await world.place(treat("gps"), status=202)
    change = {"recipient": {"email": "other@example.com"}}
    reply = await world.api.patch(f"{STAFF}/orders/{order['id']}", json=change)
    assert refusal(reply) == (409, "order_needs_approval")
    reply = await world.post("codes/top-up", {"code": code["value"], "amount": gbp("5.01")})
    assert refusal(reply) == (422, "approval_required")


async def test_its_recipient_cannot_be_changed_once_the_provider_has_it(world):
    await require_approval(world)
    order = await world.place(treat("giftpro"), status=202)
    await decide(world, order, "approve")
    await world.until(order, placed_as)
    for who in ("recipient", "customer"):
        change = {who: {"email": "other@example.com"}}
        reply = await world.api.patch(f"{STAFF}/orders/{order['id']}", json=change)
        assert refusal(reply) == (409, "order_needs_approval")
    assert "other@example.com" not in str(await world.control["giftpro"].ledger())


async def test_a_provider_s_order_with_its_reference_is_no_approval(world, order):
    case_id, gateway = order["fulfilments"][0]["id"], world.gateway
    seen = ProviderOrder(id="48151", reference=case_id)
    await gateway.orders.feeds.apply(gateway.connections["gps"], seen, gateway.store.now())
    found = await world.read(order)
    assert (found["status"], why(found)) == ("unconfirmed", ["found_before_send"])

    await world.decide(case_id, "resend")
    assert (await work_on(world, order))["hold"]["reasons"] == ["approval"]
    assert (await world.bought(), await story(world)) == ({}, [])


async def test_a_threshold_needs_a_currency(world):
    staff = {"currency": None, "exchange_rates": None, "approval": {"above": "5"}}
    with pytest.raises((ConfigError, Invalid), match="is required with approval"):
        await world.reconfigure(programmes={"staff": staff})
