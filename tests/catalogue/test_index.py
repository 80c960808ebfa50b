"""The index, against the plainest reading of each filter."""

import asyncio
import random
from decimal import Decimal
from functools import cache

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.catalogue import View, build_catalogue
from gateway.config import ProgrammeSettings
from schemas.catalogue import Category, Kind, ProductPage, ProductQuery, Sort
from schemas.money import Money
from tests.catalogue.shop import SHOPS, ShopAdapter, ShopSettings, listing

WORDS = ["tea", "teapot", "team", "towel", "gift", "gin", "garden", "spa", "spade", "zoo"]
TREE = [Category("home", "Home"), Category("pots", "Pots", "home"), Category("out", "Outdoors")]
RATES = {"GBP": Decimal(1), "USD": Decimal("0.787"), "JPY": Decimal("0.0052")}
PROGRAMME = ProgrammeSettings(providers=["a", "b"], currency="GBP", exchange_rates=RATES)


async def built(provider, listings):
    SHOPS[provider].listings, SHOPS[provider].extras = listings, {"categories": TREE}
    adapter = ShopAdapter(provider, ShopSettings(kind="shop", base_url=""), None)
    return await build_catalogue(adapter, now=0)


def answer(view, query):
    return msgspec.json.decode(view.encoded_page(query), type=ProductPage)


def made_up(provider, count):
    chance = random.Random(provider)

    def amount():
        return chance.choice([10, 25, chance.randrange(100)])

    for number in range(count):
        prices = [amount() for _ in range(chance.randint(1, 3))]
        if chance.random() < 0.2:
            prices[0] = (chance.choice([None, 5, 30]), chance.choice([None, 30, 60]))
        yield listing(
            f"{number}",
            *prices,
            provider=provider,
            currency=chance.choice(["GBP", "GBP", "GBP", "USD", "JPY"]),
            name=" ".join(chance.sample(WORDS, 2)),
            description=f"x{chance.randrange(300)}",
            kind=chance.choice([Kind.VOUCHER, Kind.MEDIA]),
            brand=chance.choice([None, "Acme"]),
            categories=chance.sample(TREE, chance.randint(0, 2)),
            countries=chance.sample(["GB", "US", "JP"], chance.randint(0, 2)),
            minimum_age=chance.choice([None, None, 16, 18]),
            available=chance.random() < 0.9,
        )


@pytest.fixture(scope="module")
async def stocked():
    """One catalogue is large enough to be indexed by a child process, and the other is not."""
    SHOPS.clear()
    stock = {"a": list(made_up("a", 1300)), "b": list(made_up("b", 150))}
    catalogues = await asyncio.gather(*(built(name, each) for name, each in stock.items()))
    view = View(PROGRAMME, dict(zip(stock, catalogues, strict=True)), now=0)
    return view, [each.product for listings in stock.values() for each in listings]


@cache
def shown(money):
    return Money.rounded(money.amount * RATES[money.currency], "GBP").amount


def bounds(variant):
    if variant.price:
        return shown(variant.price), shown(variant.price)
    least, most = variant.value_range.min, variant.value_range.max
    return shown(least) if least else 0, shown(most) if most else Decimal("Infinity")


def matches(product, query):
    texts = [product.name, product.description, product.brand or ""]
    texts += [each.name for each in product.categories] + [each.sku for each in product.variants]
    words = " ".join(texts).lower().replace("-", " ").split()
    categories = {id for each in product.categories for id in (each.id, each.parent_id)}
    high = Decimal("Infinity") if query.max_price is None else query.max_price
    return (
        all(any(word.startswith(term) for word in words) for term in (query.q or "").split())
        and (not query.country or query.country in product.countries or not product.countries)
        and (not query.category or query.category in categories)
        and query.kind in (None, product.kind)
        and query.brand in (None, product.brand)
        and query.provider in (None, product.provider)
        and query.available in (None, product.available)
        and (query.age is None or query.age >= (product.minimum_age or 0))
        and any(
            least <= high and most >= (query.min_price or 0)
            for least, most in map(bounds, product.variants)
        )
    )


def order(product, sort):
    starts = [each.price or each.value_range.min for each in product.variants]
    lowest = min(money.amount * RATES[money.currency] if money else 0 for money in starts)
    return lowest if "price" in sort else 0, product.name, product.id


SORTS = [Sort.NAME, Sort.NAME_DESCENDING, Sort.PRICE, Sort.PRICE_DESCENDING]
TERMS = st.sampled_from([*WORDS, "t", "te", "g", "x", "x1", "x12", "1", "12", "ac", "none"])
FILTERS = {
    "q": st.lists(TERMS, min_size=1, max_size=2).map(" ".join),
    "country": st.sampled_from(["GB", "JP", "FR"]),
    "category": st.sampled_from(["home", "pots", "out"]),
    "kind": st.sampled_from([Kind.VOUCHER, Kind.MEDIA]),
    "brand": st.just("Acme"),
    "provider": st.sampled_from("ab"),
    "min_price": st.sampled_from(["0", "0.05", "7.87", "10", "25"]).map(Decimal),
    "max_price": st.decimals(25, 120, places=0),
    "age": st.integers(15, 18),
    "available": st.booleans(),
}


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(data=st.data(), sort=st.sampled_from(SORTS), limit=st.integers(7, 200))
@pytest.mark.slow
def test_paging_through_any_query_gives_what_a_naive_filter_gives(stocked, data, sort, limit):
    view, products = stocked
    names = data.draw(st.lists(st.sampled_from(list(FILTERS)), max_size=4, unique=True))
    asked = {name: data.draw(FILTERS[name]) for name in names} | {"sort": sort, "limit": limit}
    query = ProductQuery(**asked)
    expected = [each for each in products if matches(each, query)]
    expected.sort(key=lambda each: order(each, sort), reverse=sort.startswith("-"))

    found, cursor = [], None
    for _ in range(max(-(-len(expected) // limit), 1)):
        page = answer(view, ProductQuery(**asked, cursor=cursor))
        assert page.total == len(expected)
        found, cursor = found + page.data, page.next_cursor
    assert cursor is None
    assert [each.id for each in found] == [each.id for each in expected]


@pytest.mark.parametrize(
    ("name", "finding", "missing"),
    [
        ("Café Crème", ["cafe", "CRÈ caf", "ＣＡＦＥ"], ["afe", "cafe tea", "!!"]),
        ("Straße Smørrebrød Łódź", ["STRASSE", "smorre", "lodz"], ["lodzi"]),
        ("L’Oréal Nando's", ["loreal", "oreal", "l'oréal", "nandos"], ["real"]),
        ("Подарочная карта", ["ПОДАР"], ["дар"]),
        ("Amazonギフト券 東京タワー", ["ギフト", "券", "京タ", "amazon 東京"], ["京都"]),
        ("バスタオル", ["バス", "ﾊﾞｽ", "ハ゛ス"], ["パス", "ハス", "ばす"]),
        ("스타벅스상품권", ["상품권", "스타"], ["커피"]),
        ("उपहार कार्ड", ["उपहा", "कार्ड"], ["हार"]),
        ("บัตรของขวัญ", ["ของขวัญ"], ["กาแฟ"]),
    ],
)
async def test_search_folds_case_and_accents_in_any_script(name, finding, missing):
    view = View(PROGRAMME, {"a": await built("a", [listing("1", name=name)])}, now=0)
    found = [q for q in finding + missing if answer(view, ProductQuery(q=q)).total]
    assert found == finding


async def test_a_category_tree_that_loops_is_still_indexed():
    ring = [Category("x", "X", "y"), Category("y", "Y", "x")]
    listings = [listing("1", categories=ring[:1]), listing("2", categories=ring[1:])]
    view = View(PROGRAMME, {"a": await built("a", listings)}, now=0)
    assert answer(view, ProductQuery(category="x")).total == 2
