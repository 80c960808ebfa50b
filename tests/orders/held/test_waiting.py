"""A release waits out whatever can pass, until `queue_deadline`."""

import contextlib
from datetime import date

import pytest

from gateway.bootstrap import Role
from gateway.orders.held import check
from gateway.sandbox import Sandbox
from tests.finance.books import assert_balanced
from tests.orders.quoting.test_routing import DEAR, TREAT, provider_of, routed
from tests.support.ageing import rewrite
from tests.support.harness import running_gateway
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
from tests.support.scrapes import scrape
from tests.support.world import World, gbp, merged, route, standard_tables, treat

LATER = {"send_at": ahead(days=30), "status": 202}


@pytest.mark.parametrize(
    "staff",
    [
        {"limits": {"per_day": "20"}},
        {"limits": {"per_recipient": [{"amount": "20", "days": 30}]}},
        {"approval": {"above": "20"}},
    ],
)
async def test_a_pause_at_the_due_time_costs_only_the_wait(world, staff):
    await routed(world, route("gps"), DEAR)
    await require_approval(world, "100")
    await world.reconfigure(programmes={"staff": staff})
    order = await world.place(TREAT, **LATER)
    await world.gateway.connections.pause("gps", by="test", reason="Upkeep")
    await fall_due(world, order)
    assert (await work_on(world, order))["status"] == "queued"
    await world.gateway.connections.resume("gps")
    assert (await world.until(order, status="accepted"))["total"] == gbp("10.00")
    assert await world.bought() == {"gps": 1}


async def test_a_dearer_route_comes_after_one_that_fits_but_is_still_a_fallback(world):
    first, second = [await world.place(TREAT, **LATER) for _ in "ab"]
    await routed(world, DEAR, route("gps"))
    assert provider_of(await released(world, first)) == "gps"
    await world.control["gps"].fault("refuse", "create_order")
    assert (await released(world, second))["total"] == gbp("40.00")


async def approved_on_a_full_day(world):
    """An order from an earlier day, and the one that has filled today."""
    await require_approval(world, "9", limits={"per_day": "15"})
    order = await world.place(treat("gps"), status=202)
    await rewrite(world, order, lambda it, _: setattr(it, "local_day", date(2020, 1, 31)))
    other = await world.place(treat("gps"), status=202)
    order = (await decide(world, order, "approve")).json()
    assert (order["status"], order["hold"]["warning"]["code"]) == ("held", "spend_limit_exceeded")
    return order, other


async def test_approved_on_a_full_day_it_waits_for_room(world):
    order, other = await approved_on_a_full_day(world)
    await cancel(world, other)
    assert not (await world.until(order, status="accepted"))["hold"]["warning"]
    await assert_balanced(world)


async def test_one_that_waits_for_room_is_at_risk_and_not_overdue(world):
    order, _ = await approved_on_a_full_day(world)
    await rewrite(world, order, lambda it, now: setattr(it.hold.approval, "decided_at", now - 3600))
    seen = await scrape(world.running)
    assert max(seen.values("oldest_fulfilment_age_seconds", state="held"), default=0) < 600
    assert seen.values("held_orders", programme="staff", state="at_risk") == [1]


async def test_it_fails_if_no_room_comes_by_the_queue_deadline(world):
    order, _ = await approved_on_a_full_day(world)
    await world.reconfigure(providers={"gps": {"queue_deadline": 0.2}})
    assert why(await world.until(order, status="failed")) == ["spend_limit_exceeded"]
    await assert_balanced(world)


async def test_it_waits_for_its_product_to_come_back_into_stock(world):
    async def stock(is_available):
        await world.control["gps"].edit_product("201", variants={"0": {"available": is_available}})
        await world.gateway.catalogues.refresh("gps")

    order = await world.place(treat("gps"), **LATER)
    await stock(False)
    await fall_due(world, order)
    order = await work_on(world, order)
    assert (order["status"], order["hold"]["warning"]["code"]) == ("held", "no_longer_available")
    await stock(True)
    await world.until(order, status="accepted")


async def test_each_held_order_that_fails_is_counted_once(world):
    async def counted():
        seen = await scrape(world.running)
        return sum(seen.values("held_order_failures_total", programme="staff"))

    before = await counted()
    gone, refused = [await world.place(treat(each), **LATER) for each in ("giftpro", "gps")]
    await world.reconfigure(programmes={"staff": {"exclude": [{"provider": "giftpro"}]}})
    await world.control["gps"].fault("refuse", "create_order", probability=1)
    assert (await world.place(treat("gps")))["status"] == "failed"
    for order in (gone, refused):
        assert (await released(world, order))["status"] == "failed"
        await work_on(world, order)
    assert await counted() == before + 2


@contextlib.asynccontextmanager
async def mid_reload(store_settings, old, new):
    """A world on the new settings, and a gateway that has restarted on the old. Neither works."""
    async with Sandbox() as sandbox:
        tables = merged(standard_tables(sandbox.connections), {"programmes": {"staff": old}})
        async with running_gateway(tables, store_settings) as first:
            await first.ready()
        async with running_gateway(tables, store_settings, role=Role.API) as running:
            world = World(running, sandbox, None, tables)
            await world.reconfigure(programmes={"staff": new})
            async with running_gateway(tables, store_settings, role=Role.API) as behind:
                await running.ready()
                await behind.ready()
                yield world, behind.gateway.orders


def offering(*routes):
    return {"rewards": {"gift": {"name": "A gift", "routes": list(routes)}}}


@pytest.mark.parametrize(
    ("old", "ask"),
    [
        ({}, {}),
        (offering(DEAR), {"max_total": gbp("10.00")}),
        (offering(route("gps")) | {"limits": {"per_order": "5"}}, {}),
        (offering(DEAR) | {"approval": {"above": "20"}}, {}),
    ],
)
async def test_a_gateway_that_has_yet_to_reload_leaves_it_for_one_that_has(
    store_settings, old, ask
):
    new = offering(route("gps")) | {"limits": None, "approval": None}
    async with mid_reload(store_settings, old, new) as (world, behind):
        order = await world.place({"reward": "gift"}, **LATER, **ask)
        await fall_due(world, order)
        await behind.releaser.release(await behind.repository.get("staff", order["id"]))
        order = await world.read(order)
        assert (order["status"], order["hold"]["approval"]) == ("held", None)
        await rewrite(world, order, lambda it, now: setattr(it.hold, "retry_at", now))
        assert (await work_on(world, order))["status"] == "queued"


async def test_a_gateway_that_has_yet_to_reload_leaves_the_daily_check_alone(
    store_settings, monkeypatch
):
    old = offering(DEAR) | {"providers": ["giftpro"]}
    old["rewards"]["treat"] = {"routes": [DEAR]}
    new = offering(route("gps")) | {"providers": ["gps", "giftpro"]}
    async with mid_reload(store_settings, old, new) as (world, behind):
        order = await world.place({"reward": "gift"}, **LATER)
        await behind.hold_check.check_due()
        assert await world.read(order) == order

        # Its file may be the one that is meant, after a return to it by a restart.
        monkeypatch.setattr(check, "ROLLOUT_TAKES", 0)
        await behind.hold_check.check_due()
        assert provider_of(await world.read(order)) == "giftpro"
