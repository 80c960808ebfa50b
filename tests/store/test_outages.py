import asyncio
import contextlib
import time

import pytest

from gateway.store import Script, StoreFull, StoreUnavailable, open_store
from tests.support.stores import HOST, free_port
from tests.support.waiting import eventually

COUNT = Script("return redis.call('INCR', KEYS[1])")
FLAGGED_COUNT = Script("#!lua\nreturn redis.call('INCR', KEYS[1])")


def fails_without_waiting(call):
    with pytest.raises(StoreUnavailable):
        call.send(None)


async def test_calls_fail_while_the_store_is_dead_and_resume_by_themselves(start):
    server = start()
    async with open_store(server.settings()) as store:
        assert await store.run(COUNT, ["n"], []) == 1
        server.kill()
        for _ in range(2):
            with pytest.raises(StoreUnavailable):
                await store.run(COUNT, ["n"], [])
        fails_without_waiting(store.call("GET", "n"))
        assert not await store.healthy()
        server.start()
        await eventually(store.healthy)
        assert await store.run(COUNT, ["n"], []) == 2


async def test_a_write_to_a_frozen_store_times_out_and_is_never_sent_again(start):
    server = start()
    async with open_store(server.settings(timeout=0.5)) as store:
        await store.run(COUNT, ["n"], [])
        with server.frozen():
            with pytest.raises(StoreUnavailable, match="in time"):
                await store.run(COUNT, ["n"], [])
            fails_without_waiting(store.run(COUNT, ["n"], []))
        await eventually(store.healthy)
        assert await store.call("GET", "n") == b"2"  # "unavailable" does not mean "not applied"


async def test_a_write_whose_connection_drops_before_the_reply_is_never_sent_again(start):
    server = start()
    async with open_store(server.settings()) as store:
        # QUIT ends the connection, and the reply to the last command never comes.
        calls = store.call("INCR", "n"), store.call("QUIT"), store.call("PING")
        *_, unanswered = await asyncio.gather(*calls, return_exceptions=True)
        assert isinstance(unanswered, StoreUnavailable)
        assert await store.call("GET", "n") == b"1"


async def test_callers_cancelled_in_flight_leave_the_others_their_own_replies(start):
    server = start()
    async with open_store(server.settings(timeout=30)) as store:
        with server.frozen():
            tasks = []
            for n in range(10):
                tasks.append(asyncio.create_task(store.call("ECHO", n)))
                await asyncio.sleep(0)
            for task in tasks[::2]:
                task.cancel()
        assert await asyncio.gather(*tasks[1::2]) == [b"1", b"3", b"5", b"7", b"9"]


async def test_closing_the_store_fails_the_calls_in_flight(start):
    server = start()
    with contextlib.ExitStack() as stack:
        async with open_store(server.settings(timeout=30)) as store:
            stack.enter_context(server.frozen())
            call = asyncio.create_task(store.call("PING"))
            await asyncio.sleep(0)
        with pytest.raises(StoreUnavailable, match="closed"):
            await call


async def test_a_stall_in_this_process_is_not_blamed_on_the_store(start):
    server = start()
    async with open_store(server.settings(timeout=0.5)) as store:
        with server.frozen():
            call = asyncio.create_task(store.call("INCR", "n"))
            await asyncio.sleep(0.01)
            time.sleep(0.7)  # noqa: ASYNC251 - the stall under test
            await asyncio.sleep(0.01)
        assert await call == 1


@pytest.mark.parametrize("script", [COUNT, FLAGGED_COUNT], ids=["plain", "flagged"])
async def test_a_full_store_refuses_writes_and_still_opens_and_reads(start, script):
    server = start()
    server.call("SET", "n", 1)
    server.call("CONFIG", "SET", "maxmemory", 1)
    async with open_store(server.settings()) as store:
        with pytest.raises(StoreFull):
            await store.run(script, ["n"], [])
        with pytest.raises(StoreFull):
            await store.call("INCR", "n")
        assert await store.call("GET", "n") == b"1"
        server.call("CONFIG", "SET", "maxmemory", 0)
        assert await store.run(script, ["n"], []) == 2


async def test_a_store_that_cannot_write_to_disk_is_full(start):
    server = start(config={"save": "3600 1"})
    settings = server.settings()
    async with open_store(settings):
        (server.directory / "dump.rdb").mkdir()
        server.call("BGSAVE")
        await eventually(lambda: "rdb_last_bgsave_status:err" in server.call("INFO"))
    async with open_store(settings) as store:
        for script in (COUNT, FLAGGED_COUNT):
            with pytest.raises(StoreFull):
                await store.run(script, ["n"], [])


@pytest.mark.parametrize("script", [COUNT, FLAGGED_COUNT], ids=["plain", "flagged"])
async def test_a_demoted_primary_is_unavailable_until_promoted_again(start, script):
    server = start()
    async with open_store(server.settings()) as store:
        server.call("REPLICAOF", HOST, free_port())
        with pytest.raises(StoreUnavailable):
            await store.run(script, ["n"], [])
        assert not await store.healthy()
        server.call("REPLICAOF", "NO", "ONE")
        await eventually(store.healthy)
        assert await store.run(script, ["n"], []) == 1


async def test_a_closed_store_is_unavailable(store_settings):
    async with open_store(store_settings) as store:
        pass
    fails_without_waiting(store.call("PING"))


@pytest.mark.parametrize("restart", [False, True], ids=["set live", "restarted"])
async def test_a_store_that_turns_unsafe_takes_no_write_until_it_is_fixed(start, restart):
    server = start()
    async with (
        open_store(server.settings()) as store,
        open_store(server.settings(allow_unsafe=True)) as allowed,
    ):
        server.call("CONFIG", "SET", "appendfsync", "everysec")
        if restart:
            server.call("CONFIG", "REWRITE")
            server.restart()
            await eventually(allowed.healthy)
        await eventually(lambda: refused_for(store, "set appendfsync always"))
        assert not await store.healthy()
        assert await store.call("GET", "n") is None
        assert await allowed.run(COUNT, ["n"], []) == 1
        server.call("CONFIG", "SET", "appendfsync", "always")
        await eventually(store.healthy)
        assert await store.run(COUNT, ["n"], []) == 2


async def refused_for(store, reason):
    try:
        await store.write("SET", "probe", 1)
    except StoreUnavailable as error:
        return reason in str(error)
    return False


async def test_a_store_that_hides_its_settings_is_not_asked_over_and_over(start):
    server = start(config={"rename-command": 'CONFIG ""'})
    async with open_store(server.settings()) as store:
        await store.refresh()
        errors = await store.call("INFO", "errorstats")
        await store.refresh()
        assert await store.call("INFO", "errorstats") == errors
        assert await store.run(COUNT, ["n"], []) == 1
