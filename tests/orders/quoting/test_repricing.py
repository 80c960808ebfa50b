"""The price is checked again when an order is sent."""

import asyncio
import dataclasses
import itertools

import pytest
from msgspec.structs import replace

from gateway.orders.transitions import fail_over
from schemas.orders import Reason
from tests.admin.helpers import pause
from tests.finance.books import assert_announced, assert_balanced, story
from tests.support.harness import running_gateway
from tests.support.prices import set_price
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, gbp, item, open_world, treat

TREAT = {"reward": "treat"}


async def queued(world, *items, **more):
    await pause(world, *PROVIDERS)
    return await world.place(*items, status=202, **more)


async def resume(world):
    for name in reversed(PROVIDERS):
        await world.gateway.connections.resume(name)


async def sent(world, order):
    await resume(world)
    return await world.until(order, lambda order: order["status"] != "queued")


def reasons(order):
    return [each["reason"] and each["reason"]["code"] for each in order["fulfilments"]]


@pytest.mark.parametrize(
    ("price", "total", "change"), [(12, "26.40", "4.40"), (9, "19.80", "-2.20")]
)
async def test_a_change_within_bounds_reprices_the_order(world, price, total, change):
    terms = {"markup": "10%", "points": 100, "limits": {"per_month": "26.40"}}
    await world.reconfigure(programmes={"staff": terms})
    order = await queued(world, treat("gps", quantity=2), max_total=gbp("26.40"))
    await set_price(world, "gps", price)
    order = await sent(world, order)

    points = int(total.replace(".", ""))
    assert (order["status"], order["total"], order["points"]) == ("accepted", gbp(total), points)
    assert not order["needs_review"]
    (made,) = await world.control["gps"].ledger()
    assert int(made["request"]["order"]["points"]) == points
    assert await story(world) == [("ordered", "gps", "22.00"), ("repriced", "gps", change)]
    (note,) = (entry for entry in order["history"] if entry.get("code") == "repriced")
    assert note["message"] == f"its cost went from 20.00 GBP to {2 * price}.00 GBP"
    await assert_balanced(world)
    await assert_announced(world)


@pytest.mark.parametrize("bound", ["max_total", "per_order", "per_day", "per_month"])
async def test_a_rise_over_any_bound_fails_unsent_and_spares_the_rest(world, bound):
    limits = {} if bound == "max_total" else {bound: "25"}
    await world.reconfigure(programmes={"staff": {"limits": limits}})
    most = {} if limits else {"max_total": gbp("25")}
    order = await queued(world, treat("gps"), treat("giftpro"), **most)
    await set_price(world, "gps", "15.01")
    order = await sent(world, order)

    assert reasons(order) == ["price_changed", None]
    assert (order["total"], order["net_total"]) == (gbp("20.00"), gbp("10.00"))
    assert await world.bought() == {"giftpro": 1}
    assert [kind for kind, *_ in await story(world)] == ["ordered", "ordered", "released"]
    await assert_balanced(world)


async def test_two_rises_cannot_both_take_the_same_room(world):
    order = await queued(world, treat("gps"), treat("rewardops"), max_total=gbp("25"))
    await set_price(world, "gps", "13")
    await set_price(world, "rewardops", "13")
    order = await sent(world, order)
    assert set(reasons(order)) == {"price_changed", None}
    assert (order["total"], order["net_total"]) == (gbp("23.00"), gbp("13.00"))


async def test_a_reward_takes_its_next_route(world):
    await world.reconfigure(providers={"rewardops": {"reread_items": True}})
    await pause(world, "gps")
    await set_price(world, "rewardops", "200", refresh=False)
    order = await world.place(TREAT, max_total=gbp("25"))
    routes = [(e["provider"], e["code"]) for e in order["history"] if e["type"] == "route"]
    assert routes[-2:] == [("rewardops", "price_changed"), ("giftpro", "failed_over")]
    assert await world.bought() == {"giftpro": 1}


async def test_a_route_at_the_same_price_announces_its_product_while_queued(world):
    order = await queued(world, TREAT)
    repository = world.gateway.orders.repository

    def move(record, now):
        (part,) = record.parts
        assert fail_over(record, part, Reason("paused"), now, may_use=bool, may_return=True)

    await repository.change(await repository.get("staff", order["id"]), move)
    moved = await world.read(order)
    assert (moved["status"], moved["total"]) == ("queued", order["total"])
    assert moved["items"][0]["product"] != order["items"][0]["product"]
    await assert_announced(world)


async def test_a_price_that_is_reread_outranks_the_catalogues(world):
    await world.reconfigure(providers={"rewardops": {"reread_items": True}})
    await set_price(world, "rewardops", "200", refresh=False)
    order = await world.place(treat("rewardops"), max_total=gbp("25"))
    assert (order["status"], reasons(order)) == ("failed", ["price_changed"])
    assert await world.bought() == {}

    await set_price(world, "rewardops", "24", refresh=False)
    order = await world.place(treat("rewardops"), max_total=gbp("25"))
    assert (order["total"], order["needs_review"]) == (gbp("24.00"), False)
    (made,) = await world.control["rewardops"].ledger()
    assert made["request"]["items"][0]["member_spend"][0]["amount"] == "24.00"


async def test_a_price_that_differs_at_every_read_waits(world, monkeypatch):
    await world.reconfigure(providers={"rewardops": {"reread_items": True}})
    adapter, prices = world.gateway.connections["rewardops"].adapter, itertools.count(11)
    prepare = adapter.prepare_order

    async def after_a_rise(placement):
        await set_price(world, "rewardops", str(next(prices)), refresh=False)
        return await prepare(placement)

    monkeypatch.setattr(adapter, "prepare_order", after_a_rise)
    order = await world.place(treat("rewardops"), status=202)
    assert (reasons(order), await world.bought()) == (["price_unsettled"], {})
    monkeypatch.undo()
    assert not (await sent(world, order))["needs_review"]
    assert await world.bought() == {"rewardops": 1}


async def test_neither_new_terms_nor_a_shared_parcel_look_like_a_new_price(world):
    posted = [item("gps", sku) for sku in ("HIGHST20", "HIGHST50")]
    order = await queued(world, item("rewardops", "3051", quantity=2), *posted, treat("giftpro"))
    await world.reconfigure(programmes={"staff": {"markup": 50, "exchange_rates": {"USD": "2"}}})
    after = await sent(world, order)
    assert (after["total"], after["needs_review"]) == (order["total"], False)
    assert {kind for kind, *_ in await story(world)} == {"ordered"}


@pytest.mark.parametrize(("currency", "total"), [("USD", "8.00"), ("JPY", None)])
async def test_a_price_that_moves_to_another_currency_needs_a_rate(world, currency, total):
    order = await queued(world, treat("rewardops"))
    product = await world.control["rewardops"].product("301")
    product["supplier_items"][0]["pricing"] = {currency: {"regular_price": 10, "sale_price": 10}}
    await world.control["rewardops"].add_product(product)
    await world.gateway.catalogues.refresh("rewardops")
    order = await sent(world, order)
    assert reasons(order) == [None if total else "price_changed"]
    assert (order["net_total"], order["needs_review"]) == (gbp(total or "0.00"), False)


async def test_a_queued_order_of_an_earlier_release_is_checked(world):
    order = await queued(world, treat("gps"), item("rewardops", "3051"), max_total=gbp("100"))

    def forget_rates(record, _):
        record.terms = replace(record.terms, rates=None)

    repository = world.gateway.orders.repository
    await repository.change(await repository.get("staff", order["id"]), forget_rates)
    await set_price(world, "gps", "200")
    assert reasons(await sent(world, order)) == ["price_changed", None]


async def test_a_resend_at_too_high_a_price_neither_fails_nor_fails_over(world):
    await world.control["gps"].fault("error_before", "create_order")
    order = await world.place(TREAT, status=202, max_total=gbp("25"))
    case_id = order["fulfilments"][0]["id"]
    await set_price(world, "gps", "200")
    assert (await world.decide(case_id, "resend")).status_code == 200
    order = await world.until(order, needs_review=True)
    assert (order["status"], order["net_total"]) == ("unconfirmed", gbp("10.00"))
    case = (await world.admin.get(f"/v1/admin/review/{case_id}")).json()
    assert (case["reasons"], case["attempts"]) == (["resend_unsuccessful"], 1)
    assert (case["last_outcome"]["code"], await world.bought()) == ("price_changed", {})

    await set_price(world, "gps", "20")
    await world.decide(case_id, "resend")
    await world.until(order, status="accepted", total=gbp("20.00"), needs_review=False)
    assert await world.bought() == {"gps": 1}


async def test_senders_that_race_reprice_and_buy_once(world):
    order = await queued(world, treat("gps"))
    await set_price(world, "gps", "12")
    versioned = await world.gateway.orders.repository.get("staff", order["id"])
    await resume(world)
    send = world.gateway.orders.sender.send
    await asyncio.gather(*(send(versioned, versioned.record.parts[0].id) for _ in range(5)))
    await world.until(order, status="accepted")
    assert await story(world) == [("ordered", "gps", "10.00"), ("repriced", "gps", "2.00")]
    assert await world.bought() == {"gps": 1}


async def test_a_gateway_with_an_older_catalogue_does_not_go_by_it(store_settings):
    async with open_world(store_settings) as world:
        await set_price(world, "gps", "200")
        # With no role, it follows neither the catalogue nor the pauses.
        async with running_gateway(world.tables, store_settings, role=None) as behind:
            await set_price(world, "gps", "10")
            order = await queued(world, treat("gps"), max_total=gbp("25"))
            assert behind.gateway.catalogues.offer("gps", "CAFE10").price == 200
            orders = behind.gateway.orders

            async def placed():
                await orders.sender.send_due("staff", None, [order["fulfilments"][0]["id"]])
                return (await world.read(order))["status"] != "queued"

            await eventually(placed)
        order = await world.read(order)
        assert (order["status"], order["total"]) == ("accepted", gbp("10.00"))


async def test_a_price_read_as_zero_at_the_last_moment_changes_nothing(world, monkeypatch):
    order = await queued(world, treat("gps"))
    adapter = world.gateway.connections["gps"].adapter
    prepare, offer = adapter.prepare_order, world.gateway.catalogues.offer("gps", "CAFE10")

    async def reading_zero(placement):
        write = await prepare(placement)
        return dataclasses.replace(write, offers={"CAFE10": replace(offer, price=offer.price * 0)})

    monkeypatch.setattr(adapter, "prepare_order", reading_zero)
    assert (await sent(world, order))["total"] == order["total"]


@pytest.mark.parametrize("resend_fault", ["rate_limit", "drop_before"])
async def test_a_first_attempt_that_turns_up_after_a_repriced_resend_keeps_its_price(
    world, resend_fault
):
    control = world.control["gps"]
    await world.reconfigure(providers={"gps": {"breaker_failures": 1000}})
    await control.fault("error_after", "create_order")
    await control.fault("error_before", "list_orders", probability=1)
    order = await world.place(treat("gps"), status=202)
    await set_price(world, "gps", "20")
    await control.fault(resend_fault, "create_order", probability=1)
    await world.decide(order["fulfilments"][0]["id"], "resend")
    await world.until(order, total=gbp("20.00"))

    async def was_tried():
        return await control.calls("create_order") > 1

    await eventually(was_tried)
    await pause(world, "gps")
    await control.clear_faults()
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    order = await world.until(order, status="accepted")
    assert (order["total"], await world.bought()) == (gbp("10.00"), {"gps": 1})
    await assert_balanced(world)
