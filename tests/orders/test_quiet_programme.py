"""A programme with so few orders that a trial has fallen due before each of them."""

import pytest

from tests.orders.quoting.test_routing import DEAR, TREAT, provider_of, routed
from tests.orders.test_outages import break_creates, empty_account, health_of, order_of
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, basket, gbp, route, treat

pytestmark = pytest.mark.slow

AT_ONCE = 0.01


async def trial_due(world, name):
    await eventually(lambda: world.gateway.connections.is_healthy(name))


async def providers_of(world, count, *, failing):
    """Where each of that many orders goes, which is also where its quote said that it would."""
    providers = []
    for _ in range(count):
        await trial_due(world, failing)
        quote = await world.post("quotes", basket(TREAT))
        providers.append(provider_of(await order_of(world, TREAT)))
        assert quote.json()["items"][0]["provider"] == providers[-1]
    return providers


async def test_no_order_with_a_healthy_route_tests_an_empty_account(world):
    await empty_account(world, "in_reply", reset=AT_ONCE)
    await order_of(world, TREAT)
    assert await providers_of(world, 8, failing="rewardops") == ["giftpro"] * 8


async def test_one_order_in_four_tests_an_outage_and_then_fewer(world):
    await break_creates(world, reset=AT_ONCE)
    providers = await providers_of(world, 20, failing="gps")
    assert [number for number, name in enumerate(providers, 1) if name == "gps"] == [4, 12]


async def test_a_provider_that_has_recovered_gets_its_orders_back(world):
    await break_creates(world, reset=AT_ONCE)
    await world.control["gps"].clear_faults()
    assert await providers_of(world, 6, failing="gps") == ["rewardops"] * 3 + ["gps"] * 3


async def test_a_resume_makes_the_next_order_a_trial(world):
    await break_creates(world, reset=600)
    await world.control["gps"].clear_faults()
    await world.admin.post("/v1/admin/connections/gps/resume")
    assert await providers_of(world, 2, failing="gps") == ["gps"] * 2


async def test_a_failover_does_not_test_an_empty_account_either(world):
    await world.reconfigure(providers={"rewardops": {"breaker_reset": AT_ONCE}})
    for name in PROVIDERS:
        await world.admin.post(f"/v1/admin/connections/{name}/pause", json={"reason": "Upkeep"})
    order, store = await world.place(TREAT, status=202), world.gateway.store
    breaker = world.gateway.connections["rewardops"].orders.breaker
    breaker.out_of_funds(store.now())
    await eventually(lambda: not breaker.wait)
    # Not by a resume, which would vouch for the funds too.
    await store.write("HDEL", store.key("paused"), "rewardops", "giftpro")
    await world.until(order, lambda order: order["status"] != "queued")
    assert await world.bought() == {"giftpro": 1}


@pytest.mark.parametrize(
    ("item", "ask"), [(treat("rewardops"), {}), (TREAT, {"max_total": gbp("20")})]
)
async def test_an_order_with_no_other_route_that_fits_is_still_a_trial(world, item, ask):
    await empty_account(world, "as_refusal", reset=AT_ONCE)
    await routed(world, route("rewardops"), DEAR)
    assert provider_of(await world.place(TREAT)) == "giftpro"
    await world.control["rewardops"].refill_account()
    await trial_due(world, "rewardops")
    assert provider_of(await world.place(item, **ask)) == "rewardops"
    assert not (await health_of(world, "rewardops"))["out_of_funds_since"]
