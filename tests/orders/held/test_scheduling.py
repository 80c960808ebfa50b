"""`send_at` and `hold_for`: an order waits, costs nothing, and can be cancelled."""

import asyncio
import json
from datetime import UTC, datetime

import pytest

from gateway.bootstrap import Role
from gateway.ledger.records import QueueKind
from tests.admin.helpers import operate, pause, sweep_everything
from tests.finance.books import assert_balanced, budget, every, story
from tests.support.harness import running_gateway
from tests.support.holds import ahead, cancel, fall_due, released, why, work_on
from tests.support.world import (
    ADDRESS,
    KEY,
    PROVIDERS,
    STAFF,
    basket,
    faults,
    gbp,
    treat,
)


async def order_events(world):
    events = await world.gateway.events.read("staff", limit=1000)
    return [(e.type, json.loads(e.data)) for e in events if e.type.startswith("order.")]


async def test_a_scheduled_order_is_sent_when_its_time_comes(world):
    send_at = ahead(seconds=2)
    order = await world.place(treat("gps"), send_at=send_at, key="k", status=202)
    assert (order["status"], order["hold"]["reasons"]) == ("held", ["scheduled"])
    assert order["hold"]["until"][:22] == send_at[:22]

    order = await world.until(order, status="accepted")
    hold = order["hold"]
    assert datetime.fromisoformat(hold["released_at"]) >= datetime.fromisoformat(hold["until"])
    assert hold["reasons"] == []
    replay = await world.place(treat("gps"), send_at=send_at, key="k", status=200)
    assert (replay["id"], await world.bought()) == (order["id"], {"gps": 1})
    assert [(kind, e["status"], e["hold"]["reasons"]) for kind, e in await order_events(world)][
        :3
    ] == [
        ("order.created", "held", ["scheduled"]),
        ("order.updated", "queued", []),
        ("order.updated", "accepted", []),
    ]
    await assert_balanced(world)


async def test_a_past_time_means_now_and_a_far_or_vague_one_is_refused(world):
    order = await world.place(treat("gps"), send_at=ahead(days=-3))
    assert (order["status"], order["hold"]) == ("accepted", None)
    assert all("hold" not in event for _, event in await order_events(world))
    for path in ("orders", "order-previews"):
        # A day, or a time with no offset, is a different moment in each place.
        for send_at in (ahead(days=367), ahead(days=2)[:10], ahead(days=2)[:19]):
            reply = await world.post(path, basket(treat("gps"), send_at=send_at))
            assert list(faults(reply)) == ["send_at"]


async def test_a_held_order_is_in_no_send_queue_and_no_sender_can_claim_it(world):
    order = await world.place(treat("gps"), send_at=ahead(days=30), status=202)
    orders, part_id = world.gateway.orders, order["fulfilments"][0]["id"]
    queue = orders.repository.keys.queue("staff", QueueKind.SEND, "gps")
    assert await world.gateway.store.call("ZCARD", queue) == 0

    versioned = await orders.repository.get("staff", order["id"])
    await orders.sender.send(versioned, part_id)
    state = versioned.record.parts[0].send_state
    state.claim("token", sequence=state.sequence, now=0, timeout=1)
    assert not state.is_claimed_by("token")
    assert (await work_on(world, order), await world.bought()) == (order, {})


async def test_it_outlasts_the_gateway_that_took_it(world, store_settings):
    async with running_gateway(world.tables, store_settings, role=Role.API) as other:
        await other.ready()
        body, key = basket(treat("gps"), send_at=ahead(days=30)), {"Idempotency-Key": "k"}
        order = (await other.client(KEY).post(f"{STAFF}/orders", json=body, headers=key)).json()
    assert (await released(world, order))["status"] == "accepted"


async def test_its_spend_is_reserved_and_enters_the_journal_on_release(world):
    await world.reconfigure(programmes={"staff": {"hold_for": 60, "limits": {"per_day": "15"}}})
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    assert order["hold"]["reasons"] == ["undo_window"]
    day = (await budget(world))["per_day"]
    figures = [day[name]["amount"] for name in ("spent", "reserved", "remaining")]
    assert (figures, await story(world)) == (["0.00", "10.00", "5.00"], [])
    assert (await world.post("orders", basket(treat("gps")))).json()["code"] == (
        "spend_limit_exceeded"
    )

    await fall_due(world, order)
    await world.until(order, status="queued")
    day = (await budget(world))["per_day"]
    assert (day["spent"], day["reserved"]) == (gbp("10.00"), gbp("0.00"))
    assert await story(world) == [("ordered", "gps", "10.00")]


async def test_it_counts_against_the_period_in_which_it_is_due(world):
    await world.reconfigure(programmes={"staff": {"limits": {"per_month": "15"}}})
    later = basket(treat("gps"), send_at=ahead(days=90))
    assert (await world.post("orders", later)).status_code == 202
    assert (await world.post("orders", later)).json()["code"] == "spend_limit_exceeded"
    preview = (await world.post("order-previews", later)).json()
    assert (preview["spendable"], preview["hold"]["reasons"]) == (gbp("5.00"), ["scheduled"])

    await world.place(treat("gps"))
    figures = await budget(world)
    assert (figures["per_month"]["reserved"], figures["reserved"]) == (gbp("0.00"), gbp("10.00"))


async def test_any_provider_s_is_cancelled_in_one_commit_and_leaves_no_entry(world):
    await pause(world, *PROVIDERS)
    order = await world.place(*map(treat, PROVIDERS), send_at=ahead(days=1), status=202)
    assert (await cancel(world, order)).json()["status"] == "succeeded"

    order = await world.read(order)
    assert (order["status"], why(order)) == ("cancelled", ["cancelled_by_caller"] * 3)
    assert (order["version"], order["hold"]["reasons"]) == (2, [])
    assert ((await budget(world))["reserved"], await story(world)) == (gbp("0.00"), [])
    await fall_due(world, order)
    assert (await work_on(world, order))["status"] == "cancelled"


async def test_what_is_left_after_a_partial_cancel_is_released(world):
    order = await world.place(treat("gps"), treat("giftpro"), send_at=ahead(days=1), status=202)
    await cancel(world, order, fulfilments=[order["fulfilments"][0]["id"]])
    order = await released(world, order)
    assert (order["net_total"], await world.bought()) == (gbp("10.00"), {"giftpro": 1})
    await assert_balanced(world)


async def test_a_cancel_that_races_the_release_is_either_in_time_or_refused(world):
    async def race():
        order = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
        await fall_due(world, order)
        reply, *_ = await asyncio.gather(
            cancel(world, order), *[work_on(world, order) for _ in "ab"]
        )
        order = await world.until(order, lambda it: it["status"] not in ("held", "queued"))
        assert (reply.json().get("status") == "succeeded") == (order["status"] == "cancelled")
        return order["status"] != "cancelled"

    sent = sum(await asyncio.gather(*(race() for _ in range(8))))
    assert (await world.bought()).get("gps", 0) == sent
    await assert_balanced(world)


async def test_its_wait_in_the_queue_counts_from_its_release(world):
    await world.reconfigure(providers={"gps": {"queue_deadline": 600}})
    await pause(world, "gps")
    order = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    assert (await world.gateway.stats.programme("staff")).connections["gps"].queued == 0
    await fall_due(world, order)
    await world.until(order, status="queued")

    record = (await world.gateway.orders.repository.get("staff", order["id"])).record
    assert record.parts[0].send_state.expires_at == record.hold.released_at + 600
    backlog = (await world.gateway.stats.programme("staff")).connections["gps"]
    assert backlog.oldest_queued_at == pytest.approx(record.hold.released_at, abs=0.002, rel=0)
    assert record.local_day == datetime.now(UTC).date()


async def test_its_details_are_corrected_here_and_sent_as_corrected(world):
    order = await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    path = f"{STAFF}/orders/{order['id']}"
    abroad = {"recipient": {"address": ADDRESS | {"country": "FR"}}}
    assert list(faults(await world.api.patch(path, json=abroad))) == ["recipient.address.country"]
    reply = await world.api.patch(path, json={"recipient": {"email": "moved@example.com"}})
    assert (reply.status_code, reply.json()["status"]) == (200, "held")
    await released(world, order)
    assert "moved@example.com" in json.dumps(await world.control["gps"].ledger())


async def test_it_is_listed_and_kept_and_has_no_codes_or_payment_yet(world):
    order = await world.place(treat("rewardops"), send_at=ahead(days=1), status=202)
    await sweep_everything(world)
    erasure = await world.gateway.maintenance.eraser.erase("staff", "e-17", by="test")
    assert [each.reason for each in erasure.skipped] == ["not_placed"]
    assert await every(world, "orders", status="held") == [order]
    assert await every(world, f"orders/{order['id']}/codes") == []
    payment = await world.post(f"orders/{order['id']}/payment", {"status": "paid"})
    assert payment.json()["code"] == "order_not_placed"


async def test_connections_health_has_a_column_for_them_only_when_there_are_any(world):
    async def columns():
        return (await operate(world, "connections", "health")).output.lower().split()[4:6]

    assert await columns() == ["placed", "catalogue"]
    await world.place(treat("gps"), send_at=ahead(days=1), status=202)
    assert await columns() == ["placed", "held"]


async def test_a_shopper_goes_ahead_of_many_that_fell_due_at_once(world):
    await world.reconfigure(providers={"gps": {"rate_limit": 5}})
    orders = [await world.place(treat("gps"), send_at=ahead(days=1), status=202) for _ in range(60)]
    await asyncio.gather(*(fall_due(world, order) for order in orders))
    for order in orders:
        await world.until(order, lambda order: order["hold"]["released_at"])

    assert (await world.place(treat("gps")))["status"] == "accepted"
    assert (await world.bought())["gps"] < len(orders) / 2
