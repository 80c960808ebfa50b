"""`GET rewards` with the products' search, filters, sort and facets."""

import pytest

from gateway.catalogue.reward_index import RewardIndex
from tests.admin.helpers import pause
from tests.support.prices import set_price
from tests.support.world import STAFF, faults, gbp, route

REWARDS = {
    "treat": None,
    "coffee": {
        "name": "Morning coffee",
        "category": "drinks",
        "routes": [route("gps"), route("giftpro", value=gbp("14"), countries=["GB"])],
    },
    "malt": {
        "name": "A bottle of whisky",
        "category": "spirits",
        "price": "60",
        "routes": [{"provider": "gps", "sku": "WHISKY"}],
    },
    "stay": {
        "name": "Hotel voucher",
        "description": "For a weekend away",
        "value_range": {"min": "20", "max": "40"},
        "routes": [{"provider": "giftpro", "sku": "8"}],
    },
    "gone": {"name": "Coffee grinder", "routes": [{"provider": "gps", "sku": "NONE"}]},
}


@pytest.fixture
async def shop(world):
    categories = {"drinks": {"name": "Drinks"}, "spirits": {"name": "Spirits", "parent": "drinks"}}
    staff = {"rewards": REWARDS, "categories": categories, "markup": "10%", "points": 100}
    await world.reconfigure(programmes={"staff": staff})
    return world


async def page(world, query=""):
    reply = await world.api.get(f"{STAFF}/rewards?{query}")
    assert reply.status_code == 200, reply.text
    return reply.json()


async def ids(world, query):
    return " ".join(each["id"] for each in (await page(world, query))["data"])


async def test_the_plain_list_has_every_reward_by_id_and_no_count(shop):
    assert (await page(shop)).keys() == {"data", "next_cursor"}
    assert await ids(shop, "country=JP") == "coffee gone malt stay"


async def test_each_filter_and_order_of_products_applies(shop):
    expected = {
        "search=grindr": "gone",
        "search=coffee&available=true": "coffee",
        "q=weekend": "stay",
        "search=spirits": "malt",
        "category=drinks": "malt coffee",
        "provider=giftpro": "stay coffee",
        "kind=merchandise": "malt",
        "age=12&available=true": "stay coffee",
        "country=JP&available=true": "stay",
        "sort=-name": "coffee stay gone malt",
        "sort=-price": "malt stay coffee",
        "max_price=10": "coffee",
        "min_price=30&max_price=35": "stay",
        "country=GB&sort=total": "coffee stay malt",
        "country=GB&max_points=1099": "",
        "country=GB&max_points=1100": "coffee",
        "country=GB&min_total=44&max_total=59.99": "stay",
        "country=GB&min_total=60&max_total=60": "malt",
    }
    assert {query: await ids(shop, query) for query in expected} == expected


async def test_a_search_shows_rewards_as_the_list_does_with_counts_and_pages(shop):
    first = await page(shop, "country=GB&facets=category,provider&limit=3")
    last = await page(shop, f"country=GB&facets=category&cursor={first['next_cursor']}")
    found = sorted(first["data"] + last["data"], key=lambda reward: reward["id"])
    assert found == (await page(shop, "country=GB"))["data"]
    assert first["total"] == 4
    counts = {name: {f["value"]: f["count"] for f in of} for name, of in first["facets"].items()}
    assert counts == {
        "category": {"drinks": 2, "spirits": 1},
        "provider": {"gps": 2, "giftpro": 2},
    }


async def test_a_search_follows_a_refresh_a_pause_and_a_reload(shop):
    cheap = "country=GB&max_total=15"
    assert await ids(shop, cheap) == "coffee"
    await pause(shop, "gps")
    assert await ids(shop, cheap) == ""
    await shop.gateway.connections.resume("gps")
    assert await ids(shop, cheap) == "coffee"
    await set_price(shop, "gps", 14)
    assert await ids(shop, cheap) == ""
    await shop.reconfigure(programmes={"staff": {"rewards": {"coffee": {"name": "Espresso"}}}})
    assert await ids(shop, "search=espresso") == "coffee"


async def test_totals_worked_out_as_a_provider_failed_are_not_kept(shop, monkeypatch):
    totals = RewardIndex.totals

    async def during_a_pause(*arguments):
        monkeypatch.undo()
        await pause(shop, "gps")
        return await totals(*arguments)

    monkeypatch.setattr(RewardIndex, "totals", during_a_pause)
    assert await ids(shop, "country=GB&max_total=15") == ""
    await shop.gateway.connections.resume("gps")
    assert await ids(shop, "country=GB&max_total=15") == "coffee"


async def test_a_programme_with_no_rewards_or_no_currency_can_be_searched(world):
    diner = {"provider": "gps", "sku": "DINER|10"}
    staff = {"currency": None, "exchange_rates": None}
    staff["rewards"] = {"treat": {"routes": [route("gps"), diner]}}
    await world.reconfigure(programmes={"staff": staff})
    assert await ids(world, "search=treat&country=US") == "treat"
    await world.reconfigure(programmes={"staff": {"rewards": None}})
    assert await ids(world, "search=treat&country=GB&sort=total&facets=brand") == ""


async def test_a_bad_query_is_refused_as_for_products(shop):
    for query, field in (("max_points=5", "country"), ("provider=gsp", "provider")):
        assert field in faults(await shop.api.get(f"{STAFF}/rewards?{query}"))
