"""Totals in the list, against quotes."""

import random
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gateway.catalogue import View
from gateway.config import ProgrammeSettings
from gateway.orders.quoting.basket import Basket
from providers.listings import Listing, Shipping
from schemas.catalogue import ProductQuery
from schemas.money import Money
from schemas.reading import Invalid
from schemas.requests import ItemRequest, OrderRequest, Recipient
from tests.catalogue.shop import listing
from tests.catalogue.test_index import RATES, answer, built
from tests.support.world import STAFF

COUNTRIES = ["GB", "US", "FR", "JP"]
TERMS = [
    {"currency": "GBP", "exchange_rates": RATES, "markup": Decimal("7.5"), "points": Decimal(100)},
    {"currency": "GBP", "exchange_rates": RATES, "points": Decimal("0.37")},
    {
        "currency": "JPY",
        "exchange_rates": {"GBP": Decimal("191.377"), "USD": Decimal("150.5")},
        "markup": Decimal(33),
        "points": Decimal("1.5"),
    },
]


def made_up(provider, count):
    chance = random.Random(provider)

    def shipping():
        return Shipping(Decimal(chance.choice(["0", "3.33"])), Decimal(chance.choice(["0", ".2"])))

    for number in range(count):
        prices = [
            chance.choice(["10", "12", f"{chance.uniform(1, 90):.4f}"])
            for _ in range(chance.choice([1, 1, 3]))
        ]
        if chance.random() < 0.2:
            prices[0] = (chance.choice([5, 30]), chance.choice([None, 30, 60]))
        currency = chance.choice(["GBP", "GBP", "GBP", "USD", "JPY"])
        plain = listing(f"{number}", *prices, provider=provider, currency=currency)
        offers = [
            replace(
                offer,
                tax_rate=Decimal(chance.choice(["0", "0.2", "0.175"])),
                shipping={at: shipping() for at in chance.sample(["*", "GB", "US-NY", "FR"], 2)},
                excluded=chance.choice([[], [], ["FR"], ["US-AK"]]),
                estimate=chance.random() < 0.3,
                max_goods=Decimal(80) if offer.price else None,
            )
            for offer in plain.offers
        ]
        yield Listing(plain.product, offers)


@pytest.fixture(scope="module")
async def views():
    sizes = {"a": 290, "b": 20}
    catalogues = {name: await built(name, list(made_up(name, n))) for name, n in sizes.items()}
    programmes = (ProgrammeSettings(providers=list(sizes), **terms) for terms in TERMS)
    return [View(programme, catalogues, now=0) for programme in programmes]


@cache
def quote(view, variant_id, country, value):
    items = [ItemRequest(variant=variant_id, value=value)]
    request = OrderRequest(recipient=Recipient(country=country), items=items)
    try:
        return Basket(request, view, dict.fromkeys("ab"), ordering=False).quote()
    except Invalid:
        return None


def least_quote(view, variant, country):
    return quote(view, variant.id, country, variant.value_range and variant.value_range.min)


def pages(view, **query):
    page = answer(view, ProductQuery(**query))
    products = page.data
    while page.next_cursor:
        page = answer(view, ProductQuery(**query, cursor=page.next_cursor))
        products += page.data
    assert page.total == len(products)
    return products


@pytest.mark.parametrize("country", COUNTRIES)
def test_every_listed_total_is_that_of_a_quote_for_one_unit(views, country):
    for view in views:
        variants = [each for product in pages(view, country=country) for each in product.variants]
        quotes = [least_quote(view, variant, country) for variant in variants]
        assert [(each.total, each.points, each.estimate) for each in variants] == [
            (each.total, each.points, each.estimate) if each else (None, None, False)
            for each in quotes
        ]
        assert None in quotes
        assert sum(map(bool, quotes)) > 100


@settings(derandomize=True, deadline=None, max_examples=40, database=None, phases=[Phase.generate])
@given(data=st.data(), country=st.sampled_from(COUNTRIES), figure=st.booleans())
def test_filters_and_sorts_agree_with_quotes(views, data, country, figure):
    view, name = views[data.draw(st.integers(0, 2))], "points" if figure else "total"

    def spans(product):
        for variant in product.variants:
            if least := least_quote(view, variant, country):
                values, most = variant.value_range, least
                if values:
                    most = values.max and quote(view, variant.id, country, values.max)
                yield amount(least), amount(most) if most else Decimal("Infinity")

    def amount(quoted):
        return quoted.points if figure else quoted.total.amount

    products = {each.id: list(spans(each)) for each in pages(view, limit=200)}
    # Bounds fall on real figures, where rounding decides.
    figures = st.sampled_from(sorted({low for each in products.values() for low, _ in each}))
    low, high = sorted([data.draw(figures), data.draw(figures)])
    bounds = data.draw(st.sampled_from([(low, high), (None, high), (low, None), (None, None)]))
    sort = data.draw(st.sampled_from(["total", "-total"]))
    query = dict(zip((f"min_{name}", f"max_{name}"), bounds, strict=True))
    found = [each.id for each in pages(view, country=country, sort=sort, limit=70, **query)]

    assert sorted(found) == sorted(
        id
        for id, each in products.items()
        if any(b >= (bounds[0] or 0) and (bounds[1] is None or a <= high) for a, b in each)
    )
    lowest = [min(products[id])[0] for id in found]
    assert lowest == sorted(lowest, reverse=sort == "-total")


async def one_view(*listings, **terms):
    programme = ProgrammeSettings(providers=["a"], **terms)
    return View(programme, {"a": await built("a", list(listings))}, now=0)


async def test_a_sold_out_variant_does_not_make_its_product_affordable():
    both = listing("tea", "5", "50")
    both.product.variants[0] = replace(both.product.variants[0], available=False)
    view = await one_view(both)
    assert pages(view, country="GB", max_total=Decimal(10)) == []
    (tea,) = pages(view, country="GB", max_total=Decimal(50))
    assert [str(each.total) for each in tea.variants] == ["5.00 GBP", "50.00 GBP"]


async def test_there_is_no_total_without_a_least_value_or_a_rate():
    view = await one_view(
        listing("any", (None, 60)), listing("yen", currency="JPY"), currency="GBP"
    )
    assert [each.variants[0].total for each in pages(view, country="GB")] == [None, None]
    assert len(pages(view, country="GB", q="any", max_total=Decimal(1))) == 1


async def test_an_offer_that_is_out_of_date_keeps_its_total():
    view = await one_view(listing("tea", "5", "6", offer={"starts_at": datetime.now(UTC)}))
    (tea,) = pages(view, country="GB")
    assert [(each.available, each.total) for each in tea.variants] == [
        (False, Money(Decimal(amount), "GBP")) for amount in (5, 6)
    ]


async def test_a_product_shown_before_its_offer_ends_keeps_its_total_after():
    ends = datetime(2100, 1, 1, tzinfo=UTC)
    catalogues = {"a": await built("a", [listing("tea", "5", offer={"ends_at": ends})])}
    for now, available in ((0, True), (0, True), (ends.timestamp() + 1, False)):
        view = View(ProgrammeSettings(providers=["a"]), catalogues, now=now)
        ((tea,),) = (each.variants for each in pages(view, country="GB"))
        assert (tea.available, tea.total) == (available, Money(Decimal(5), "GBP"))


@pytest.mark.parametrize("country", ["GB", "US"])
async def test_every_providers_products_and_rewards_show_what_the_quote_route_does(world, country):
    coffee = {"name": "Coffee", "routes": [{"provider": "gps", "sku": "CAFE10"}]}
    terms = {"markup": "12.5%", "points": 3, "rewards": {"coffee": coffee}}
    await world.reconfigure(programmes={"staff": terms})

    async def get(path):
        return (await world.api.get(f"{STAFF}/{path}")).json()

    def figures(of):
        return of["total"], of["points"], of["estimate"]

    async def quoted(**item):
        reply = await world.quote(item, country=country)
        return figures(reply.json()) if reply.is_success else (None, None, False)

    products = (await get(f"products?country={country}&limit=200"))["data"]
    priced = set()
    for product in products:
        for variant in filter(lambda each: each["available"], product["variants"]):
            value = variant["value_range"] and variant["value_range"]["min"]
            options = {each["key"]: each["values"][0] for each in variant["options"]}
            assert figures(variant) == await quoted(
                variant=variant["id"], value=value, options=options
            )
            priced |= {product["provider"]} if variant["total"] else set()
    assert priced == {"gps", "rewardops", "giftpro"}
    alone = await get(f"products/{product['id']}?country={country}")
    alone.pop("attributes", None)
    assert alone == product
    assert "total" not in (await get(f"products/{product['id']}"))["variants"][0]

    rewards = {each["id"]: each for each in (await get(f"rewards?country={country}"))["data"]}
    for name, reward in rewards.items():
        assert figures(reward) == await quoted(reward=name)
    assert bool(rewards["coffee"]["total"]) is (country == "GB")
