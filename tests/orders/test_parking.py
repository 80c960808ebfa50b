"""Orders that wait for a blocked connection cost nothing, and lose nothing by waiting."""

import pytest

from gateway.bootstrap import Role
from gateway.ledger import scheduler
from gateway.ledger.records import QueueKind
from tests.admin.helpers import pause
from tests.support.harness import running_gateway
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, open_world, treat

# No trial falls due within a test.
SLOW_TRIALS = {name: {"breaker_reset": 600} for name in PROVIDERS}


@pytest.fixture
async def world(store_settings, monkeypatch):
    monkeypatch.setattr(scheduler, "SWEEP_INTERVAL", 0)
    monkeypatch.setattr(scheduler, "TICK", 0.02)
    async with open_world(store_settings, providers=SLOW_TRIALS) as opened:
        yield opened


async def stored(world, order):
    return await world.gateway.orders.repository.get("staff", order["id"])


async def parked(world, order, **waits_for):
    async def is_parked():
        versioned = await stored(world, order)
        return versioned.record.parts[0].send_state.waits_for == waits_for and versioned

    return await eventually(is_parked)


async def queue(world, connection):
    key = world.gateway.orders.repository.keys.queue("staff", QueueKind.SEND, connection)
    return await world.gateway.store.call("ZRANGE", key, 0, -1, "WITHSCORES")


async def resume(world, connection):
    reply = await world.admin.post(f"/v1/admin/connections/{connection}/resume")
    assert reply.is_success, reply.text


async def block(world, kind):
    breaker = world.gateway.connections["gps"].orders.breaker
    if kind == "paused":
        await pause(world, "gps")
    elif kind == "out_of_funds":
        breaker.out_of_funds(world.gateway.store.now())
    else:
        for _ in range(breaker.settings.breaker_failures):
            breaker.failed()


@pytest.mark.parametrize("kind", ["paused", "out_of_funds", "breaker_open"])
async def test_a_blocked_order_is_left_alone_until_its_block_ends(world, monkeypatch, kind):
    await block(world, kind)
    order = await world.place(treat("gps"), status=202)
    before = await parked(world, order, gps=kind), await queue(world, "gps")

    # Five minutes on, any retry or lease would have fallen due.
    store, queues, leased = world.gateway.store, world.gateway._scheduler._queues, []
    lease, key = queues.lease, world.gateway.orders.repository.keys.queue("staff", "send", "gps")

    async def noted(wanted, **options):
        found = await lease(wanted, **options)
        leased.extend([found[key]] if key in found else [])
        return found

    monkeypatch.setattr(queues, "lease", noted)
    monkeypatch.setattr(store._clock, "_latest", store.now() + 300)
    await eventually(lambda: len(leased) >= 5)
    assert not any(leased)
    assert (await stored(world, order), await queue(world, "gps")) == before
    assert (await world.read(order))["fulfilments"][0]["reason"]["code"] == kind

    await resume(world, "gps")
    await world.until(order, lambda order: order["status"] != "queued")
    await eventually(world.bought)
    assert await world.bought() == {"gps": 1}


async def test_a_parked_order_shows_the_block_that_stops_it_now(world):
    await block(world, "out_of_funds")
    order = await world.place(treat("gps"), status=202)
    await parked(world, order, gps="out_of_funds")
    await pause(world, "gps")
    await parked(world, order, gps="paused")
    assert (await world.read(order))["fulfilments"][0]["reason"]["code"] == "paused"


async def test_a_parked_order_goes_by_whichever_route_opens_first(world):
    await pause(world, *PROVIDERS)
    order = await world.place({"reward": "treat"}, status=202)
    await parked(world, order, **dict.fromkeys(PROVIDERS, "paused"))
    await resume(world, "giftpro")
    await world.until(order, status="fulfilled")
    assert await world.bought() == {"giftpro": 1}
    assert [await queue(world, name) for name in PROVIDERS] == [[], [], []]


async def test_a_parked_order_fails_at_its_deadline(world, monkeypatch):
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    deadline = (await parked(world, order, gps="paused")).record.parts[0].send_state.expires_at
    monkeypatch.setattr(world.gateway.store._clock, "_latest", deadline + 0.01)
    failed = await world.until(order, status="failed")
    assert failed["fulfilments"][0]["reason"]["code"] == "queue_deadline"
    assert await queue(world, "gps") == []


async def test_a_parked_order_can_be_cancelled(world):
    await pause(world, *PROVIDERS)
    order = await world.place({"reward": "treat"}, status=202)
    await parked(world, order, **dict.fromkeys(PROVIDERS, "paused"))
    assert (await world.post(f"orders/{order['id']}/cancel", {})).is_success
    await world.until(order, status="cancelled")
    assert [await queue(world, name) for name in PROVIDERS] == [[], [], []]


async def test_a_gateway_that_never_saw_the_block_sends_what_was_parked(world, store_settings):
    await pause(world, "gps")
    await parked(world, await world.place(treat("gps"), status=202), gps="paused")
    await world.gateway._loops.drain()
    await resume(world, "gps")
    async with running_gateway(world.tables, store_settings, role=Role.WORKER):
        assert await eventually(world.bought) == {"gps": 1}
