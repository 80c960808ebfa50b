"""The schedule of trials, on a fake clock. The gateways share a real store."""

import asyncio
from itertools import pairwise

import pytest

from gateway.connections.write_breaker import WriteBreaker
from gateway.connections.write_state import WriteStates
from gateway.lib.tasks import Tasks
from providers import ConnectionSettings

DEFAULTS = ConnectionSettings(kind="any", base_url="https://provider.example")
# Between orders, and between each gateway's readings of the store.
STEP = 0.5


class Fleet:
    """Gateways that take turns to send one order each step."""

    def __init__(self, store, size):
        self.now = self.start = 1_000_000.0
        self.sent, self._in_flight = [], []
        self._store, self._tasks, self._size, self._steps = store, Tasks(), size, 0
        self.restart()

    def restart(self):
        self.states = [WriteStates(self._store, self._tasks) for _ in range(self._size)]
        self.breakers = [WriteBreaker("a", DEFAULTS, x, lambda: self.now) for x in self.states]

    async def poll(self):
        for states, breaker in zip(self.states, self.breakers, strict=True):
            await states.refresh()
            breaker.share_overdue()
        await self._tasks.drain(30)

    async def run(self, seconds, outcome, *, after=0):
        """Returns when each order was sent. Each ends in `outcome`, `after` seconds later."""
        before = len(self.sent)
        for _ in range(int(seconds / STEP)):
            await self.poll()
            self._steps += 1
            await self._offer(self.breakers[self._steps % self._size], after)
            while self._in_flight and self._in_flight[0][0] <= self.now:
                _, breaker, write, is_trial = self._in_flight.pop(0)
                outcome(breaker)
                breaker.ended(write)
                if is_trial:
                    breaker.end_trial(sent=True)
            self.now += STEP
        await self.poll()
        return self.sent[before:]

    async def _offer(self, breaker, after):
        if breaker.wait or breaker.is_stalled:
            return
        is_trial = breaker.needs_trial
        if not is_trial or await breaker.take_trial():
            breaker.began(write := object())
            self.sent.append(self.now - self.start)
            self._in_flight.append((self.now + after, breaker, write, is_trial))


fails, works = WriteBreaker.failed, WriteBreaker.answered


@pytest.mark.parametrize(
    ("gateways", "after"), [(1, 0), (2, 0), (2, 1.5), (2, DEFAULTS.timeout), (4, DEFAULTS.timeout)]
)
@pytest.mark.slow
async def test_ten_minutes_of_failing_creates_lose_at_most_15_orders(store, gateways, after):
    sent = await Fleet(store, gateways).run(600, fails, after=after)
    assert DEFAULTS.breaker_failures < len(sent) <= 15


async def test_trials_back_off_to_a_limit_through_a_restart_and_one_success_ends_them(store):
    fleet = Fleet(store, 1)
    await fleet.run(100, fails)
    fleet.restart()
    await fleet.run(450, fails)
    assert [b - a for a, b in pairwise(fleet.sent[4:])] == [15, 30, 60, 120, 150, 150]
    recovered = await fleet.run(130, works)
    assert recovered == [677 + STEP * n for n in range(6)]


async def test_only_one_gateway_gets_a_trial_and_a_lost_one_is_made_again(store):
    fleet = Fleet(store, 2)
    await fleet.run(10, fails)
    for wait in (15, 3 * DEFAULTS.timeout):
        fleet.now += wait
        assert [await each.take_trial() for each in fleet.breakers] == [True, False]


async def test_a_trial_that_sent_nothing_does_not_lengthen_the_wait(store):
    fleet = Fleet(store, 1)
    await fleet.run(10, fails)
    (breaker,) = fleet.breakers
    fleet.now += 15
    assert await breaker.take_trial()
    breaker.end_trial(sent=False)
    await fleet.poll()
    assert breaker.wait == 15


async def test_a_resume_makes_a_trial_due_and_starts_the_schedule_again(store):
    fleet = Fleet(store, 2)
    await fleet.run(120, fails)
    await fleet.breakers[0].resume()
    assert await fleet.run(40, fails) == [120, 150]


async def test_a_slow_provider_that_answers_is_never_taken_for_failing(store):
    fleet = Fleet(store, 2)
    await fleet.run(30, works, after=1.5)
    assert len(fleet.sent) == 60
    assert await fleet.run(30, works, after=8)
    assert not any(each.needs_trial for each in fleet.breakers)


async def test_trials_of_an_empty_account_go_further_apart(store):
    fleet = Fleet(store, 1)
    sent = await fleet.run(1600, lambda breaker: breaker.out_of_funds(fleet.now))
    assert [b - a for a, b in pairwise(sent)] == [15, 30, 60, 120, 240, 480, 600]


async def test_changes_that_never_let_up_do_not_keep_a_gateway_from_reading(store):
    """Pauses are read in the same round, so they would go unseen too."""
    fleet = Fleet(store, 2)
    busy, other = fleet.breakers

    async def keep_changing():
        while True:
            busy.failed()
            await asyncio.sleep(0)

    await other.resume()
    changing = asyncio.create_task(keep_changing())
    await asyncio.sleep(0)
    try:
        await asyncio.wait_for(fleet.states[0].refresh(), 10)
    finally:
        changing.cancel()
    await fleet.poll()
    await fleet.poll()
    assert other.state == busy.state
    assert busy.state.failures
    assert busy.state.resumed_at
