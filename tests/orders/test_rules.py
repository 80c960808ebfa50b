"""The one list of rules: every step runs it, and so does everything that looks ahead."""

import asyncio
from datetime import UTC, datetime

import pytest

from gateway.config import Config
from gateway.ledger.rules import Refusal
from gateway.lib.days import ONE_DAY, next_month, start_of
from gateway.orders.rules import RULES
from gateway.orders.rules.rule import Rule, Step
from gateway.tools.plan.differences import make_plan
from schemas.reading import read
from schemas.requests import OrderRequest
from tests.orders.quoting.test_repricing import queued, sent
from tests.support.holds import ahead, cancel, released, why
from tests.support.prices import set_price
from tests.support.processes import store_table
from tests.support.world import STAFF, basket, merged, route, treat

TREAT = {"reward": "treat"}
LATER = {"send_at": ahead(days=9), "status": 202}


@pytest.fixture
def add_rule():
    """Adds a rule that refuses everything at the given steps."""

    async def refuse(proposal):
        raise Refusal("not_today", "Not today.")

    original = list(RULES)
    yield lambda *steps: RULES.append(Rule(refuse, steps=set(steps)))
    RULES[:] = original


@pytest.fixture
def plan(world, store_settings):
    async def planned(**staff):
        tables = world.tables | {"store": store_table(store_settings)}
        tables = merged(tables, {"server": {"public_url": None}})
        configs = [read(merged(tables, {"programmes": {"staff": s}}), Config) for s in ({}, staff)]
        plan = await asyncio.to_thread(make_plan, *configs, replay_days=1)
        assert not plan.gaps
        return plan.programmes["staff"]

    return planned


def named(groups):
    return [(group.code, order_id) for group in groups for order_id in group.order_ids]


async def warning(world, order):
    await world.gateway.orders.hold_check.check("staff")
    return ((await world.read(order))["hold"]["warning"] or {}).get("code")


@pytest.mark.parametrize(
    ("step", "refused"),
    [
        (Step.PLACE, {"placing", "preview", "replay"}),
        (Step.RELEASE, {"release", "daily check", "plan"}),
        (Step.CORRECT, {"held correction", "placed correction"}),
        (Step.FAIL_OVER, {"failover"}),
        (Step.REPRICE, {"repricing"}),
    ],
)
async def test_a_new_rule_runs_at_the_steps_it_declares_and_no_others(
    world, plan, add_rule, step, refused
):
    routes = {"treat": {"routes": [route("gps"), route("giftpro")]}}
    await world.reconfigure(programmes={"staff": {"rewards": routes}})
    held, placed = await world.place(TREAT, **LATER), await world.place(treat("giftpro"))
    add_rule(step)

    async def correct(order):
        body = {"recipient": {"email": "new@example.com"}}
        return (
            (await world.api.patch(f"{STAFF}/orders/{order['id']}", json=body)).json().get("code")
        )

    planned = await plan()
    seen = {
        "replay": planned.replay.refusals,
        "plan": planned.held_at_risk,
        "daily check": await warning(world, held),
        "preview": (await world.post("order-previews", basket(TREAT))).text,
        "placing": (await world.post("orders", basket(TREAT))).text,
        "held correction": await correct(held),
        "placed correction": await correct(placed),
        "release": why(await released(world, held)),
    }
    if step is not Step.PLACE:
        await world.control["gps"].fault("refuse", "create_order")
        order = await world.place(TREAT)
        record = (await world.gateway.orders.repository.get("staff", order["id"])).record
        seen["failover"] = record.history
        order = await queued(world, treat("gps"))
        await set_price(world, "gps", 9)
        seen["repricing"] = await sent(world, order)
    said = {name: str(each) for name, each in seen.items()}
    assert {name for name, it in said.items() if "not_today" in it or "Not today" in it} == refused


async def test_no_rule_can_refuse_a_cancel_or_what_a_provider_did(world, add_rule):
    held = await world.place(treat("gps"), **LATER)
    await world.control["gps"].fault("drop_after", "create_order")
    add_rule(*set(Step) - {Step.PLACE})
    order = await world.place(treat("gps"), status=202)
    await world.until(order, lambda it: it["status"] in ("accepted", "fulfilled"))
    await cancel(world, held)
    await world.until(held, status="cancelled")


@pytest.mark.parametrize(
    ("limits", "passes"),
    [
        ({"per_day": 15}, "tomorrow"),
        ({"per_month": 15}, "next month"),
        ({"per_day": 9}, None),
        ({"per_order": 9}, None),
        ({"per_recipient": [{"orders": 1, "days": 1}]}, None),
    ],
)
async def test_a_refusal_says_when_it_may_pass(world, limits, passes):
    await world.place(treat("gps"))
    await world.reconfigure(programmes={"staff": {"limits": limits}})
    request = read(basket(treat("gps")), OrderRequest)
    with pytest.raises(Refusal) as caught:
        await world.gateway.orders.place("staff", request, key="k", client="test", wait=0)
    today = datetime.fromtimestamp(world.gateway.store.now(), UTC).date()
    day = {"tomorrow": today + ONE_DAY, "next month": next_month(today)}.get(passes)
    assert caught.value.passes_at == (day and start_of(day, "UTC").timestamp())


@pytest.mark.parametrize(
    ("limits", "code"),
    [
        ({"per_recipient": [{"amount": "21.99", "days": 30}]}, "recipient_limit_exceeded"),
        ({"per_day": "21.99"}, "spend_limit_exceeded"),
    ],
)
async def test_held_orders_keep_what_they_reserved_and_their_rises_must_fit_together(
    world, plan, limits, code
):
    first, second = [await world.place(TREAT, **LATER) for _ in "ab"]
    lowered = {"per_day": 1, "per_recipient": [{"orders": 1, "amount": 1, "days": 30}]}
    assert (await plan(limits=lowered)).held_at_risk == []

    dearer = {"limits": limits, "markup": "10%"}  # either 11.00 fits, but not both
    assert named((await plan(**dearer)).held_at_risk) == [(code, second["id"])]
    await world.reconfigure(programmes={"staff": dearer})
    assert [await warning(world, first), await warning(world, second)] == [None, code]


@pytest.mark.parametrize(
    ("staff", "code"),
    [
        ({"limits": {"per_recipient": [{"orders": 2, "days": 7}]}}, "recipient_limit_exceeded"),
        (
            {"limits": {"per_recipient": [{"amount": 30, "days": 7}]}, "markup": "1%"},
            "recipient_limit_exceeded",
        ),
        ({"limits": {"per_month": 30}, "markup": "1%"}, "spend_limit_exceeded"),
        ({"unique_references": True}, "duplicate_reference"),
        ({"limits": {"per_month": 30, "per_recipient": [{"orders": 3, "days": 7}]}}, None),
    ],
)
async def test_a_replayed_order_meets_the_limits_as_earlier_orders_left_them(
    world, plan, staff, code
):
    *_, third = [await world.place(TREAT, reference=each) for each in "aba"]
    replay = (await plan(**staff)).replay
    assert named(replay.refusals) == ([(code, third["id"])] if code else [])
    assert replay.totals[0].orders == (2 if code else 3)
