"""A reward's own `price`, `max_cost` and `value_range`, and a route's `countries`."""

import pytest

from gateway.config import ConfigError
from tests.finance.books import assert_balanced, story
from tests.orders.quoting.test_repricing import queued, reasons, sent
from tests.orders.quoting.test_routing import provider_of, tried
from tests.support.holds import ahead, decide, released, require_approval, why
from tests.support.prices import set_price
from tests.support.world import STAFF, basket, faults, gbp, placed_as, route, treat

TREAT = {"reward": "treat"}
CAFE25 = {"provider": "gps", "sku": "CAFE25"}
ANY_VALUE = {"provider": "giftpro", "sku": "8"}
RANGE = {"min": "5", "max": "50"}


def hotel(amount):
    return route("giftpro", value=gbp(amount))


async def offer(world, *routes, staff=None, **settings):
    reward = {"routes": list(routes), **settings} if routes else settings
    await world.reconfigure(programmes={"staff": {"rewards": {"treat": reward}, **(staff or {})}})


async def listed(world, **params):
    (reward,) = (await world.api.get(f"{STAFF}/rewards", params=params)).json()["data"]
    return reward


async def test_the_price_holds_through_a_failover_to_a_dearer_route(world):
    terms = {"markup": "50%", "points": 100, "limits": {"per_order": "9", "per_day": "9"}}
    await offer(world, route("gps"), hotel("10.20"), price="9", staff=terms)
    quote = (await world.quote(TREAT)).json()
    assert (quote["cost"], quote["total"], quote["points"]) == (gbp("10.00"), gbp("9.00"), 900)

    await world.control["gps"].fault("refuse", "create_order")
    order = await world.place(TREAT, max_total=quote["total"])
    assert (provider_of(order), order["cost"]) == ("giftpro", gbp("10.20"))
    assert (order["total"], order["points"], order["needs_review"]) == (gbp("9.00"), 900, False)
    await assert_balanced(world)


async def test_a_basket_is_its_prices_and_what_the_rest_would_cost_alone(world):
    await offer(world, price="10.01", staff={"markup": "7.5%", "points": "0.55"})
    rest = [treat("giftpro", value=gbp("13.33")), treat("rewardops", quantity=2)]
    alone = (await world.quote(*rest)).json()["items"]
    items = [rest[0], TREAT | {"quantity": 3}, rest[1]]

    for mixed in ((await world.quote(*items)).json(), await world.place(*items)):
        figures = sorted((each["total"]["amount"], each["points"]) for each in mixed["items"])
        # One unit is 5.5055 points, so three are 18 and not 17.
        assert figures == sorted(
            [("30.03", 18), *((i["total"]["amount"], i["points"]) for i in alone)]
        )
        assert (mixed["cost"], mixed["total"]) == (gbp("63.33"), gbp("65.86"))
    await assert_balanced(world)


async def test_each_unit_that_is_refunded_gives_back_its_price_and_points(world):
    await offer(world, route("giftpro"), price="9.01", staff={"points": "0.5"})
    order = await world.place(TREAT | {"quantity": 3})
    assert (order["total"], order["points"]) == (gbp("27.03"), 15)
    await world.control["giftpro"].set_status(placed_as(order), "Void", item=0)
    await world.until(order, net_total=gbp("18.02"), net_points=10)
    await assert_balanced(world)


async def test_the_provider_is_told_the_price_as_the_members_spend(world):
    await offer(world, route("rewardops"), price="12")
    await world.place(TREAT | {"quantity": 2})
    (made,) = await world.control["rewardops"].ledger()
    assert "24.00" in str(made["request"])
    assert await story(world) == [("ordered", "rewardops", "24.00")]


@pytest.mark.parametrize(
    ("settings", "within", "over"),
    [({"price": "10"}, "12.00", "12.01"), ({"price": "20", "max_cost": "11"}, "11.00", "11.01")],
)
async def test_a_route_over_max_cost_is_skipped(world, settings, within, over):
    await offer(world, hotel(over), hotel(within), **settings)
    order = await world.place(TREAT | {"quantity": 2})
    assert tried(order) == [("giftpro", "max_cost_exceeded"), ("giftpro", "chosen")]
    assert order["items"][0]["value"] == gbp(within)

    await offer(world, hotel(over))
    assert faults(await world.quote(TREAT)) == {"items[0].reward": "no_route"}
    assert not (await listed(world))["available"]


async def test_max_cost_without_a_price_leaves_the_total_to_the_route(world):
    await offer(world, hotel("15"), route("gps"), max_cost="11", staff={"markup": "10%"})
    assert (await world.place(TREAT))["total"] == gbp("11.00")


async def test_a_rise_within_max_cost_changes_only_the_cost(world):
    await offer(world, route("gps"), price="10")
    order = await queued(world, TREAT, max_total=gbp("10"))
    await offer(world, price="5")
    await set_price(world, "gps", 12)
    order = await sent(world, order)
    assert (order["cost"], order["total"]) == (gbp("12.00"), gbp("10.00"))
    assert await story(world) == [("ordered", "gps", "10.00")]


async def test_a_rise_over_max_cost_is_not_sent_on_the_first_route_or_a_fallback(world):
    await offer(world, route("gps"), route("rewardops"), price="10")
    order = await queued(world, TREAT)
    await set_price(world, "gps", "12.01")
    await set_price(world, "rewardops", "12.01")
    order = await sent(world, order)
    assert reasons(order) == ["price_changed"]
    assert "max_cost allows 12.00 GBP" in order["fulfilments"][0]["reason"]["message"]
    assert await world.bought() == {}
    await assert_balanced(world)


async def test_a_bill_is_compared_with_the_cost_and_leaves_the_price(world):
    await offer(world, route("gps"), price="20")
    await set_price(world, "gps", 15, refresh=False)
    order = await world.until(await world.place(TREAT), needs_review=True)
    assert (order["total"], order["fulfilments"][0]["provider_cost"]) == (
        gbp("20.00"),
        gbp("15.00"),
    )


async def test_a_ceiling_moves_only_the_rewards_whose_total_can_fall(world):
    other = {"name": "Other", "routes": [hotel("15"), route("gps")]}
    await offer(world, hotel("11"), route("gps"), price="10")
    await world.reconfigure(programmes={"staff": {"rewards": {"other": other}}})
    order = await world.place(TREAT, {"reward": "other"}, max_total=gbp("20"))
    assert [each["provider"] for each in order["fulfilments"]] == ["giftpro", "gps"]


async def test_approval_is_asked_for_the_price(world):
    await require_approval(world, above="10")
    await offer(world, route("gps"), price="11")
    order = await world.place(TREAT, status=202)
    await offer(world, hotel("13"))
    await decide(world, order, "approve")
    order = await world.until(order, lambda order: order["status"] not in ("held", "queued"))
    assert (order["total"], order["cost"]) == (gbp("11.00"), gbp("13.00"))


async def test_a_release_takes_todays_price_and_max_cost_within_max_total(world):
    await offer(world, route("gps"), route("giftpro"), price="10")
    free = await world.place(TREAT, status=202, send_at=ahead(days=1))
    bound = await world.place(TREAT, status=202, send_at=ahead(days=1), max_total=gbp("10"))
    await offer(world, price="11")
    await set_price(world, "gps", "13.21")

    free = await released(world, free)
    assert (free["total"], provider_of(free)) == (gbp("11.00"), "giftpro")
    assert why(await released(world, bound)) == ["max_total_exceeded"]
    await assert_balanced(world)


async def test_a_chosen_value_goes_to_the_routes_that_can_supply_it(world):
    await offer(world, route("gps"), CAFE25, ANY_VALUE, value_range=RANGE)
    card = await world.place(TREAT | {"value": gbp("25")})
    assert tried(card) == [("gps", "other_value"), ("gps", "chosen")]
    assert (card["total"], card["items"][0]["value"]) == (gbp("25.00"), gbp("25.00"))
    odd = await world.place(TREAT | {"value": gbp("17.50")})
    assert (provider_of(odd), odd["total"]) == ("giftpro", gbp("17.50"))

    await world.control["gps"].fault("refuse", "create_order")
    moved = await world.place(TREAT | {"value": gbp("25")})
    assert (provider_of(moved), moved["cost"]) == ("giftpro", gbp("25.00"))


async def test_a_value_is_needed_and_must_be_in_the_range(world):
    await offer(world, ANY_VALUE, value_range=RANGE)
    assert faults(await world.post("orders", basket(TREAT))) == {"items[0].value": "required"}
    for value in (gbp("4.99"), gbp("50.01"), {"amount": "10", "currency": "EUR"}):
        assert faults(await world.quote(TREAT | {"value": value})) == {"items[0].value": "invalid"}


async def test_a_range_is_listed_at_the_least_value_that_a_route_supplies(world):
    await offer(world, CAFE25, route("gps"), value_range=RANGE)
    reward = await listed(world, country="GB")
    assert reward["value_range"] == {"currency": "GBP", "min": gbp("5.00"), "max": gbp("50.00")}
    assert reward["total"] == gbp("10.00")


async def test_a_held_order_keeps_its_value_on_another_route(world):
    await offer(world, CAFE25, value_range=RANGE)
    order = await world.place(TREAT | {"value": gbp("25")}, status=202, send_at=ahead(days=1))
    await offer(world, route("gps"), ANY_VALUE)
    order = await released(world, order)
    assert (provider_of(order), order["cost"]) == ("giftpro", gbp("25.00"))


async def test_a_route_is_only_for_its_countries(world):
    diner = {"provider": "gps", "sku": "DINER|10"}
    await offer(world, route("giftpro", countries=["gb", "IE"]), diner)
    order = await world.place(TREAT, recipient={"country": "US"})
    assert tried(order) == [("giftpro", "other_country"), ("gps", "chosen")]
    assert provider_of(await world.place(TREAT)) == "giftpro"
    assert (await listed(world))["countries"] == ["GB", "IE", "US"]


@pytest.mark.parametrize(
    ("settings", "staff", "message"),
    [
        ({"price": "1.005"}, {}, r"treat\.price: is ambiguous"),
        ({"price": "0"}, {}, r"treat\.price"),
        ({"max_cost": "9"}, {"currency": None, "exchange_rates": None}, "programme's currency"),
        ({"price": "9", "value_range": RANGE}, {}, "cannot go with price"),
        ({"value_range": {"min": "9", "max": "8"}}, {}, "must not be above max"),
    ],
)
async def test_a_mistake_in_these_settings_is_named(world, settings, staff, message):
    with pytest.raises(ConfigError, match=message):
        await offer(world, staff=staff, **settings)
