"""A snapshot of the data folder is put back, or the gateway is merely restarted."""

import asyncio
from datetime import UTC, datetime

import pytest

from gateway.bootstrap import Role
from gateway.cli.check import listing_warnings
from gateway.cli.store import mark_old
from gateway.connections.gaps import GapState
from gateway.ledger.send_state import Phase
from gateway.tools.backup.restore import check_again
from schemas.features import Feature
from schemas.lifecycle import Status
from tests.admin.helpers import finished, pause, sweep_everything
from tests.support.ageing import rewrite
from tests.support.harness import running_gateway
from tests.support.holds import ahead, cancel, fall_due, why, work_on
from tests.support.scrapes import scrape
from tests.support.stores import SentinelSet
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, World, basket, open_world, placed_as, treat
from tests.tools.backup.site import sent

pytestmark = pytest.mark.slow


async def queued_in_snapshot_and_sent(machine, *items):
    """Orders that the snapshot has as queued, with nothing paused, and that were bought since."""
    world = machine.world
    await pause(world, *PROVIDERS)
    orders = [await world.place(each, status=202) for each in items]
    world = await machine.restart(Role.API)  # which sends nothing from the queues
    for name in PROVIDERS:
        await world.gateway.connections.resume(name)
    machine.take_snapshot()
    world = await machine.add_gateway()
    return [await world.until(order, sent) for order in orders]


async def test_a_snapshot_that_is_put_back_buys_nothing_again(machine):
    for table in machine.tables["providers"].values():
        table["poll_interval"] = 3600
    orders = await queued_in_snapshot_and_sent(machine, *map(treat, PROVIDERS))
    await machine.put_back()
    world = await machine.start()

    for order in orders:
        await world.until(order, lambda order: order["status"] != "queued")
    assert await world.bought() == dict.fromkeys(PROVIDERS, 1)
    assert await machine.is_found_old()
    for name in PROVIDERS:
        assert "old copy" in world.gateway.connections.pause_of(name).reason
    assert await world.gateway.webhooks.pause.read()

    assert (await check_again(machine.config, trust=PROVIDERS)).problems == []
    new = await world.place(treat("gps"), status=202)
    assert (await world.admin.post("/v1/admin/connections/gps/resume")).status_code == 200
    await world.until(new, sent)
    await machine.restart()
    await eventually(lambda: not machine.world.gateway.connections.gaps.is_open)
    assert machine.world.gateway.connections.pause_of("gps") is None


async def bought_since_snapshot(machine, **order):
    """One order that a snapshot, taken under the running gateway, does not have at all."""
    machine.take_snapshot()
    return await machine.world.place(treat("gps"), **order)


async def break_listing(world, *names):
    for name in names:
        await world.control[name].fault("error_before", "list_orders", probability=1)


async def test_an_old_store_says_so(machine):
    await queued_in_snapshot_and_sent(machine, treat("giftpro"))
    await machine.put_back()
    world = await machine.start(Role.API)
    assert await machine.is_found_old()
    assert (await scrape(world.running)).values("store_old") == [1]
    await check_again(machine.config, trust=PROVIDERS)
    for name in PROVIDERS:
        await world.admin.post(f"/v1/admin/connections/{name}/resume")
    assert (await scrape(world.running)).values("store_old") == [0]


async def test_a_scheduled_order_that_was_released_since_is_linked(machine):
    order = await machine.world.place(treat("giftpro"), send_at=ahead(hours=1), status=202)
    world = await machine.restart(Role.API)
    await fall_due(world, order)
    machine.take_snapshot()
    order = await (await machine.add_gateway()).until(order, sent)
    await machine.put_back()
    world = await machine.start()

    assert await machine.is_found_old()
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert await world.bought() == {"giftpro": 1}


async def test_a_claim_at_one_provider_does_not_explain_a_purchase_at_another(machine):
    """The snapshot has a call to GPS in flight. It was refused, and the reward failed over."""
    world = await machine.restart(Role.API)
    await pause(world, *PROVIDERS)
    order = await world.place({"reward": "treat"}, status=202)
    for name in PROVIDERS:
        await world.gateway.connections.resume(name)
    machine.take_snapshot()
    await pause(world, "gps")
    bought = await (await machine.add_gateway()).until(order, sent)
    await machine.put_back()
    world = await machine.start(role=None)

    def claim(record, now):
        part = record.parts[0]
        part.send_state.claim("t", sequence=part.send_state.sequence, now=now, timeout=1)
        part.sent_to_account = world.gateway.connections["gps"].account

    await rewrite(world, order, claim)
    world = await machine.restart()
    assert await machine.is_found_old()
    assert placed_as(await world.until(order, sent)) == placed_as(bought)
    assert await world.bought() == {"rewardops": 1}


async def test_a_gateway_that_stops_before_the_listing_does_not_lose_the_gap(machine):
    await queued_in_snapshot_and_sent(machine, treat("giftpro"))
    await machine.put_back()
    await break_listing(machine.world, "giftpro")
    gaps = (await machine.start()).gateway.connections.gaps
    since = gaps.state.unlisted["giftpro"]
    world = await machine.restart()
    assert world.gateway.connections.gaps.state.unlisted["giftpro"] == since

    await world.control["giftpro"].clear_faults()
    assert await machine.is_found_old()
    assert await world.bought() == {"giftpro": 1}


async def test_the_retry_of_an_order_that_the_snapshot_lacks_buys_nothing(machine):
    order = await bought_since_snapshot(machine, key="k")
    await machine.put_back()
    world = await machine.start()
    assert not await machine.is_found_old()  # so far, it could be another store's
    assert (await scrape(world.running)).values("store_unexplained_orders") == [1]

    again = (await world.post("orders", basket(treat("gps")), key="k")).json()
    await eventually(lambda: world.gateway.connections.gaps.state.found_old_at)
    assert placed_as(await world.until(again, sent)) == placed_as(order)
    assert world.gateway.connections.gaps.state.unexplained == 0
    assert await world.bought() == {"gps": 1}


async def test_an_operator_can_say_that_the_store_is_old(machine):
    taken_at = datetime.now(UTC)
    order = await bought_since_snapshot(machine)
    await machine.put_back()
    world = await machine.start()
    await mark_old(machine.store, taken_at)
    await eventually(lambda: world.gateway.connections.gaps.state.found_old_at)
    assert placed_as(await world.until(order, sent)) == placed_as(order)


async def test_another_store_on_the_account_is_no_sign(machine, store_settings):
    async with running_gateway(machine.tables, store_settings) as running:
        await running.ready()
        other = World(running, machine.sandbox, machine.receiver, machine.tables)
        await machine.stop()
        await other.place(treat("gps"), key="k")
    world = await machine.start()
    assert not await machine.is_found_old()
    assert sent(await world.place(treat("gps"), key="k"))

    body = {"programme": "staff", "connection": "gps", "since": ahead(days=-1)}
    assert (await world.admin.post("/v1/admin/import", json=body)).json()["imported"] == 1
    await machine.restart()
    assert not await machine.is_found_old()


async def test_an_ordinary_failover_is_no_sign(tmp_path, store_binary):
    with SentinelSet(tmp_path, binary=store_binary) as servers:
        async with open_world(servers.settings()) as world:
            await world.place(treat("gps"))
            await asyncio.to_thread(servers.fail_over)
            gaps = world.gateway.connections.gaps
            await eventually(lambda: gaps.state.ended and not gaps.is_open, timeout=60)
            await eventually(world.gateway.store.healthy, timeout=60)
            await gaps.refresh()
            assert (gaps.state.old_since, gaps.state.found_old_at) == (0, 0)


async def test_what_the_store_accounts_for_is_no_sign(machine):
    """Removed by retention, failed over, of unknown outcome, and claimed as the gateway died."""
    world = machine.world
    await finished(world)
    await sweep_everything(world)
    await pause(world, "gps")
    await world.place({"reward": "treat"})
    await world.control["giftpro"].fault("error_after", "create_order")
    world = await machine.restart(role=None)
    await world.place(treat("giftpro"), status=202)
    in_flight = await world.place(treat("giftpro"))

    def forget_the_reply(record, now):
        part = record.parts[0]
        part.provider_order_id, part.watch_at, part.items[0].status = None, None, Status.QUEUED
        part.send_state.phase, part.send_state.due_at = Phase.CLAIMED, now + 1

    await rewrite(world, in_flight, forget_the_reply)
    world = await machine.restart()
    assert not await machine.is_found_old()
    await world.until(in_flight, sent)
    assert await world.bought() == {"rewardops": 1, "giftpro": 3}


async def test_a_provider_that_is_down_holds_up_only_what_could_have_gone_to_it(machine):
    machine.tables["providers"]["giftpro"] |= {"queue_deadline": 3600, "breaker_failures": 1000}
    world = await machine.restart(Role.API)
    await pause(world, *PROVIDERS)
    elsewhere, there, fallback = [
        await world.place(each, status=202)
        for each in (treat("gps"), treat("giftpro"), {"reward": "treat"})
    ]
    held = await world.place({"reward": "treat"}, send_at=ahead(hours=1), status=202)
    await fall_due(world, held)
    for name in PROVIDERS:
        await world.gateway.connections.resume(name)
    await break_listing(world, "giftpro")
    world = await machine.restart()

    await world.until(elsewhere, sent)
    assert sent(await world.place(treat("giftpro")))
    for order in (there, fallback):
        await world.until(order, lambda order: why(order) == ["awaiting_listing"])
    assert (await work_on(world, held))["status"] == "held"
    record = (await world.gateway.orders.repository.get("staff", there["id"])).record
    state = record.parts[0].send_state
    assert not state.has_expired(world.gateway.store.now() + 7200)

    await world.control["giftpro"].clear_faults()
    for order in (there, fallback, held):
        assert why(await world.until(order, sent)) == [None]
    assert not await machine.is_found_old()


async def test_the_wait_for_a_listing_outlasts_the_queue_deadline(machine):
    world = await machine.restart(Role.API)
    await pause(world, "gps")
    order = await world.place(treat("gps"), status=202)
    await world.gateway.connections.resume("gps")
    await break_listing(world, "gps")
    world = await machine.restart(Role.API)
    gaps, orders = world.gateway.connections.gaps, world.gateway.orders
    deadline = gaps.state.ended + 1
    await rewrite(
        world, order, lambda it, _: setattr(it.parts[0].send_state, "expires_at", deadline)
    )

    async def try_to_send():
        await orders.sender.send_due("staff", None, [order["fulfilments"][0]["id"]])
        return await world.read(order)

    await eventually(lambda: world.gateway.store.now() > deadline)
    assert why(await try_to_send()) == ["awaiting_listing"]
    await world.control["gps"].clear_faults()
    assert not await machine.is_found_old()
    assert (await try_to_send())["status"] != "failed"


async def test_a_provider_that_cannot_list_is_not_waited_for(machine, monkeypatch):
    adapter = type(machine.world.gateway.connections["giftpro"].adapter)
    monkeypatch.setattr(adapter, "features", adapter.features - {Feature.IMPORT_ORDERS})
    await break_listing(machine.world, "giftpro")
    await machine.restart()
    assert not await machine.is_found_old()
    assert [each.subject for each in listing_warnings(machine.config)] == ["providers.giftpro"]


async def test_a_first_start_and_a_gateway_that_joins_list_nothing(machine):
    for world in (machine.world, await machine.add_gateway(Role.WORKER)):
        assert world.gateway.connections.gaps.state == GapState()


async def test_a_running_gateway_notices_its_store_going_back(machine):
    world = machine.world
    order = await world.place(treat("gps"), send_at=ahead(hours=1), status=202)
    machine.take_snapshot()
    await cancel(world, order)  # of which no provider knows
    machine.restart_server(data="snapshot")
    assert await machine.is_found_old()
    assert (await world.read(order))["needs_review"]


async def test_a_store_that_restarts_with_all_its_data_is_not_old(machine):
    await machine.world.place(treat("gps"))
    machine.restart_server(data="same")
    assert not await machine.is_found_old()
    assert sent(await machine.world.place(treat("gps")))


async def test_a_store_that_comes_back_empty_is_not_used(machine):
    world = machine.world
    await world.place(treat("gps"), key="k")
    machine.restart_server(data="none")
    await eventually(lambda: world.gateway.store.lost)
    reply = await world.post("orders", basket(treat("gps")), key="k")
    assert (reply.json()["code"], await world.bought()) == ("store_lost", {"gps": 1})
