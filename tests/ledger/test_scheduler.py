"""Finding due work: by a hint at once, by a sweep without one, and for few commands."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from gateway.connections import Block
from gateway.events import EventLog
from gateway.ledger import scheduler
from gateway.ledger.parking import parked_score
from gateway.ledger.queues import Queues
from gateway.ledger.records import QueueKind
from gateway.ledger.scheduler import JobHandler, Scheduler
from gateway.store import open_store
from tests.ledger.tickets import STAFF, TicketRepository
from tests.support.stores import Server
from tests.support.waiting import eventually


@contextlib.asynccontextmanager
async def worker(settings):
    """Another process, once it has swept. Yields the parts that it takes up."""
    taken = []

    async def run(programme, connection, part_ids):
        taken.extend(part_ids)

    async with open_store(settings) as store:
        vendor = SimpleNamespace(name="vendor", settings=SimpleNamespace(max_in_flight=4))
        working = Scheduler(store, {"vendor": vendor})
        working.assign(JobHandler(TicketRepository(store, EventLog(store)), QueueKind.SEND, run))
        task = asyncio.create_task(working.take_work(SimpleNamespace(partitions=[STAFF])))
        try:
            await eventually(lambda: working._sweep_at)
            yield taken
        finally:
            task.cancel()
            await asyncio.wait([task])


async def test_a_hint_brings_another_process_without_a_sweep(store_settings, tickets, monkeypatch):
    monkeypatch.setattr(scheduler, "SWEEP_INTERVAL", 3600)
    async with worker(store_settings) as taken:
        ticket = await tickets.add()
        assert await eventually(lambda: taken) == [ticket.record.parts[0].id]


async def test_a_sweep_finds_work_that_had_no_hint(store_settings, tickets, monkeypatch):
    monkeypatch.setattr(scheduler, "SWEEP_INTERVAL", 0.1)
    monkeypatch.setattr(tickets.store.hints, "post", lambda *_: None)
    async with worker(store_settings) as taken:
        ticket = await tickets.add()
        assert await eventually(lambda: taken) == [ticket.record.parts[0].id]


async def test_a_lease_that_lapses_is_taken_up_without_a_sweep(
    store_settings, tickets, monkeypatch
):
    monkeypatch.setattr(scheduler, "SWEEP_INTERVAL", 3600)
    monkeypatch.setattr(scheduler, "LEASE", 0.1)
    await tickets.add()
    async with worker(store_settings) as taken:
        await eventually(lambda: len(taken) > 1)


@pytest.mark.parametrize("waiting", [0, 1, 2000])
async def test_a_sweep_reads_only_the_queues_that_have_work(tmp_path, waiting):
    with Server(tmp_path) as server:
        async with open_store(server.settings()) as store:
            queues, keys = Queues(store), [store.tagged(STAFF, str(n)) for n in range(1500)]
            if waiting:
                members = [each for n in range(waiting) for each in (store.now() - 1, n)]
                await store.call("ZADD", keys[1200], *members)
            await queues.sweep(keys)
            assert queues.due() == keys[1200:1201] * bool(waiting)
            server.call("CONFIG", "RESETSTAT")
            await queues.sweep(keys)
            counts = server.call("INFO", "commandstats")
    assert "cmdstat_exists:calls=2," in counts
    assert ("cmdstat_zrange:calls=1," in counts) if waiting else ("cmdstat_zrange" not in counts)


async def test_a_renewal_that_comes_late_leaves_a_parked_part_parked(store):
    key, until = store.tagged(STAFF, "queue"), store.now() + 6
    await store.call("ZADD", key, parked_score(Block.PAUSED, until), "parked", 1, "leased")
    await Queues(store).renew(key, ["parked", "leased", "done"], until=until)
    assert await store.call("ZRANGE", key, 0, -1) == [b"parked", b"leased"]
    assert await store.call("ZRANGE", key, 0, "+inf", "BYSCORE") == [b"leased"]
    assert float(await store.call("ZSCORE", key, "leased")) == until
