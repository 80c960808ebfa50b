"""A queued order takes a correction, and is sent with the new details."""

import json

from tests.admin.helpers import pause
from tests.support.world import STAFF, placed_as, treat

MOVED = "moved@example.com"


async def correct(world, order):
    change = {"recipient": {"email": MOVED}}
    return await world.api.patch(f"{STAFF}/orders/{order['id']}", json=change)


async def test_a_call_prepared_before_the_correction_is_not_sent(world, monkeypatch):
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    adapter, replies = world.gateway.connections["gps"].adapter, []
    prepare = adapter.prepare_order

    async def corrected_meanwhile(placement):
        write = await prepare(placement)
        if not replies:
            replies.append(await correct(world, order))
        return write

    monkeypatch.setattr(adapter, "prepare_order", corrected_meanwhile)
    await world.gateway.connections.resume("gps")
    await world.until(order, placed_as)
    assert (replies[0].status_code, replies[0].json()["status"]) == (200, "queued")
    (bought,) = await world.control["gps"].ledger()
    assert MOVED in json.dumps(bought)


async def test_an_order_that_may_have_arrived_is_not_corrected(world):
    await world.control["giftpro"].fault("drop_before", "create_order")
    order = await world.place(treat("giftpro"), status=202)
    await world.until(order, status="unconfirmed")
    reply = await correct(world, order)
    assert (reply.status_code, reply.json()["code"]) == (409, "order_not_placed")
