"""A held order may have been released, or cancelled, since the backup."""

from datetime import UTC, datetime

import pytest

from tests.finance.books import assert_balanced, budget, story
from tests.support.ageing import rewrite
from tests.support.holds import (
    ahead,
    cancel,
    decide,
    fall_due,
    released,
    require_approval,
    why,
    work_on,
)
from tests.support.world import ADDRESS, STAFF, gbp, placed_as, route, treat

pytestmark = pytest.mark.slow


def case_id(order):
    return order["fulfilments"][0]["id"]


async def test_one_that_is_not_yet_due_needs_an_operator_s_word(site):
    kept, dropped = [
        await site.world.place(treat("gps"), send_at=ahead(days=30), status=202) for _ in "ab"
    ]
    await site.back_up()
    await cancel(site.world, dropped)
    world = await site.restore()
    await site.resume()

    assert ((await budget(world))["reserved"], await story(world)) == (gbp("20.00"), [])
    await fall_due(world, dropped)
    dropped = await work_on(world, dropped)
    assert (dropped["status"], dropped["needs_review"]) == ("held", True)
    assert "restored" in dropped["hold"]["reasons"]
    assert (await world.decide(case_id(dropped), "dismiss")).status_code == 409
    assert (await world.decide(case_id(dropped), "fail")).json()["status"] == "failed"

    assert (await world.decide(case_id(kept), "resend")).json()["status"] == "held"
    assert (await work_on(world, kept))["hold"]["reasons"] == ["scheduled"]
    assert await world.bought() == {}
    await released(world, kept)
    assert await world.bought() == {"gps": 1}
    await assert_balanced(world)


async def test_one_that_was_released_since_is_found_on_whichever_route_it_took(site):
    await require_approval(site.world)
    site.tables = site.world.tables
    order = await site.world.place({"reward": "treat"}, status=202)
    await site.back_up()
    swapped = {"rewards": {"treat": {"routes": [route("giftpro")]}}}
    await site.world.reconfigure(programmes={"staff": swapped})
    await decide(site.world, order, "approve")
    order = await site.world.until(order, placed_as)
    world = await site.restore()
    await site.resume()

    assert placed_as(await world.until(order, placed_as)) == placed_as(order)
    assert (await decide(world, order, "approve")).json()["code"] == "order_closed"
    assert await world.bought() == {"giftpro": 1}
    assert (await budget(world))["reserved"] == gbp("0.00")
    await assert_balanced(world)


async def test_an_operator_is_told_of_items_that_were_split_off_and_bought(site):
    await require_approval(site.world)
    order = await site.world.place(treat("gps"), treat("gps", quantity=2), status=202)
    await rewrite(site.world, order, lambda it, _: it.parts[0].items.extend(it.parts.pop().items))
    await site.back_up()
    await site.world.gateway.connections.pause("gps", by="test", reason="to cancel a part")
    await decide(site.world, order, "approve")
    await cancel(site.world, order, fulfilments=[case_id(order)])
    await site.resume()
    await site.world.until(order, lambda order: placed_as(order, 1))
    world = await site.restore()

    order = await world.read(order)
    assert (order["needs_review"], why(order)) == (True, ["split_since_backup"])


async def test_an_operator_s_word_is_no_approval(site):
    await require_approval(site.world)
    site.tables = site.world.tables
    order = await site.world.place(treat("gps"), status=202)
    await site.back_up()
    world = await site.restore()
    await site.resume()

    assert (await world.read(order))["status"] == "unconfirmed"
    assert (await decide(world, order, "approve")).json()["code"] == "order_unconfirmed"
    await world.decide(case_id(order), "resend")
    assert (await work_on(world, order))["hold"]["reasons"] == ["approval"]
    assert (await world.bought(), await story(world)) == ({}, [])
    await decide(world, order, "approve")
    await world.until(order, status="accepted")
    assert await world.bought() == {"gps": 1}


async def test_a_retry_of_one_that_was_placed_and_sent_since_is_not_held_again(site):
    await site.world.reconfigure(programmes={"staff": {"hold_for": 3600}})
    site.tables = site.world.tables
    await site.back_up()
    order = await released(site.world, await site.world.place(treat("gps"), key="k", status=202))
    world = await site.restore()

    retried = await world.place(treat("gps"), key="k", status=200)
    assert (retried["status"], retried["hold"]) == ("accepted", None)
    await site.resume()
    assert placed_as(await world.until(order, placed_as)) == placed_as(order)
    assert await world.bought() == {"gps": 1}
    await assert_balanced(world)


async def test_allowances_and_references_are_restored_with_their_orders(site):
    award = {"reference": "award-1", "recipient": {"id": "r-1", "country": "GB"}}
    await site.world.place(treat("giftpro"), send_at=ahead(days=30), status=202, **award)
    await site.back_up()
    world = await site.restore()
    limits = {"per_recipient": [{"orders": 1, "days": 365}]}
    await world.reconfigure(programmes={"staff": {"limits": limits, "unique_references": True}})
    for reference, code in (("award-1", "duplicate_reference"), ("b", "recipient_limit_exceeded")):
        problem = await world.place(
            treat("giftpro"), status=422, **award | {"reference": reference}
        )
        assert problem["code"] == code


async def test_a_repeated_cancel_of_one_that_is_looked_for_outweighs_a_resend(site):
    order = await site.world.place(treat("gps"), send_at=ahead(days=1), status=202)
    await site.back_up()
    await cancel(site.world, order)
    world = await site.restore()
    repository = world.gateway.orders.repository
    await fall_due(world, order)
    await rewrite(world, order, lambda it, now: repository.presume_sent(it, now))

    assert (await cancel(world, order)).json()["reason"]["code"] == "order_unconfirmed"
    assert (await world.decide(case_id(order), "resend")).json()["status"] == "cancelled"
    assert why(await work_on(world, order)) == ["cancelled_by_caller"]
    assert (await budget(world))["reserved"] == gbp("0.00")


async def test_a_retry_is_looked_for_though_only_what_was_split_off_was_bought(world):
    order = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    repository, shown = world.gateway.orders.repository, {case_id(order)[:-1] + "1": ["gps"]}
    await rewrite(world, order, lambda it, _: repository.reroute(it, shown))
    order = await world.read(order)
    assert (order["status"], why(order)) == ("unconfirmed", ["split_since_backup"])


async def test_a_cancel_that_had_succeeded_is_replayed_and_stops_a_resend(site):
    await site.world.gateway.connections.pause("gps", by="test", reason="to queue it")
    order = await site.world.place(treat("gps"), status=202)
    await site.back_up()
    await site.world.post(f"orders/{order['id']}/cancel", {}, key="k")
    world = await site.restore()
    await world.post(f"orders/{order['id']}/cancel", {}, key="k")
    assert (await world.decide(case_id(order), "resend")).json().get("code") == "cancel_asked"


async def test_a_replayed_correction_is_kept(world):
    order = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    repository = world.gateway.orders.repository

    def restored_when_due(record, now):
        record.hold.send_at = now
        repository.presume_sent(record, now)

    await rewrite(world, order, restored_when_due)
    moved = {"recipient": {"address": ADDRESS | {"line1": "2 New Street"}}}
    reply = await world.api.patch(f"{STAFF}/orders/{order['id']}", json=moved)
    assert reply.status_code == 200, reply.text
    await world.decide(case_id(order), "resend")
    order = await world.until(order, placed_as)
    assert order["recipient"]["address"]["line1"] == "2 New Street"


async def bought_on_a_route_that_the_backup_lacks(site):
    def only(provider):
        return {"staff": {"rewards": {"treat": {"routes": [route(provider)]}}}}

    await require_approval(site.world)
    await site.world.reconfigure(programmes=only("gps"))
    order = await site.world.place({"reward": "treat"}, status=202)
    await site.back_up()
    await site.world.reconfigure(programmes=only("giftpro"))
    site.tables = site.world.tables
    await decide(site.world, order, "approve")
    return await site.world.until(order, placed_as)


async def test_one_that_was_bought_on_a_new_route_is_adopted(site):
    order = await bought_on_a_route_that_the_backup_lacks(site)
    world = await site.restore()
    restored = await world.read(order)
    assert (placed_as(restored), restored["needs_review"]) == (placed_as(order), False)
    assert restored["items"][0]["variant"] == order["items"][0]["variant"]
    assert restored["items"][0]["handover"]["by"] == "platform"  # GPS would have sent its own
    await site.resume()
    assert len(await world.codes(order)) == 1
    assert await world.bought() == {"giftpro": 1}
    await assert_balanced(world)


@pytest.mark.parametrize("suffix", ["0", "1"], ids=["whole", "split"])
async def test_what_a_connection_is_known_to_have_is_not_resent(world, suffix):
    order = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    repository, shown = world.gateway.orders.repository, {case_id(order)[:-1] + suffix: ["giftpro"]}
    await rewrite(world, order, lambda it, _: repository.reroute(it, shown))
    assert (await world.decide(case_id(order), "resend")).json().get("code") == "already_bought"
    forced = await world.decide(case_id(order), "resend", force=True)
    assert forced.json()["code"] == "already_bought"


async def test_one_that_another_connection_lists_late_can_be_linked_and_not_resent(site):
    order = await bought_on_a_route_that_the_backup_lacks(site)
    control = site.world.control["giftpro"]
    await control.fault("error_before", "list_orders", probability=1)
    world = await site.restore()
    await control.clear_faults()
    connection = world.gateway.connections["giftpro"]
    seen = await connection.adapter.read_order(placed_as(order), since=datetime.now(UTC))
    await world.gateway.orders.feeds.apply(connection, seen, world.gateway.store.now())

    assert (await world.decide(case_id(order), "resend")).json()["code"] == "already_bought"
    case = (await world.decide(case_id(order), "link", provider_order_id=placed_as(order))).json()
    assert (case["provider"], case["reasons"]) == ("giftpro", [])
    await assert_balanced(world)


async def test_nor_is_what_its_own_connection_has_and_a_look_up_has_yet_to_find(world):
    order = await world.place({"reward": "treat"}, send_at=ahead(days=1), status=202)
    repository, shown = world.gateway.orders.repository, {case_id(order): ["gps"]}
    await rewrite(world, order, lambda it, _: repository.reroute(it, shown))
    assert (await world.decide(case_id(order), "resend")).json().get("code") == "already_bought"
