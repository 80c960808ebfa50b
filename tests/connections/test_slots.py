"""Who gets a slot that comes free."""

import asyncio
from collections import Counter

from gateway.connections.priority import ONE_IN, Priority
from gateway.connections.slots import Slots

CALLER, PROMPT, QUEUED, ROUTINE = Priority


async def served(waiters):
    """The order in which one slot goes to those who all wait for it."""
    slots, order = Slots(1), []

    async def wait(waiter):
        async with slots.acquired(*waiter):
            order.append(waiter)

    async with asyncio.TaskGroup() as group, slots.acquired(CALLER, ""):
        for waiter in waiters:
            group.create_task(wait(waiter))
        await asyncio.sleep(0)
    assert not slots.are_taken
    return order


async def test_the_highest_priority_goes_first():
    waiters = [(priority, "staff") for priority in Priority]
    assert await served(reversed(waiters)) == waiters


async def test_programmes_take_turns():
    order = await served([(QUEUED, "staff")] * 5 + [(QUEUED, "sales")] * 2)
    assert [programme for _, programme in order[:5]] == ["staff", "sales"] * 2 + ["staff"]


async def test_no_priority_is_starved():
    order = await served([(priority, "staff") for priority in Priority] * 200)
    counts = Counter(priority for priority, _ in order[:200])
    assert counts[CALLER] >= 130
    assert all(counts[priority] >= 200 // (one_in + 2) for priority, one_in in ONE_IN.items())


async def test_a_waiter_that_gives_up_loses_no_slot():
    slots = Slots(1)
    await slots.acquire(CALLER, "")
    early, late, last = (asyncio.create_task(slots.acquire(QUEUED, "")) for _ in range(3))
    await asyncio.sleep(0)
    early.cancel()
    slots.release()
    late.cancel()  # it has the slot, and has yet to wake
    await last
    assert slots.are_taken
    slots.release()
    assert not slots.are_taken
