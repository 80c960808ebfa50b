"""What products and variants say, whichever adapter described them."""

from decimal import Decimal

import msgspec
import pytest
from msgspec.structs import replace

from gateway.catalogue import Choice
from gateway.catalogue.chunks import Chunk
from gateway.catalogue.normalising import normalised, unescaped
from providers.listings import Listing, Shipping, product_id, variant_id
from schemas.catalogue import Attribute, Category, Option
from schemas.money import Money
from tests.catalogue.shop import ShopAdapter, listing
from tests.support.waiting import eventually

P = "/v1/programmes/staff"
WEIGHT = {"name": "Weight", "value": "2 kg"}


def with_variants(*changes, key="tee", **product):
    plain = listing(key, *["10"] * len(changes), **product)
    variants = [replace(a, **b) for a, b in zip(plain.product.variants, changes, strict=True)]
    return Listing(replace(plain.product, variants=variants), plain.offers)


def sized(size, **more):
    return {"attributes": [Attribute("Colour", "Blue"), Attribute("Size", size)], **more}


def money(amount, currency="GBP"):
    return Money(Decimal(amount), currency)


@pytest.mark.parametrize(
    ("variants", "names"),
    [
        ([{"name": "Red"}, {"name": "Blue"}], ["Red", "Blue"]),
        ([sized("S"), sized("M")], ["S", "M"]),
        (
            [sized("S", supplier="Ash"), sized("S", supplier="Elm"), sized("M", supplier="Ash")],
            ["S, Ash", "S, Elm", "M"],
        ),
        (
            [{"name": "Card"}, {"name": "CARD", "face_value": money("25.00")}],
            ["Card (10.00 GBP)", "CARD (25.00 GBP)"],
        ),
        ([{"name": "A&amp;B"}, {"name": "A&B"}], ["A&B (tee)", "A&B (tee-1)"]),
        (
            [{"name": "X", "supplier": "Ash"}, {"name": "X"}, {"name": "X (Ash)"}],
            ["X (Ash, tee)", "X", "X (Ash) (tee-2)"],
        ),
    ],
)
def test_variants_are_named_apart_and_keep_their_ids(variants, names):
    given = with_variants(*variants)
    shown = normalised(given).product.variants
    assert [variant.name for variant in shown] == names
    assert [variant.id for variant in shown] == [variant.id for variant in given.product.variants]


@pytest.mark.parametrize(
    ("product", "variant", "name"),
    [
        ("MEN'S T-Shirt", "S", "MEN'S T-Shirt (S)"),
        ("Card (£10)", "£10", "Card (£10)"),
        ("Card £100", "£10", "Card £100 (£10)"),
        ("Tee", "Tee", "Tee"),
        ("Tee", "Tee (Ash)", "Tee (Ash)"),
        ("Tee", "", "Tee"),
    ],
)
def test_an_ordered_item_is_named_for_its_product_and_variant(product, variant, name):
    tee = with_variants({"name": variant}, name=product)
    assert Choice("a", tee.product, tee.product.variants[0], tee.offers[0]).name == name


def test_naming_an_item_compiles_no_pattern(monkeypatch):
    """Python keeps only 512, so with more rewards than that every name would compile one."""
    product = variant = "Teapot 7431"
    tee = with_variants({"name": variant}, name=product)
    with monkeypatch.context() as patch:
        patch.setattr("re._compile", None)
        name = Choice("a", tee.product, tee.product.variants[0], tee.offers[0]).name
    assert name == product


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("Wines &amp; Spirits", "Wines & Spirits"),
        ("Wines &amp;amp; Spirits", "Wines & Spirits"),
        ("Caf&eacute;&nbsp; &#163;5 &#x20AC;", "Café £5 €"),
        ("Cut&notch; B&Q &unknown; R&copy", None),
        ("&#" + "9" * 5000 + ";", None),
    ],
    ids=range(5),
)
def test_entities_are_decoded_and_other_ampersands_stay(written, plain):
    assert unescaped(written) == (plain or written)


async def test_names_are_decoded_and_a_rule_may_spell_them_either_way(shops, serve):
    wines = Category("wines", "Wines &amp; Spirits")
    cards = Category("cards", "Cards &amp; Gifts")
    option = Option("a&amp;b", "Cut &amp; Dry", ["c&amp;d"])
    shops["a"].extras = {"categories": [wines, cards]}
    shops["a"].listings = [
        listing("gin", categories=[wines]),
        with_variants({"options": [option]}, name="B&amp;Q", brand="B&amp;Q", categories=[cards]),
    ]
    _, client = await serve(programme={"exclude": [{"category": "Wines &amp; Spirits"}]})
    [product] = (await client.get(f"{P}/products", params={"brand": "B&Q"})).json()["data"]
    assert (product["name"], product["categories"][0]["name"]) == ("B&Q", "Cards & Gifts")
    assert product["variants"][0]["options"] == [
        {"key": "a&amp;b", "name": "Cut & Dry", "values": ["c&amp;d"]}
    ]
    listed = (await client.get(f"{P}/categories")).json()["data"]
    assert [each["name"] for each in listed] == ["Cards & Gifts"]


async def test_a_variant_is_read_with_its_product_in_the_programmes_currency(shops, serve):
    prices = {"regular_price": money("20.00", "USD"), "sale_price": money("10.00", "USD")}
    tee = with_variants(
        sized("S"),
        sized("M", **prices),
        currency="USD",
        model="T-1",
        attributes=[Attribute(**WEIGHT)],
    )
    places = dict.fromkeys(("US", "US-NY", "CA-ON"), Shipping())
    tee.offers[1] = replace(tee.offers[1], shipping=places, excluded=["US-AK"])
    shops["a"].listings = [tee, listing("gin")]
    terms = {"currency": "GBP", "exchange_rates": {"USD": "0.5"}, "exclude": [{"sku": "gin"}]}
    _, client = await serve(programme=terms)

    reply = await client.get(f"{P}/variants/{variant_id('a', 'tee-1')}?country=US")
    variant = reply.json()
    product = variant.pop("product")
    assert product == (await client.get(f"{P}/products/{tee.product.id}?country=US")).json()
    assert variant == product["variants"][1]
    amounts = [variant[name] for name in ("price", "sale_price", "regular_price", "total")]
    assert [each["amount"] for each in amounts] == ["5.00", "5.00", "10.00", "5.00"]
    assert {each["currency"] for each in amounts} == {"GBP"}
    assert (variant["excluded_regions"], variant["only_regions"]) == (["US-AK"], ["CA-ON"])
    assert not {"supplier", "sale_price", "only_regions"} & product["variants"][0].keys()

    assert product.pop("attributes") == [WEIGHT]
    assert (await client.get(f"{P}/products?country=US")).json()["data"] == [product]
    for hidden in (variant_id("a", "gin"), tee.product.id):
        assert (await client.get(f"{P}/variants/{hidden}")).status_code == 404


async def test_attributes_outlast_a_refresh_of_changes_and_their_own_change_is_seen(shops, serve):
    def pot(weight):
        return listing("pot", attributes=[Attribute("Weight", weight)])

    async def weight():
        product = (await client.get(f"{P}/products/{product_id('a', 'pot')}")).json()
        return product["attributes"][0]["value"]

    shops["a"].listings = [pot("2 kg")]
    gateway, client = await serve(incremental=True, catalogue_refresh=0.01)
    shops["a"].changes = [listing("tea")]
    await eventually(lambda: gateway.catalogues.offer("a", "tea"))
    assert await weight() == "2 kg"

    shops["a"].changes = [pot("3 kg")]

    async def announced():
        return len(await gateway.events.read("staff", limit=10)) == 3

    await eventually(announced)
    assert await weight() == "3 kg"


def test_a_chunk_stored_before_products_had_attributes_is_read():
    chunk = msgspec.msgpack.decode(msgspec.msgpack.encode([[b"{}"], [b""]]), type=Chunk)
    assert chunk.encoded_attributes(0) == b""


async def test_an_adapter_that_states_a_price_of_zero_is_believed(serve, shops):
    shops["a"].listings = [listing("sample", "0")]
    _, api = await serve()
    [product] = (await api.get(f"{P}/products")).json()["data"]
    assert product["variants"][0]["price"]["amount"] == "0.00"


async def test_a_doubted_zero_is_not_sold_unless_the_operator_says_that_it_is_free(
    serve, shops, monkeypatch
):
    monkeypatch.setattr(ShopAdapter, "doubts_zero_price", True)
    priced = listing("unpriced")
    shops["a"].listings = [
        listing("mug", "0", "10"),
        listing("sample", "0"),
        listing("zero", "0"),
        Listing(priced.product, [replace(priced.offers[0], price=None)]),
    ]
    _, api = await serve(free_skus=["sample", "unpriced"])
    products = (await api.get(f"{P}/products")).json()["data"]
    assert [x["sku"] for each in products for x in each["variants"]] == ["mug-1", "sample"]
    [connection] = (await api.get("/v1/admin/connections")).json()["data"]
    skipped = connection["catalogue"]["skipped_products"]
    assert [each["id"] for each in skipped] == ["mug", "zero", "unpriced"]
    assert "free_skus" in skipped[0]["reason"]
