"""A read waits in one queue, and entries that earlier releases left in another are put right."""

import pytest

from gateway.ledger.records import Job, QueueKind, Tombstone
from schemas.lifecycle import CodesState
from tests.support.waiting import eventually
from tests.support.world import open_world, treat

READS = (QueueKind.CODES, QueueKind.WATCH, QueueKind.NEW_LOOKUP, QueueKind.LOOKUP)
PAIRS = [(QueueKind.CODES, QueueKind.WATCH), (QueueKind.NEW_LOOKUP, QueueKind.LOOKUP)]


@pytest.fixture
async def world(store_settings):
    async with open_world(store_settings, providers={"giftpro": {"poll_interval": 60}}) as opened:
        yield opened


def key_of(world, queue):
    return world.gateway.orders.repository.keys.queue("staff", queue, "giftpro")


async def queued(world, part_id):
    """When the part is due, in each queue that has it."""
    store = world.gateway.store
    scores = {queue: await store.call("ZSCORE", key_of(world, queue), part_id) for queue in READS}
    return {queue: float(score) for queue, score in scores.items() if score}


async def with_urgent_read(world, queue):
    """A stored order whose only read is an urgent one, an hour from now."""
    order = await world.place(treat("giftpro"))
    await world.codes(order)

    def edit(record, now):
        part = record.parts[0]
        part.watch_at = None
        if queue is QueueKind.CODES:
            part.watch_at = part.placed_at = now + 3600
            part.items[0].codes = CodesState.PENDING
        else:
            part.lookup_at = part.unconfirmed_at = now + 3600

    orders = world.gateway.orders.repository
    return await orders.change(await orders.get("staff", order["id"]), edit)


@pytest.mark.parametrize(("urgent", "ordinary"), PAIRS)
@pytest.mark.parametrize("stored_format", [1, 2])
async def test_an_urgent_read_ends_up_in_its_own_queue_alone(
    world, urgent, ordinary, stored_format
):
    store, part_id = world.gateway.store, (await with_urgent_read(world, urgent)).record.parts[0].id
    expected = await queued(world, part_id)
    assert list(expected) == [urgent]
    if stored_format == 1:
        await store.call("ZREM", key_of(world, urgent), part_id)
    await store.call("ZADD", key_of(world, ordinary), store.now(), part_id)

    async def is_put_right():
        return await queued(world, part_id) == expected

    await eventually(is_put_right)


@pytest.mark.parametrize("removed", [False, True])
async def test_entries_for_reads_that_are_done_are_dropped_with_no_call(world, removed):
    store, orders = world.gateway.store, world.gateway.orders.repository
    stored = await with_urgent_read(world, QueueKind.NEW_LOOKUP)
    stored = await orders.change(stored, lambda it, _: setattr(it.parts[0], "lookup_at", None))
    if removed:
        assert await orders.tombstone("staff", stored.record.key, Tombstone(), over=stored)
    part_id, control = stored.record.parts[0].id, world.control["giftpro"]
    calls = await control.calls("get_order"), await control.calls("list_orders")
    for queue in READS:
        await store.call("ZADD", key_of(world, queue), store.now(), part_id)

    async def are_gone():
        return not await queued(world, part_id)

    await eventually(are_gone)
    assert (await control.calls("get_order"), await control.calls("list_orders")) == calls


async def test_an_entry_that_a_commit_needs_meanwhile_is_not_dropped(world, monkeypatch):
    orders = world.gateway.orders.repository
    stored = await with_urgent_read(world, QueueKind.NEW_LOOKUP)
    part_id, look_up = stored.record.parts[0].id, orders.look_up

    async def overtaken(*arguments):
        found = await look_up(*arguments)
        await orders.change(stored, lambda it, now: setattr(it.parts[0], "lookup_at", now + 7200))
        return found

    monkeypatch.setattr(orders, "look_up", overtaken)
    await orders.requeue("staff", Job(QueueKind.LOOKUP, "giftpro", part_id))
    assert list(await queued(world, part_id)) == [QueueKind.LOOKUP]
