import asyncio

import pytest

from gateway.bootstrap import Role
from tests.admin.helpers import finished, listed, pause, sweep_everything
from tests.support.harness import running_gateway
from tests.support.waiting import eventually
from tests.support.world import STAFF, basket, open_world, treat


async def test_a_removed_orders_key_never_buys_again(world):
    order = await finished(world, key="award-1")
    await asyncio.gather(sweep_everything(world), sweep_everything(world))

    assert (await world.api.get(f"{STAFF}/orders/{order['id']}")).status_code == 404
    retry = await world.post("orders", basket(treat("giftpro")), key="award-1")
    assert (retry.status_code, retry.json()["code"]) == (410, "record_expired")
    assert await world.bought() == {"giftpro": 1}
    repository = world.gateway.orders.repository
    assert await repository.store.call("ZCARD", repository.keys.index("staff")) == 0


async def test_only_finished_orders_go(world):
    await finished(world)
    placed = await world.place(treat("gps"))
    await world.control["gps"].fault("error_before", "create_order", times=2)
    unconfirmed = await world.place(treat("gps"), status=202)
    still_sought = await world.place(treat("gps"), status=202)
    assert (await world.decide(still_sought["fulfilments"][0]["id"], "fail")).is_success
    being_cancelled = await finished(world)
    await pause(world, "giftpro")
    assert (await world.post(f"orders/{being_cancelled['id']}/cancel", {})).status_code == 202
    queued = await world.place(treat("giftpro"), status=202)

    await sweep_everything(world)
    kept = (placed, unconfirmed, still_sought, being_cancelled, queued)
    assert {order["id"] for order in await listed(world.api)} == {order["id"] for order in kept}


async def test_a_removed_operations_key_is_not_carried_out_again(world):
    (code, *_) = await world.codes(await finished(world))
    body = {"code": code["value"], "amount": {"amount": "1.00", "currency": "GBP"}}
    operation = (await world.post("codes/redeem", body, key="spend-1")).json()
    assert operation["status"] == "succeeded"
    await sweep_everything(world)
    assert (await world.api.get(f"{STAFF}/operations/{operation['id']}")).status_code == 404
    assert (await world.post("codes/redeem", body, key="spend-1")).status_code == 410


@pytest.mark.parametrize(("answer", "state"), [(503, "failing"), (410, "disabled")])
async def test_events_stay_until_their_endpoint_has_them(world, answer, state):
    world.receiver.answer(answer)
    order = await finished(world)

    async def in_that_state():
        return (await world.gateway.webhooks.endpoint("staff", "hr")).state == state

    await eventually(in_that_state)
    await sweep_everything(world)
    events = await listed(world.api, "events")
    assert [e["data"]["id"] for e in events if e["type"] == "order.created"] == [order["id"]]


async def test_the_background_sweep_keeps_to_the_configured_days(store_settings):
    async with open_world(store_settings, webhooks=None) as world:
        old, recent = await finished(world), await finished(world)
        repository = world.gateway.orders.repository
        for order, days in ((old, 31), (recent, 29)):

            def age(record, now, days=days):
                record.updated_at = now - days * 86400

            await repository.change(await repository.get("staff", order["id"]), age)

        async def swept():
            return [order["id"] for order in await listed(world.api)] == [recent["id"]]

        tables = world.tables | {"retention": {"days": 30}}
        async with running_gateway(tables, store_settings, role=Role.WORKER):
            await eventually(swept)
        assert await listed(world.api, "events")
        await sweep_everything(world)
        assert await listed(world.api, "events") == []
