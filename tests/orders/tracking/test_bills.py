"""A bill that is well above its quote is put before a person."""

import csv
import io

import pytest
from msgspec.structs import replace

from gateway.config import ConfigError
from gateway.tools.demo.settings import demo_tables
from tests.support.prices import set_price
from tests.support.world import PROVIDERS, gbp, item, placed_as, treat


def usd(amount):
    return {"amount": amount, "currency": "USD"}


async def cases(world):
    return (await world.admin.get("/v1/admin/review")).json()["data"]


async def billed(world, order, amount, status=None):
    """The order, once GPS or GiftPro has changed its bill."""
    provider = order["fulfilments"][0]["provider"]
    fields = {"price" if provider == "gps" else "total": amount}
    await world.control[provider].set_status(placed_as(order), status, fields=fields)
    await world.gateway.orders.refresh(order["id"])
    return await world.until(order, lambda o: o["fulfilments"][0]["provider_cost"] == gbp(amount))


async def test_ordinary_orders_are_billed_as_quoted_or_near_it(world):
    await world.reconfigure(providers={name: {"bill_tolerance": 0} for name in ("gps", "giftpro")})
    order = await world.place(
        *map(treat, PROVIDERS),
        item("gps", "HEADPHONES", quantity=3),
        item("gps", "HIGHST20", quantity=2),
        item("gps", "HIGHST50"),
        item("rewardops", "3121", quantity=3),
        item("giftpro", "9"),
    )
    assert await cases(world) == []
    for each in order["fulfilments"]:
        assert each["provider_cost"]
        assert each["provider"] != "gps" or each["provider_cost"] == each["cost"]


@pytest.mark.parametrize("provider", ["gps", "rewardops"])
async def test_a_bill_over_the_tolerance_is_a_case_whatever_the_markup(world, provider):
    await world.reconfigure(programmes={"staff": {"markup": "50%"}})
    await set_price(world, provider, "12.00", refresh=False)
    assert not (await world.place(treat(provider)))["needs_review"]
    await set_price(world, provider, "12.01", refresh=False)
    order = await world.place(treat(provider))
    assert (order["status"], order["net_total"]) == ("accepted", gbp("15.00"))

    (case,) = await cases(world)
    assert (case["order_id"], case["reasons"]) == (order["id"], ["bill_exceeds_quote"])
    assert (case["quoted_cost"], case["provider_cost"]) == (gbp("10.00"), gbp("12.01"))
    assert case["actions"] == ["dismiss"]
    exported = await world.admin.get("/v1/admin/review/export")
    (row,) = csv.DictReader(io.StringIO(exported.text))
    assert (row["quoted_cost"], row["provider_cost"]) == ("10.00 GBP", "12.01 GBP")
    metrics = (await world.admin.get("/metrics")).text
    assert f'rewards_bills_over_quote_total{{connection="{provider}"}} 0' not in metrics
    assert f'rewards_bills_over_quote_total{{connection="{provider}"}}' in metrics


async def test_a_case_clears_if_corrected_and_once_dismissed_returns_only_on_a_rise(world):
    order = await world.place(treat("giftpro"))
    assert (await billed(world, order, "450.00"))["needs_review"]
    assert not (await billed(world, order, "11.00"))["needs_review"]
    assert (await billed(world, order, "45.00"))["needs_review"]
    await world.decide(order["fulfilments"][0]["id"], "dismiss")
    for amount, is_raised in [("45.00", False), ("40.00", False), ("60.00", True)]:
        assert (await billed(world, order, amount))["needs_review"] is is_raised


async def test_a_foreign_bill_is_compared_in_its_own_currency_at_the_orders_rate(world):
    order = await world.place(item("rewardops", "3051"))
    assert (order["cost"], order["needs_review"]) == (gbp("76.80"), False)
    await world.reconfigure(programmes={"staff": {"exchange_rates": {"USD": "0.1"}}})
    dearer = {"program_cost": {"USD": {"item": "110", "tax": "0"}}}
    await world.control["rewardops"].set_status(placed_as(order), item_fields=dearer)
    await world.until(order, needs_review=True)
    (case,) = await cases(world)
    assert (case["quoted_cost"], case["provider_cost"]) == (usd("96.00"), usd("116.50"))


async def test_a_bill_in_a_currency_that_was_not_quoted_is_not_passed_unseen(world):
    order = await world.place(treat("giftpro"))
    await world.control["giftpro"].set_status(placed_as(order), fields={"currencyCode": "KWD"})
    await world.gateway.orders.refresh(order["id"])
    order = await world.until(order, needs_review=True)
    assert "no rate between the two" in order["history"][-1]["message"]


async def test_an_earlier_releases_order_is_raised_only_for_a_new_rise(world):
    order = await world.place(treat("gps"))

    def as_it_was_stored(record, _):
        record.terms = replace(record.terms, rates=None)
        record.parts[0].provider_cost = None

    repository = world.gateway.orders.repository
    await repository.change(await repository.get("staff", order["id"]), as_it_was_stored)
    await world.gateway.orders.refresh(order["id"])
    assert (await world.read(order))["fulfilments"][0]["provider_cost"] is None
    assert not (await billed(world, order, "45.00", "processing"))["needs_review"]
    assert (await billed(world, order, "450.00"))["needs_review"]


async def test_the_demo_quotes_giftpros_postage(world):
    tables = demo_tables(url="", connections={"giftpro": {}}, mail={}, webhook={}, log_level="")
    methods = tables["providers"]["giftpro"].get("methods")
    await world.reconfigure(providers={"giftpro": {"methods": methods}})
    await world.gateway.catalogues.refresh("giftpro")
    order = await world.place(treat("giftpro"), options={"delivery_method": "12"})
    (part,) = order["fulfilments"]
    assert part["cost"] == part["provider_cost"] == gbp("12.50")
    assert await cases(world) == []


async def test_the_tolerance_is_each_connections_own(world):
    await world.reconfigure(providers={"gps": {"bill_tolerance": "5%"}})
    for provider, is_raised in [("gps", True), ("giftpro", False)]:
        order = await billed(world, await world.place(treat(provider)), "11.00")
        assert order["needs_review"] is is_raised
    with pytest.raises(ConfigError, match=r"providers\.gps\.bill_tolerance.*ambiguous"):
        await world.reconfigure(providers={"gps": {"bill_tolerance": 0.2}})
