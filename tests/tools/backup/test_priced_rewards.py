"""A reward with a `price` or a `max_cost`, bought after the backup."""

import pytest

from tests.admin.helpers import pause
from tests.finance.books import assert_balanced
from tests.support.prices import set_price
from tests.support.world import gbp, placed_as, route, treat
from tests.tools.backup.test_recovered_orders import set_programme

pytestmark = pytest.mark.slow


async def test_a_reward_bought_above_todays_max_cost_does_not_stop_the_rest_of_its_order(site):
    await site.back_up()
    await pause(site.world, "rewardops")
    items = [{"reward": "treat"}, treat("rewardops")]
    order = await site.world.place(*items, key="k", status=202)
    await site.world.until(order, placed_as)
    cheaper = {"routes": [route("giftpro", value=gbp("5"))], "price": "6"}
    set_programme(site, rewards={"treat": cheaper})
    world = await site.restore()
    await site.resume()
    await world.place(*items, key="k", status=200)

    await set_price(world, "rewardops", "9.00")
    await world.decide(order["fulfilments"][1]["id"], "resend")
    order = await world.until(order, lambda it: placed_as(it, 1))
    assert (order["cost"], order["total"]) == (gbp("19.00"), gbp("15.00"))
    await assert_balanced(world)
