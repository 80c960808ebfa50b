"""A store that is running out of memory, and one whose write log is not yet usable."""

import pytest

from gateway.store import StoreRefused, open_store
from tests.admin.helpers import finished, listed, sweep_everything
from tests.support.scrapes import scrape
from tests.support.stores import Server, wait_until
from tests.support.waiting import eventually
from tests.support.world import open_world


@pytest.fixture
def server(tmp_path, store_binary):
    with Server(tmp_path, binary=store_binary) as running:
        yield running


@pytest.mark.slow
async def test_retention_runs_in_a_full_store(server):
    async with open_world(server.settings()) as world:
        await finished(world)
        server.call("CONFIG", "SET", "maxmemory", 1)
        await sweep_everything(world)
        assert await listed(world.api) == []


@pytest.mark.slow
async def test_memory_shows_before_the_store_is_full(server):
    server.call("CONFIG", "SET", "maxmemory", 50_000_000)
    async with open_world(server.settings()) as world:
        shown = await scrape(world.running)
    assert shown.values("store_memory_limit_bytes") == [50_000_000]
    assert 0 < shown.values("store_memory_used_bytes")[0] < 50_000_000


def slow_down_rewrites(server):
    server.call("SET", "any", "key")
    server.call("CONFIG", "SET", "rdb-key-save-delay", 5_000_000)


async def test_a_log_that_was_only_just_turned_on_is_not_safe(server):
    settings = server.settings()
    async with open_store(settings) as store:
        slow_down_rewrites(server)
        server.call("CONFIG", "SET", "appendonly", "no")
        server.call("CONFIG", "SET", "appendonly", "yes")
        with pytest.raises(StoreRefused, match="first write log"):
            async with open_store(settings):
                pass
        await eventually(lambda: "first write log" in str(store.write_fault()))

        server.call("CONFIG", "SET", "rdb-key-save-delay", 0, "appendonly", "no")
        server.call("CONFIG", "SET", "appendonly", "yes")
        await eventually(lambda: not store.write_fault())


async def test_an_ordinary_rewrite_of_the_log_is_safe(server):
    server.call("SET", "earlier", "key")
    server.call("BGREWRITEAOF")
    wait_until(lambda: "aof_rewrite_in_progress:0" in server.call("INFO", "persistence"))
    slow_down_rewrites(server)
    server.call("BGREWRITEAOF")
    try:
        async with open_store(server.settings()) as store:
            assert store.warnings == []
    finally:
        server.call("CONFIG", "SET", "appendonly", "no")  # which ends the child that rewrites
