from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.catalogue.pricing import ExactCost, Terms, totals
from gateway.orders.rules.ceilings import breakdown
from tests.support.world import ADDRESS, CUSTOMER, STAFF, basket, faults, gbp, item, treat

US = {"line1": "1 Sample Avenue", "city": "Testville", "postcode": "00000", "country": "US"}


def amounts(reply):
    assert reply.status_code == 200, reply.text
    quote = reply.json()
    return [quote[part]["amount"] for part in ("goods", "delivery", "tax", "cost", "total")]


async def priced(world, sku, **fields):
    await world.control["gps"].edit_product(sku, **fields)
    await world.gateway.catalogues.refresh("gps")


async def test_goods_pay_delivery_for_each_unit_and_tax_on_both(world):
    uk = {"id": 140, "name": "UK", "vat_rate": "20%", "delivery_charge": 3.33}
    await priced(world, "HEADPHONES", base_price=41.67, available_countries=[uk])
    reply = await world.quote(item("gps", "HEADPHONES", quantity=3))
    assert amounts(reply) == ["125.01", "9.99", "27.00", "162.00", "162.00"]


async def test_denominations_of_a_voucher_share_one_order_and_one_delivery(world):
    items = [item("gps", "HIGHST20", quantity=2), item("gps", "HIGHST50")]
    assert amounts(await world.quote(*items))[1] == "4.50"
    order = await world.place(*items)
    (entry,) = await world.control["gps"].ledger()
    assert (len(order["fulfilments"]), entry["units"]) == (1, 3)


async def test_exchange_rate_markup_and_points_apply_in_that_order(world):
    await world.reconfigure(programmes={"staff": {"markup": "12.5%", "points": 3}})
    value = {"amount": "33.33", "currency": "USD"}
    reply = await world.quote(item("rewardops", "3021", value=value), country="US")
    assert amounts(reply) == ["26.66", "0.00", "0.00", "26.66", "29.99"]
    assert (reply.json()["points"], reply.json()["estimate"]) == (90, True)


async def test_an_order_costs_what_was_quoted(world):
    await world.reconfigure(programmes={"staff": {"markup": 7}})
    items = [item("gps", "SCARF-RED", quantity=3), treat("rewardops"), treat("giftpro")]
    quote, order = (await world.quote(*items)).json(), await world.place(*items)
    assert (order["cost"], order["total"]) == (quote["cost"], quote["total"])
    shares = sum(Decimal(each["cost"]["amount"]) for each in order["fulfilments"])
    assert shares == Decimal(order["cost"]["amount"])


async def test_without_a_currency_a_basket_may_not_span_two(world):
    await world.reconfigure(programmes={"staff": {"currency": None, "exchange_rates": None}})
    dollars = item("rewardops", "3031")
    assert (await world.quote(dollars, country="US")).json()["total"]["currency"] == "USD"
    reply = await world.quote(dollars, item("gps", "DINER|10"), country="US")
    assert (reply.status_code, reply.json()["code"]) == (422, "mixed_currencies")
    assert "`currency`" in reply.json()["detail"]


async def test_a_missing_rate_names_the_setting(world):
    await world.reconfigure(programmes={"staff": {"exchange_rates": {"USD": None}}})
    reply = await world.quote(item("rewardops", "3031"), country="US")
    assert (reply.status_code, reply.json()["code"]) == (422, "exchange_rate_missing")


async def test_every_fault_is_named_at_once_and_nothing_is_recorded(world):
    body = {
        "customer": {"name": "Test Customer"},
        "recipient": {"country": "GB"},
        "items": [
            item("gps", "WHISKY"),
            item("gps", "SCARF-GREEN"),
            item("rewardops", "3041"),
            item("giftpro", "8", value=gbp("501")),
            item("giftpro", "2", options={"Treatmnt": "facial"}),
            {"variant": "var_nothing"},
            {"reward": "treet"},
        ],
    }
    assert faults(await world.post("orders", body)).items() >= {
        ("customer.id", "required"),
        ("recipient.age", "required"),
        ("recipient.address", "required"),
        ("recipient.phone", "required"),
        ("recipient.email", "required"),
        ("items[1].variant", "unavailable"),
        ("items[2].variant", "not_deliverable"),
        ("items[3].value", "invalid"),
        ("items[4].options.Treatmnt", "invalid"),
        ("items[4].options.Treatment", "required"),
        ("items[5].variant", "not_found"),
        ("items[6].reward", "not_found"),
    }
    assert (await world.api.get(f"{STAFF}/orders")).json()["data"] == []
    assert await world.bought() == {}


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        ("NY", None),
        ("new york", None),
        ("Alaska", {"items[0].variant": "not_deliverable"}),
        ("US-HI", {"items[0].variant": "not_deliverable"}),
        (None, {"recipient.address.region": "required"}),
        ("Atlantis", {"recipient.address.region": "not_recognised"}),
        ("Washington, D.C.", None),
        ("AE", None),
    ],
)
async def test_delivery_is_checked_down_to_the_region(world, region, expected):
    recipient = {"address": {**US, "region": region}}
    reply = await world.post("orders", basket(item("rewardops", "3041"), recipient=recipient))
    assert faults(reply) == expected if expected else reply.status_code == 201


async def test_the_recipient_must_be_old_enough(world):
    def aged(age):
        return basket(item("gps", "WHISKY"), recipient={"address": ADDRESS, "age": age})

    assert faults(await world.post("orders", aged(17))) == {"recipient.age": "too_young"}
    assert (await world.post("orders", aged(18))).status_code == 201


@pytest.mark.parametrize(
    ("provider", "extra", "field"),
    [
        ("gps", {"payment_status": "pending"}, "payment_status"),
        ("gps", {"options": {"complimentary": True}}, "options.complimentary"),
        ("gps", {"options": {"confirmation_email": False}}, "options.confirmation_email"),
        ("rewardops", {"options": {"programme_ref": "1001"}}, "options.programme_ref"),
        (
            "giftpro",
            {"options": {"delivery_instructions": "Ring"}},
            "options.delivery_instructions",
        ),
    ],
)
async def test_an_option_that_the_provider_cannot_honour_is_refused(world, provider, extra, field):
    reply = await world.post("orders", basket(treat(provider), **extra))
    assert faults(reply) == {field: "not_supported"}


async def test_options_reach_the_provider(world):
    await world.place(
        item("gps", "SCARF", points=321),
        recipient={"name": "Test Recipient", "address": {**ADDRESS, "company": "Sample Ltd"}},
        options={"delivery_instructions": "Side door", "programme_ref": "1002", "gift": True},
    )
    (entry,) = await world.control["gps"].ledger()
    sent = entry["request"]["order"]
    assert (sent["customer_name"], sent["recipient_name"]) == (CUSTOMER["name"], "Test Recipient")
    assert (sent["delivery_instructions"], sent["programme_ref"]) == ("Side door", "1002")
    assert sent["recipient_address"].startswith("Sample Ltd")
    assert [
        int(line["line_item"]["points"]) for line in entry["request"]["line_items"].values()
    ] == [321]


async def test_max_total_bounds_the_quote(world):
    assert (await world.quote(treat("giftpro"), max_total=gbp("10"))).status_code == 200
    reply = await world.post("orders", basket(treat("giftpro"), max_total=gbp("9.99")))
    assert (reply.status_code, reply.json()["code"]) == (422, "max_total_exceeded")


exact = st.decimals(0, 10_000, places=5)
costs = st.builds(
    lambda goods, delivery, tax: {"goods": goods, "delivery": delivery, "tax": tax},
    exact,
    exact,
    exact,
)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(costs, min_size=1, max_size=5), st.sampled_from(["GBP", "JPY", "KWD"]))
def test_the_parts_add_up_and_each_is_within_a_unit_of_exact(items, currency):
    items = [ExactCost(currency=currency, **parts) for parts in items]
    cost, _ = totals(items, Terms())
    parts = breakdown(items, cost)
    unit = Decimal(1).scaleb(cost.amount.as_tuple().exponent)
    assert sum(part.amount for part in parts) == cost.amount
    assert abs(cost.amount - sum(each.amount for each in items)) <= unit / 2
    for part, name in zip(parts, ("goods", "delivery", "tax"), strict=True):
        assert abs(part.amount - sum(getattr(each, name) for each in items)) < unit
