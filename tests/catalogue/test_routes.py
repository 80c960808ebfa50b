from datetime import UTC, datetime

import msgspec
import pytest

from gateway.catalogue.page_cache import CachedPage, PageCache
from gateway.catalogue.repository import CatalogueRepository
from providers.listings import product_id, variant_id
from schemas.catalogue import Category, Region
from tests.catalogue.shop import KEY, listing, tables
from tests.support.harness import running_gateway
from tests.support.waiting import eventually

P = "/v1/programmes/staff"
HOME, POTS = Category("cat_1", "Home"), Category("cat_2", "Pots", "cat_1")


async def names(client, query=""):
    reply = await client.get(f"{P}/products?{query}")
    assert reply.status_code == 200, reply.text
    return [product["name"] for product in reply.json()["data"]]


async def test_an_etag_holds_until_the_catalogue_changes(shops, serve):
    shops["a"].listings = [listing("tea")]
    _, client = await serve()
    first = await client.get(f"{P}/products")
    assert int(first.headers["x-catalogue-age"]) < 600
    known = {"If-None-Match": f'"other", W/{first.headers["etag"]}'}
    assert (await client.get(f"{P}/products", headers=known)).status_code == 304
    assert (await client.get(f"{P}/products?q=x", headers=known)).status_code == 200

    shops["a"].listings = [listing("gin")]
    assert (await client.post("/v1/admin/connections/a/refresh")).status_code == 202
    assert (await client.post("/v1/admin/connections/z/refresh")).status_code == 404

    async def changed():
        return (await client.get(f"{P}/products", headers=known)).status_code == 200

    await eventually(changed)
    assert await names(client) == ["gin"]


async def test_an_operator_can_accept_an_empty_catalogue(shops, serve):
    shops["a"].listings = [listing("tea")]
    gateway, client = await serve()
    shops["a"].listings = []
    await client.post("/v1/admin/connections/a/refresh?accept_empty=true")
    await eventually(lambda: gateway.catalogues.offer("a", "tea") is None)
    assert await names(client, "sort=price&q=t") == []


@pytest.mark.parametrize("sort", ["name", "price", "-name", "-price"])
async def test_a_cursor_neither_skips_nor_repeats_across_a_refresh(shops, serve, sort):
    def stock(*numbers):
        mirrored = (10 - n if "-" in sort else n for n in numbers)
        shops["a"].listings = [listing(f"{n}", n) for n in mirrored]

    stock(2, 4, 6, 8)
    gateway, client = await serve()
    cursor = (await client.get(f"{P}/products?sort={sort}&limit=2")).json()["next_cursor"]
    stock(1, 2, 3, 5, 6, 8)
    await gateway.catalogues.refresh("a")
    expected = ["5", "4", "2"] if "-" in sort else ["5", "6", "8"]
    assert await names(client, f"sort={sort}&cursor={cursor}") == expected
    assert (await client.get(f"{P}/countries?cursor={cursor}")).status_code == 422


async def test_a_bad_query_names_its_field(shops, serve):
    _, client = await serve()
    for query, field in [
        ("cursor=nonsense", "cursor"),
        ("cursor=é", "cursor"),
        ("colour=red", "colour"),
        ("provider=b", "provider"),
        ("min_price=5&max_price=0", "min_price"),
        ("max_price=1,000", "max_price"),
        ("sort=cheap", "sort"),
        ("sort=relevance", "search"),
        ("sort=total", "country"),
        ("max_total=5", "country"),
        ("country=GB&max_points=5", "max_points"),
        ("country=GB&min_total=5&max_total=4", "min_total"),
        ("facets=kind,colour", "facets"),
        ("kind=voucher&kind=toy", "kind[1]"),
        ("provider=a&provider=b", "provider"),
        ("country=GB&country=FR", "country"),
    ]:
        reply = await client.get(f"{P}/products?{query}")
        assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, field)


async def test_prices_are_shown_in_the_programmes_currency(shops, serve):
    lookalike = '"price":{"amount":"1.00","currency":"USD"}'
    shops["a"].listings = [listing("tea", "9"), listing("yen", "500", currency="JPY", brand="J")]
    shops["b"].listings = [listing("gin", "10", provider="b", currency="USD", terms=lookalike)]
    programme = {"currency": "GBP", "exchange_rates": {"USD": "0.7865"}, "markup": "10%"}
    _, client = await serve("a", "b", programme=programme)

    gin, _, yen = (await client.get(f"{P}/products")).json()["data"]
    assert gin == (await client.get(f"{P}/products/{gin['id']}")).json()
    assert gin["terms"] == lookalike
    assert gin["variants"][0]["price"] == {"amount": "7.87", "currency": "GBP"}
    assert gin["variants"][0]["face_value"] == {"amount": "10.00", "currency": "USD"}
    assert yen["variants"][0]["price"] == {"amount": "500", "currency": "JPY"}
    assert await names(client, "provider=b&min_price=7.87") == ["gin"]
    refused = await client.get(f"{P}/products?sort=price")
    assert refused.status_code == 422
    assert "exchange_rates" in refused.json()["detail"]
    assert (await client.get(f"{P}/currencies")).json()["data"] == [
        {"code": "GBP", "rate": "1", "products": 1},
        {"code": "JPY", "rate": None, "products": 1},
        {"code": "USD", "rate": "0.7865", "products": 1},
    ]


async def test_comparing_prices_across_currencies_needs_a_currency(shops, serve):
    shops["a"].listings = [listing("tea"), listing("gin", currency="USD")]
    _, client = await serve()
    refused = await client.get(f"{P}/products?max_price=20")
    assert (refused.status_code, refused.json()["code"]) == (422, "currency_required")
    assert await names(client, "max_price=20&q=gin") == ["gin"]


async def test_rules_apply_to_lists_counts_and_lookups(shops, serve):
    shops["a"].listings = [
        listing("jug", categories=[POTS], countries=["GB"]),
        listing("mug", categories=[POTS]),
        listing("rug", categories=[HOME]),
        listing("urn", "1", "2", categories=[POTS], countries=["FR"]),
        listing("gin"),
    ]
    shops["a"].extras = {"regions": [Region("Europe", ["FR", "GB"])]}
    rules = {"include": [{"category": "home"}], "exclude": [{"sku": "urn-1"}]}
    gateway, client = await serve(programme=rules)
    staff = gateway.config.programmes["staff"]

    assert await names(client) == ["jug", "mug", "rug"]
    assert await names(client, "category=POTS&country=uk") == ["jug", "mug"]
    assert (await client.get(f"{P}/products/{product_id('a', 'urn')}")).status_code == 404
    assert gateway.catalogues.view(staff).find_variant(variant_id("a", "urn")) is None
    assert gateway.catalogues.view(staff).find_sku("a", "gin") is None
    assert gateway.catalogues.offer("a", "gin")

    first = (await client.get(f"{P}/categories?limit=1")).json()
    rest = (await client.get(f"{P}/categories?cursor={first['next_cursor']}")).json()
    tree = [
        (each["name"], each["parent_id"], each["products"]) for each in first["data"] + rest["data"]
    ]
    assert tree == [("Home", None, 3), ("Pots", "cat_1", 2)]
    assert rest["next_cursor"] is None
    countries = (await client.get(f"{P}/countries")).json()["data"]
    assert countries == [{"code": "GB", "name": "United Kingdom", "products": 3}]
    regions = (await client.get(f"{P}/regions")).json()["data"]
    assert regions == [{"name": "Europe", "countries": ["FR", "GB"], "provider": "a"}]


async def test_a_facet_counts_within_the_results_and_ignores_its_own_filter(shops, serve):
    shops["a"].extras = {"categories": [HOME]}
    shops["a"].listings = [
        listing("jug", brand="Acme", categories=[POTS]),
        listing("mug", brand="Bolt", categories=[POTS], kind="media"),
        listing("rug", brand="Crow", categories=[HOME]),
        listing("urn", "99", brand="Acme", categories=[POTS]),
        listing("gin", brand="Hidden"),
    ]
    shops["b"].listings = [listing("tea", provider="b", brand="ACME")]
    _, client = await serve("a", "b", programme={"exclude": [{"sku": "gin"}]})

    query = "max_total=20&country=GB&brand=acme&brand=Bolt&kind=voucher&kind="
    assert await names(client, query) == ["jug", "tea"]
    assert "facets" not in (await client.get(f"{P}/products?{query}")).json()
    asked = f"{query}&facets=category,brand,kind&facets=delivery,provider"
    facets = (await client.get(f"{P}/products?{asked}")).json()["facets"]
    assert {name: [tuple(each.values()) for each in facets[name]] for name in facets} == {
        "category": [("cat_1", 1, "Home"), ("cat_2", 1, "Pots")],
        "brand": [("Acme", 2), ("Crow", 1)],
        "kind": [("voucher", 2), ("media", 1)],
        "delivery": [("email", 2)],
        "provider": [("a", 1), ("b", 1)],
    }


@pytest.mark.parametrize("path", ["products", "currencies", f"products/{product_id('a', 'tea')}"])
async def test_a_read_is_compressed_for_a_caller_who_prefers_that(shops, serve, path):
    shops["a"].listings = [listing("tea")]
    _, client = await serve()

    async def get(encoding, etag='"none"'):
        headers = {"Accept-Encoding": encoding, "If-None-Match": etag}
        reply = await client.get(f"{P}/{path}", headers=headers)
        assert reply.headers["vary"] == "Accept-Encoding"
        return reply

    plain, packed = await get("identity"), await get("gzip")
    assert plain.content == packed.content
    for encoding in ("br, GZip ; q=0.5", "*", "x-gzip", "identity;q=0.1, gzip;q=0.2"):
        assert (await get(encoding)).headers["content-encoding"] == "gzip"
    for encoding in ("", "br", "gzip;q=0", "*, gzip;q=0.0", "gzip;q=0.5, identity", "gzip;q=x"):
        assert "content-encoding" not in (await get(encoding)).headers
    for encoding, same, other in (("identity", plain, packed), ("gzip", packed, plain)):
        unchanged = await get(encoding, same.headers["etag"])
        assert (unchanged.status_code, unchanged.headers["etag"]) == (304, same.headers["etag"])
        assert (await get(encoding, other.headers["etag"])).status_code == 200


async def test_an_index_of_an_earlier_edition_is_rebuilt_without_the_provider(
    shops, serve, monkeypatch
):
    upload = CatalogueRepository.upload

    def without_what_is_new(self, token, catalogue, index, *, repair):
        fields = msgspec.msgpack.decode(index)
        for name in ("edition", "text", "costs", "brands"):
            del fields[name]
        return upload(self, token, catalogue, msgspec.msgpack.encode(fields), repair=repair)

    monkeypatch.setattr(CatalogueRepository, "upload", without_what_is_new)
    shops["a"].listings = [listing("teapot", brand="Acme", categories=[HOME])]
    await serve()
    shops["a"].error = OSError()
    _, client = await serve()
    query = "search=taepot&country=GB&max_total=10&facets=brand&category=home"
    page = (await client.get(f"{P}/products?{query}")).json()
    assert page["data"][0]["variants"][0]["total"] == {"amount": "10.00", "currency": "GBP"}
    assert page["facets"] == {"brand": [{"value": "Acme", "count": 1}]}
    assert len(shops["a"].fetches) == 1


async def test_offers_start_and_end_without_a_refresh(shops, serve, monkeypatch):
    start, end = datetime(2100, 1, 1, tzinfo=UTC), datetime(2100, 2, 1, tzinfo=UTC)
    shops["a"].listings = [listing("tea", offer={"starts_at": start, "ends_at": end})]
    gateway, client = await serve()
    await gateway.catalogues.stop()
    staff = gateway.config.programmes["staff"]
    for moment, available in [
        (start.timestamp() - 1, False),
        (start.timestamp(), True),
        (end.timestamp(), False),
    ]:
        monkeypatch.setattr(gateway.store, "now", lambda moment=moment: moment)
        (product,) = (await client.get(f"{P}/products")).json()["data"]
        assert product["available"] is product["variants"][0]["available"] is available
        assert await names(client, f"available={available}") == ["tea"]
        assert gateway.catalogues.view(staff).find_sku("a", "tea").variant.available is available


async def test_an_offer_that_a_sender_reads_before_any_request_stays_available(shops, serve):
    shops["a"].listings = [listing("tea", offer={"starts_at": datetime(2020, 1, 1, tzinfo=UTC)})]
    await serve()
    restarted, _ = await serve()
    assert restarted.catalogues.offer("a", "tea")
    staff = restarted.config.programmes["staff"]
    assert restarted.catalogues.view(staff).find_sku("a", "tea").variant.available


async def test_one_provider_that_never_answered_does_not_hide_the_others(shops, serve):
    shops["a"].listings, shops["b"].error = [listing("tea")], OSError()
    _, client = await serve("a", "b")
    assert await names(client) == ["tea"]
    for path in ("products?provider=b", "products/prd_none"):
        reply = await client.get(f"{P}/{path}")
        assert (reply.status_code, reply.headers["retry-after"]) == (503, "5")


@pytest.mark.parametrize("megabytes", [0, 1])
async def test_a_repeated_query_is_served_from_the_cache_unless_that_is_off(serve, megabytes):
    gateway, _ = await serve(server={"response_cache_mb": megabytes})
    first, again = (gateway.catalogues.page("staff", b"q=tea", gzip=True) for _ in range(2))
    assert first == again
    assert (first is again) is bool(megabytes)


def test_a_full_cache_drops_the_page_unused_for_longest():
    cache, page = PageCache(25_000), CachedPage(bytes(10_000), "")
    for key in "ab":
        cache.add(key, page, key_bytes=1)
    cache.get("a")
    cache.add("c", page, key_bytes=1)
    assert [key for key in "abc" if cache.get(key)] == ["a", "c"]


async def test_a_repeated_request_is_answered_anew_after_any_change(shops, stack, store_settings):
    shops["a"].listings = [listing("tea")]
    running = await stack.enter_async_context(running_gateway(tables(), store_settings))
    await running.ready()
    client = running.client(KEY)
    assert await names(client) == await names(client) == ["tea"]
    assert (await running.client(KEY + "x").get(f"{P}/products")).status_code == 401
    plain = await client.get(f"{P}/products", headers={"Accept-Encoding": "identity"})
    assert "content-encoding" not in plain.headers

    shops["a"].listings = [listing("gin")]
    await running.gateway.catalogues.refresh("a")
    assert await names(client) == ["gin"]

    def with_key(**changes):
        return tables() | {"clients": {n: c | changes for n, c in tables()["clients"].items()}}

    async def is_limited():
        return (await client.get(f"{P}/products")).status_code == 429

    await running.reconfigure(with_key(rate_limit=1))
    await eventually(is_limited)
    await running.reconfigure(with_key())
    assert await names(client) == ["gin"]
    await running.reconfigure(with_key(key=KEY + "x"))
    assert (await client.get(f"{P}/products")).status_code == 401
