"""What one restore learns of purchases that hide our reference outlasts the next."""

import pytest

from tests.support.world import placed_as, treat

pytestmark = pytest.mark.slow


async def test_a_second_restore_still_knows_the_lookalikes_of_the_first(site):
    giftpro = site.world.control["giftpro"]
    await site.back_up()
    await giftpro.fault("hide_reference", "create_order")
    order = await site.world.place(treat("giftpro"), key="k")
    await site.restore()
    await site.resume()
    await site.back_up()
    await giftpro.forget(placed_as(order))  # as when the next listing does not go back so far
    world = await site.restore()
    await site.resume()

    assert (await world.place(treat("giftpro"), key="k", status=202))["status"] == "unconfirmed"
    assert await world.bought() == {}
    assert await world.gateway.store.call("TTL", world.gateway.orders.lookalikes.key) > 0
