import asyncio
import time

import pytest

from gateway.store import CommandRejected, Script

ADD = Script("return redis.call('INCRBY', KEYS[1], ARGV[1])")


async def test_replies_are_raw(store):
    key = store.key("hash")
    assert await store.call("HSET", key, "text", "é", "bytes", b"\x00\xff", "number", 1.5) == 3
    assert await store.call("HMGET", key, "text", "bytes", "number", "absent") == [
        "é".encode(),
        b"\x00\xff",
        b"1.5",
        None,
    ]
    assert await store.call("PING") == b"PONG"


async def test_keys_carry_the_prefix_and_tag(store, store_settings):
    prefix = store_settings.key_prefix
    assert store.key("a", "b") == f"{prefix}:a:b"
    assert store.tagged("staff", "a", "b") == f"{prefix}:{{staff}}:a:b"


async def test_a_script_new_to_the_server_runs_once(store):
    script = Script(f"-- {store.key()}\nreturn redis.call('INCR', KEYS[1])")
    assert [await store.run(script, [store.key("n")], []) for _ in range(2)] == [1, 2]


async def test_a_flags_line_counts_after_leading_space(store):
    script = Script("""
        #!lua flags=no-writes
        return redis.call('SET', KEYS[1], 1)""")
    with pytest.raises(CommandRejected, match="Write commands are not allowed"):
        await store.run(script, [store.key("n")], [])


async def test_concurrent_callers_each_get_their_own_reply(store):
    calls = (store.run(ADD, [store.tagged(f"t{n}", "n")], [n]) for n in range(2000))
    assert await asyncio.gather(*calls) == list(range(2000))


async def test_a_cancelled_or_failing_caller_disturbs_no_other(store):
    tasks = [asyncio.create_task(store.run(ADD, [store.key(str(n))], [n])) for n in range(20)]
    faulty = asyncio.create_task(store.run(ADD, [store.key("x")], ["not a number"]))
    tasks += [asyncio.create_task(store.run(ADD, [store.key(str(n))], [n])) for n in range(20, 40)]
    await asyncio.sleep(0)
    for task in tasks[::2]:
        task.cancel()
    assert await asyncio.gather(*tasks[1::2]) == list(range(1, 40, 2))
    with pytest.raises(CommandRejected, match="not an integer"):
        await faulty


async def test_an_argument_that_cannot_be_sent_fails_its_own_caller_alone(store):
    calls = (store.call("APPEND", store.key("text"), text) for text in ("a", "\ud800", "b"))
    first, faulty, last = await asyncio.gather(*calls, return_exceptions=True)
    assert (first, type(faulty), last) == (1, UnicodeEncodeError, 2)


async def test_large_values_arrive_whole(store):
    value = bytes(range(256)) * 20_000
    await store.call("SET", store.key("large"), value)
    assert await store.call("GETDEL", store.key("large")) == value


async def test_scan_finds_every_matching_key(store):
    keys = {store.key("item", str(n)).encode() for n in range(1500)}
    await asyncio.gather(*(store.call("SET", key, 1) for key in [*keys, store.key("other")]))
    assert {key async for key in store.scan(store.key("item", "*"))} == keys


async def test_time_is_the_stores_whatever_the_local_clock_says(store, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 0.0)
    await store.refresh()
    seconds, _ = await store.call("TIME")
    assert store.now() == pytest.approx(int(seconds), abs=30)


async def test_time_never_steps_back(store, monkeypatch):
    before = store.now()
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: -1e6)
        assert store.now() == before
