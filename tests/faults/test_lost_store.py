"""A store that comes back empty, or as another store, under a gateway that is running."""

import asyncio
import os
import shutil
import signal

import pytest
from msgspec.structs import replace

from gateway.store import StoreRefused, open_store
from tests.support.harness import running_gateway
from tests.support.processes import GatewayProcess, store_table
from tests.support.scrapes import scrape
from tests.support.stores import Cluster, SentinelSet, Server, wait_until
from tests.support.waiting import eventually
from tests.support.world import World, basket, open_world, treat


async def assert_refused(world, key=None):
    reply = await world.post("orders", basket(treat("gps")), key=key)
    assert (reply.status_code, reply.json().get("code")) == (503, "store_lost")


@pytest.fixture
def unmonitored(monkeypatch):
    """So that only the commit itself, or a new connection, can notice."""
    monkeypatch.setattr("gateway.store.client._REFRESH_INTERVAL", 3600)


@pytest.mark.usefixtures("unmonitored")
@pytest.mark.parametrize("kind", [Server, SentinelSet, Cluster])
async def test_the_very_next_order_after_a_flush_is_refused(kind, tmp_path, store_binary):
    with kind(tmp_path, binary=store_binary) as deployment:
        async with open_world(deployment.settings()) as world:
            await world.place(treat("gps"), key="bought")
            if kind is Cluster:
                deployment.owner("{staff}").call("FLUSHALL")
            else:
                (deployment if kind is Server else deployment.primary()).call("FLUSHALL")
            await assert_refused(world, "bought")
            assert await world.bought() == {"gps": 1}
            assert (await scrape(world.running)).values("store_up") == [0]


async def test_one_key_buys_once_between_the_old_gateway_and_a_new_one(tmp_path, store_binary):
    with Server(tmp_path, binary=store_binary) as server:
        settings = server.settings()
        async with open_world(settings) as old:
            server.call("FLUSHALL")
            async with running_gateway(old.tables, settings) as running:
                await running.ready()
                new = World(running, old.sandbox, old.receiver, old.tables)
                await new.place(treat("gps"), key="new")
                await assert_refused(old, "new")
            assert await old.bought() == {"gps": 1}


async def test_nothing_is_written_to_an_empty_server_and_all_resumes_with_the_data(
    tmp_path, store_binary
):
    with Server(tmp_path / "store", binary=store_binary) as server:
        log, kept = server.directory / "appendonlydir", tmp_path / "kept"
        async with open_world(server.settings()) as world:
            order = await world.place(treat("gps"), key="bought")
            server.kill()
            log.rename(kept)
            await asyncio.to_thread(server.start)
            await eventually(lambda: world.gateway.store.lost)
            await assert_refused(world, "bought")
            assert server.call("DBSIZE") == 0

            server.kill()
            shutil.rmtree(log)
            kept.rename(log)
            await asyncio.to_thread(server.start)
            await eventually(world.gateway.store.healthy)
            await eventually(lambda: not world.gateway.store.lost)
            assert (await world.place(treat("gps"), key="bought", status=200))["id"] == order["id"]


async def test_a_cluster_that_loses_any_one_shard_is_noticed_and_refused(tmp_path, store_binary):
    with Cluster(tmp_path, binary=store_binary) as cluster:
        for server in cluster.servers:
            settings = cluster.settings()
            async with open_store(settings) as store:
                server.call("FLUSHALL")
                await eventually(lambda store=store: store.lost)
            with pytest.raises(StoreRefused, match="Part of the cluster"):
                async with open_store(settings):
                    pass


async def test_a_pinned_gateway_starts_on_no_other_store(store_server):
    settings = store_server.settings()
    async with open_store(settings) as store:
        pinned = replace(settings, id=store.identity.id)
    async with open_store(pinned):
        pass
    other = store_server.settings()
    for complaint in ("is empty", "has the id"):
        with pytest.raises(StoreRefused, match=complaint):
            async with open_store(replace(other, id=pinned.id)):
                pass
        async with open_store(other):
            pass


def test_a_replacement_worker_does_not_settle_for_an_empty_store(tmp_path, store_binary):
    with Server(tmp_path / "store", binary=store_binary) as server:
        tables = {"store": store_table(server.settings()), "server": {"workers": 1}}
        with GatewayProcess(tmp_path, tables) as gateway:
            server.call("FLUSHALL")
            wait_until(lambda: gateway.events("store_lost"))
            os.kill(gateway.events("worker_started")[0]["worker"], signal.SIGKILL)
            refusals = wait_until(lambda: gateway.events("worker_did_not_start"))
            assert "is empty" in refusals[0]["detail"]
