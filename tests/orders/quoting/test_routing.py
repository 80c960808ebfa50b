import asyncio
from collections import Counter
from decimal import Decimal

import pytest

from gateway.config import ConfigError
from tests.support.harness import running_gateway
from tests.support.waiting import eventually
from tests.support.world import (
    ADDRESS,
    CUSTOMER,
    KEY,
    STAFF,
    basket,
    faults,
    gbp,
    placed_as,
    route,
    treat,
)

TREAT = {"reward": "treat"}
DEAR = route("giftpro", value=gbp("40"))


async def routed(world, *routes, limits=None, **settings):
    reward = {"routes": list(routes), **settings}
    await world.reconfigure(programmes={"staff": {"rewards": {"treat": reward}, "limits": limits}})


def provider_of(order):
    return order["fulfilments"][0]["provider"]


def tried(order):
    return [(e["provider"], e["code"]) for e in order["history"] if e["type"] == "route"]


async def test_rewards_are_listed_with_what_their_routes_need(world):
    (reward,) = (await world.api.get(f"{STAFF}/rewards")).json()["data"]
    assert (reward["id"], reward["available"]) == ("treat", True)
    assert {"email", "phone"} <= set(reward["requires"])


async def test_priority_takes_the_first_route_that_has_the_details_it_needs(world):
    assert provider_of(await world.place(TREAT)) == "gps"
    order = await world.place(TREAT, customer={**CUSTOMER, "phone": None})
    assert tried(order) == [("gps", "required"), ("rewardops", "chosen")]


async def test_routes_that_miss_the_country_the_age_or_a_code_are_passed_over(world):
    await routed(world, {"provider": "gps", "sku": "WHISKY"}, route("gps"), route("giftpro"))
    child = await world.place(TREAT, recipient={"address": ADDRESS, "age": 12})
    assert tried(child) == [("gps", "too_young"), ("gps", "chosen")]
    abroad = await world.place(TREAT, recipient={"country": "JP"})
    assert provider_of(abroad) == "giftpro"
    await routed(world, route("gps"), route("giftpro"), needs_code=True)
    assert tried(await world.place(TREAT)) == [("gps", "no_code"), ("giftpro", "chosen")]


async def test_with_no_route_the_missing_field_is_named(world):
    reply = await world.post("orders", basket(TREAT, customer={"id": "1", "name": "Test Customer"}))
    assert faults(reply).items() >= {
        ("items[0].reward", "no_route"),
        ("recipient.email", "required"),
    }


async def test_lowest_cost_counts_delivery_and_tax(world):
    posted = {"provider": "gps", "sku": "HIGHST20"}
    await routed(world, posted, route("giftpro", value=gbp("22")), strategy="lowest_cost")
    assert provider_of(await world.place(TREAT)) == "giftpro"


async def test_a_refusal_and_a_dead_provider_each_move_on_to_the_next_route(world):
    await world.control["gps"].fault("refuse", "create_order")
    await world.control["rewardops"].refuse_connections()
    order = await world.place(TREAT)
    assert [provider for provider, _ in tried(order)] == [
        "gps",
        "gps",
        "rewardops",
        "rewardops",
        "giftpro",
    ]
    assert ("rewardops", "unreachable") in tried(order)
    assert await world.bought() == {"giftpro": 1}
    assert len(await world.codes(order)) == 1


async def test_an_unknown_outcome_never_fails_over(world):
    await world.reconfigure(providers={"gps": {"review_after": 0.2}})
    await world.control["gps"].fault("error_before", "create_order")
    order = await world.until(await world.place(TREAT, status=202), needs_review=True)
    await world.control["gps"].fault("refuse", "create_order")
    await world.decide(order["fulfilments"][0]["id"], "resend")
    order = await world.until(order, needs_review=True)
    assert (provider_of(order), order["status"]) == ("gps", "unconfirmed")
    assert await world.bought() == {}


async def test_with_every_route_down_the_order_takes_whichever_comes_back(world):
    await routed(world, route("gps"), route("giftpro"))
    for name in ("gps", "giftpro"):
        await world.control[name].refuse_connections()
    order = await world.place(TREAT, status=202)
    await world.control["gps"].accept_connections()
    assert provider_of(await world.until(order, status="accepted")) == "gps"


@pytest.mark.parametrize(
    ("ask", "limits"),
    [({"max_total": gbp("39")}, None), ({}, {"per_order": 39}), ({}, {"per_day": 39})],
)
async def test_failover_never_passes_a_ceiling(world, ask, limits):
    await routed(world, route("gps"), DEAR, limits=limits)
    await world.control["gps"].fault("refuse", "create_order")
    assert (await world.place(TREAT, **ask))["status"] == "failed"
    assert await world.bought() == {}


async def test_failover_reprices_the_order(world):
    await routed(world, route("gps"), DEAR)
    await world.control["gps"].fault("refuse", "create_order")
    assert (await world.place(TREAT, max_total=gbp("40")))["total"] == gbp("40.00")
    assert await spent(world) == 40


async def test_a_first_choice_over_max_total_gives_way_to_one_that_fits(world):
    await routed(world, DEAR, route("gps"))
    order = await world.place(TREAT, max_total=gbp("15"))
    assert tried(order) == [("giftpro", "max_total_exceeded"), ("gps", "chosen")]


async def test_a_pause_reaches_every_replica(world, store_settings):
    async with running_gateway(world.tables, store_settings) as replica:
        await replica.ready()
        await world.admin.post("/v1/admin/connections/gps/pause", json={"reason": "Maintenance"})
        await eventually(lambda: replica.gateway.connections.pause_of("gps"))
        headers = {"Idempotency-Key": "k1"}
        body = basket(TREAT, treat("gps"))
        order = (
            await replica.client(KEY).post(f"{STAFF}/orders", json=body, headers=headers)
        ).json()
        stands = [(each["provider"], each["status"]) for each in order["fulfilments"]]
        assert stands == [("rewardops", "accepted"), ("gps", "queued")]
        await world.admin.post("/v1/admin/connections/gps/resume")
        await world.until(order, status="accepted")
    assert await world.bought() == {"gps": 1, "rewardops": 1}


async def test_open_orders_stay_with_their_provider_and_keep_it_configured(world):
    orders = [await world.place(TREAT) for _ in range(2)]
    moved = {"providers": ["giftpro"], "rewards": {"treat": {"routes": [route("giftpro")]}}}
    await world.reconfigure(programmes={"staff": moved, "sales": moved})
    without = {"providers": {"gps": None}, "clients": {"operators": {"suppliers": ["rewardops"]}}}
    with pytest.raises(ConfigError, match=r"providers\.gps: cannot be removed while it has 2 open"):
        await world.reconfigure(**without)
    await world.control["gps"].finish()
    for order in orders:
        await world.until(order, status="fulfilled")
    await world.reconfigure(**without, retired={"providers": ["gps"]})
    assert provider_of(await world.read(orders[0])) == "gps"


async def spent(world):
    periods = dict((await world.gateway.stats.programme("staff")).spend)
    assert periods["day"] == periods["month"]
    return periods["day"].amount


@pytest.mark.parametrize("period", ["per_day", "per_month"])
@pytest.mark.slow
async def test_a_hundred_orders_at_once_against_a_limit_for_ten_place_ten(world, period):
    await world.reconfigure(programmes={"staff": {"limits": {period: "109.99"}}})
    body = basket(treat("giftpro"))
    replies = await asyncio.gather(*(world.post("orders", body) for _ in range(100)))
    outcomes = Counter((reply.status_code, reply.json().get("code")) for reply in replies)
    assert outcomes == {(201, None): 10, (422, "spend_limit_exceeded"): 90}
    assert await world.bought() == {"giftpro": 10}


async def test_spend_is_released_by_a_failure_or_a_refund_but_not_by_a_doubt(world):
    control = world.control["giftpro"]
    await control.fault("refuse", "create_order")
    await world.place(treat("giftpro"))
    assert await spent(world) == 0
    order = await world.place(treat("giftpro", value=gbp("12.34")))
    await control.fault("drop_before", "create_order")
    await world.place(treat("giftpro"), status=202)
    assert await spent(world) == Decimal("22.34")
    await world.post(f"orders/{order['id']}/cancel", {})
    assert (await control.order(placed_as(order)))["refunded"]
    assert await spent(world) == 10


async def test_a_client_over_its_rate_limit_is_told_when_to_return(world):
    await world.reconfigure(clients={"staff-portal": {"rate_limit": 2}})
    replies = await asyncio.gather(*(world.api.get("/v1/programmes") for _ in range(20)))
    limited = [reply for reply in replies if reply.status_code == 429]
    assert len(replies) - len(limited) >= 2
    assert {reply.headers["Retry-After"] for reply in limited} == {"1"}
    assert (await world.other.get("/v1/programmes")).status_code == 200


async def test_void_units_give_their_share_of_the_limit_back(world):
    await world.reconfigure(programmes={"staff": {"limits": {"per_day": "30"}}})
    order = await world.place(treat("giftpro", quantity=3))
    await world.control["giftpro"].set_status(placed_as(order), "Void", item=0)
    await world.until(order, status="partially_fulfilled")
    await world.place(treat("giftpro"))
    await world.place(treat("giftpro"), status=422)


async def test_failover_passes_a_route_over_the_limit_for_one_that_fits(world):
    routes = [route("gps"), *(route("giftpro", value=gbp(each)) for each in ("50.00", "11.00"))]
    staff = {"limits": {"per_day": "20"}, "rewards": {"treat": {"routes": routes}}}
    await world.reconfigure(programmes={"staff": staff})
    await world.control["gps"].fault("refuse", "create_order")
    order = await world.place({"reward": "treat"})
    assert (order["status"], order["total"]) == ("fulfilled", gbp("11.00"))


async def test_the_points_sent_for_each_line_add_up_to_the_orders(world):
    await world.reconfigure(programmes={"staff": {"points": "0.05"}})
    order = await world.place(treat("gps"), treat("gps"))
    sent = [entry["request"]["order"]["points"] for entry in await world.control["gps"].ledger()]
    assert sum(map(int, sent)) == order["points"] == 1


async def test_an_order_taken_while_its_connection_is_being_removed_is_followed(world, monkeypatch):
    prepare, taken = world.gateway.catalogues.prepare, []

    async def order_then_prepare(config):
        taken.append(await world.place(treat("gps")))
        await prepare(config)

    monkeypatch.setattr(world.gateway.catalogues, "prepare", order_then_prepare)
    programme = {"providers": ["giftpro"], "rewards": None}
    await world.reconfigure(
        providers={"gps": None, "rewardops": None},
        programmes={"staff": programme, "sales": programme},
        clients={"operators": {"suppliers": []}},
    )
    await world.control["gps"].finish()
    await world.until(taken[0], status="fulfilled")
    assert sorted(world.gateway.connections) == ["giftpro", "gps"]


async def test_a_reward_in_a_programme_that_has_none_is_refused_with_the_fix(world):
    await world.reconfigure(programmes={"staff": {"rewards": None}})
    (fault,) = (await world.quote({"reward": "treat"})).json()["errors"]
    assert fault["message"].endswith("this programme has none, so give a variant")
