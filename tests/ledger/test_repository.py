import asyncio
from functools import partial

import pytest

from gateway.ledger.idempotency import record_once
from gateway.ledger.raw import RawRecords
from gateway.ledger.records import BY_UPDATE, QueueKind, Tombstone, sortable
from gateway.ledger.rules import Refusal
from gateway.ledger.transaction import Locked
from gateway.lib.errors import Gone, NotFound, Unprocessable
from tests.ledger.tickets import STAFF, TicketRepository, setting


async def everything_in(store):
    return {key: await store.call("DUMP", key) async for key in store.scan(store.key("{*"))}


async def test_of_many_creates_under_one_key_one_wins_and_the_rest_get_its_record(tickets):
    results = await asyncio.gather(*(tickets.create(tickets.draft(price=n)) for n in range(1, 21)))
    [winner] = [versioned.record for versioned, created in results if created]
    assert all(versioned.record == winner for versioned, _ in results)
    assert await tickets.spent() == winner.price


async def test_an_edit_of_a_stale_record_runs_again_on_the_stored_one(tickets, store, events):
    stale = await tickets.add()
    writers = [TicketRepository(store, events) for _ in range(10)]
    await asyncio.gather(
        *(
            writer.change(stale, lambda ticket, _, n=n: ticket.log.append(str(n)))
            for n, writer in enumerate(writers)
        )
    )
    stored = (await tickets.load(STAFF, stale.record.key)).record
    assert (sorted(stored.log), stored.revision) == ([str(n) for n in range(10)], 11)
    assert stale.record.log == []


async def test_an_edit_that_changes_nothing_writes_nothing(tickets, store):
    ticket = await tickets.add()
    before = await everything_in(store)
    assert await tickets.change(ticket, setting(label="new")) is ticket
    assert await everything_in(store) == before


async def test_index_queue_spend_and_event_follow_each_commit(tickets, store, events):
    ticket = await tickets.add(price=30)
    queue = tickets.keys.queue(STAFF, QueueKind.SEND, "vendor")
    assert await store.call("ZRANGE", queue, 0, -1) == [ticket.record.parts[0].id.encode()]

    def use(record, now):
        record.label, record.price = "used", 10
        record.parts[0].send_state.settle()

    await tickets.change(ticket, use)
    assert await tickets.index.count(STAFF, "l new ") == 0
    assert await tickets.index.positions(STAFF, "l used ", limit=5) == [ticket.record.key]
    assert (await store.call("ZCARD", queue), await tickets.spent()) == (0, 10)
    logged = [event.data for event in await events.read(STAFF, limit=5)]
    assert logged == [b'{"label":"new"}', b'{"label":"used"}']


@pytest.mark.parametrize(("fields", "error"), [({"price": 41}, Refusal), ({"seat": "A"}, Locked)])
async def test_a_refused_commit_writes_nothing(tickets, store, fields, error):
    await tickets.add("first", price=60, seat="A")
    other = await tickets.add("second")
    tickets.limit = 100
    before = await everything_in(store)
    with pytest.raises(error):
        await tickets.create(tickets.draft("third", **fields))
    with pytest.raises(error):
        await tickets.change(other, setting(label="used", **fields))
    assert await everything_in(store) == before


async def test_a_limit_may_be_reached_and_never_stops_a_fall(tickets):
    tickets.limit = 100
    ticket, _ = await tickets.create(tickets.draft(price=100))
    tickets.limit = 50
    await tickets.change(ticket, setting(price=90))
    assert await tickets.spent() == 90


async def test_a_lock_names_its_owner_and_is_free_once_given_up(tickets):
    first = await tickets.add("first", seat="A")
    with pytest.raises(Locked) as locked:
        await tickets.add("second", seat="A")
    assert locked.value.owner == f"tkt_{first.record.key}"
    await tickets.change(first, setting(seat=None))
    await tickets.add("second", seat="A")


async def test_the_index_pages_both_ways_within_its_prefix(tickets):
    added = await asyncio.gather(*(tickets.add(str(n)) for n in range(205)))
    await tickets.add("other", label="newer")
    keys = sorted(each.record.key for each in added)
    assert [key async for batch in tickets.index.batches(STAFF, "l new ") for key in batch] == keys
    back = await tickets.index.positions(STAFF, "l new ", after=keys[3], limit=9, newest_first=True)
    assert back == keys[2::-1]


async def test_a_walk_reads_every_batch_between_its_bounds(tickets, monkeypatch):
    monkeypatch.setattr("gateway.ledger.index.BATCH_SIZE", 2)
    for n in range(1, 8):
        await tickets.change(await tickets.add(str(n)), setting(updated_at=n))

    async def times(**bounds):
        return [each.record.updated_at async for each in tickets.walk(STAFF, BY_UPDATE, **bounds)]

    assert await times() == [1, 2, 3, 4, 5, 6, 7]
    assert await times(after=sortable(2), until=5) == [2, 3, 4]


async def test_a_merge_pages_through_programmes_and_prefixes_as_one_list(tickets, store):
    for programme, entries in {"a": ("x 1", "x 4", "y 4"), "b": ("x 2", "y 3", "z 0")}.items():
        for entry in entries:
            await store.call("ZADD", tickets.keys.index(programme), 0, entry)
    merge = partial(tickets.index.merge, ["a", "b"], ["x ", "y "])
    assert await merge(limit=9) == [("1", "a"), ("2", "b"), ("3", "b"), ("4", "a")]
    assert await merge(after="1", limit=2) == [("2", "b"), ("3", "b")]
    assert await merge(after="4", limit=2, newest_first=True) == [("3", "b"), ("2", "b")]


async def test_a_tombstone_keeps_the_key_and_the_spend_and_nothing_else(tickets, store):
    stale = await tickets.add(price=30, seat="A")
    key, tombstone = stale.record.key, Tombstone(b"request")
    ticket = await tickets.change(stale, setting(label="used"))
    assert not await tickets.tombstone(STAFF, key, tombstone, over=stale)
    assert await tickets.tombstone(STAFF, key, tombstone, over=ticket)

    assert (await tickets.spent(), await store.call("ZCARD", tickets.keys.index(STAFF))) == (30, 0)
    with pytest.raises(NotFound):
        await tickets.change(ticket, setting(label="late"))
    with pytest.raises(Gone):
        await once(tickets, b"request")
    await tickets.add("next", seat="A")


async def once(tickets, fingerprint, objection=None):
    async def draft():
        if objection:
            raise objection
        return tickets.draft(fingerprint=fingerprint)

    return await record_once(tickets, STAFF, tickets.key_for(STAFF, "k"), fingerprint, draft)


async def test_a_used_key_replays_even_when_its_request_would_now_be_refused(tickets):
    delisted = Unprocessable("delisted", "It is no longer sold.")
    with pytest.raises(Unprocessable, match="no longer sold"):
        await once(tickets, b"request", delisted)
    first, _ = await once(tickets, b"request")
    again, created = await once(tickets, b"request", delisted)
    assert (again.record, created) == (first.record, False)
    with pytest.raises(Unprocessable, match="different request"):
        await once(tickets, b"another")


async def test_a_key_that_bought_before_a_restore_comes_back_unconfirmed(tickets):
    key = tickets.key_for(STAFF, "k")
    await tickets.tombstone(STAFF, key, Tombstone(sent_since=1000.0), over=None)
    ticket, created = await once(tickets, b"request")
    state = ticket.record.parts[0].send_state
    assert (created, state.outcome_unknown, state.first_sent_at) == (True, True, 1000.0)


async def test_raw_values_alone_rebuild_indexes_queues_spend_and_locks(tickets, store, events):
    await tickets.add("kept", price=30, seat="A")
    gone = await tickets.add("gone", price=5)
    await tickets.tombstone(STAFF, gone.record.key, Tombstone(b"request"), over=gone)
    raw = RawRecords(tickets)
    values = {key: value async for batch in raw.scan(STAFF) for key, value in batch.items()}
    await store.write("DEL", events.key(STAFF))
    before = await everything_in(store)
    await store.write("DEL", *before)

    for key, value in values.items():
        assert await raw.import_raw(STAFF, key, value)
        assert await raw.import_raw(STAFF, key, value) is None
    assert await everything_in(store) == before


async def test_a_large_round_amount_reaches_its_counter_exactly(tickets):
    await tickets.add("a", price=10**17)
    await tickets.add("b", price=1)
    assert await tickets.spent() == 10**17 + 1
