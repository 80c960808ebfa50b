"""The orders, released in rounds, and what is disrupted in each while they are in flight."""

import asyncio
import contextlib
import itertools
import time
from math import inf
from random import Random

from tests.chaos import names
from tests.chaos.evidence import Disruption
from tests.chaos.plan import swapped
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS

ORDERS_PER_ROUND = 400
# In turn. Even the shortest run has each.
KINDS = (
    *("creates", "funds", "gateway", "swap", "store", "silence"),
    *("provider", "relay", "everything", "resets", "empty store"),
)
# Orders from just before a rename that are posted again after it.
REPLAYED = 30
LONGEST_HOLD_WAIT = 20


def kinds_for(orders, *, has_one_server):
    """What to disrupt in each round of a run of that length."""
    possible = [kind for kind in KINDS if kind != "empty store" or has_one_server]
    count = max(orders // ORDERS_PER_ROUND, len(possible))
    kinds = list(itertools.islice(itertools.cycle(possible), count))
    kinds.insert(count // 2, "rename")
    return kinds


class Rounds:
    def __init__(self, callers, deployment, faults, relay, seed):
        self._callers = callers
        self._deployment = deployment
        self._faults = faults
        self._relay = relay
        self._rng = Random(f"disruptions {seed}")
        self.disruptions = []

    async def run(self, plan, group):
        """Until every order is acknowledged. Their follow-ups go on in the task group."""
        kinds = kinds_for(len(plan), has_one_server=self._deployment.has_one_server)
        for number, kind in enumerate(kinds):
            first, last = (len(plan) * n // len(kinds) for n in (number, number + 1))
            if kind == "everything":
                await self._crash_at_the_worst_moment(plan[first:last], group)
                continue
            self._release(plan[first:last], group)
            await self._until_finished(first + (last - first) * self._rng.uniform(0.1, 0.6))
            with self._recording(kind):
                await (self._rename(plan[:last]) if kind == "rename" else self._disrupt(kind))
        await self._until_finished(len(plan))

    def _release(self, purchases, group):
        for purchase in purchases:
            group.create_task(self._callers.buy(purchase))

    @contextlib.contextmanager
    def _recording(self, kind):
        began = time.time()
        yield
        self.disruptions.append(Disruption(kind, began, time.time()))

    async def _crash_at_the_worst_moment(self, purchases, group):
        """The relay has a message and a provider has made an order, and neither has said so."""
        half = len(purchases) // 2
        with self._relay.withholding_answers() as has_a_message:
            self._release(purchases[:half], group)
            await for_a_while(has_a_message)
            has_an_order = await self._faults.hold_next_replies()
            self._release(purchases[half:], group)
            await for_a_while(has_an_order)
            with self._recording("everything"):
                await to_the_end(self._deployment.crash_everything)

    async def _until_finished(self, count):
        await eventually(lambda: self._callers.finished >= count, timeout=inf)

    async def _disrupt(self, kind):
        deployment, rng = self._deployment, self._rng
        match kind:
            case "gateway":
                await to_the_end(deployment.crash_gateway, rng.randrange(2))
            case "store":
                await to_the_end(deployment.crash_store)
            case "swap":
                await to_the_end(deployment.reload, swapped(deployment.tables))
            case "relay":
                await self._relay.refuse_connections()
            case "silence":
                await deployment.cuts.silence()
            case "resets":
                await deployment.cuts.reset_connections()
            case "provider":
                await self._faults.refuse_connections(rng.choice(PROVIDERS))
            case "creates":
                await self._faults.fail_creates(rng.choice(PROVIDERS))
            case "funds":
                await self._faults.empty_account()
            case "empty store":
                await to_the_end(deployment.empty_store)

    async def _rename(self, released):
        """Retries that are under way cross it by themselves. Others are made to."""
        earlier = [each for each in released if each.key in self._callers.acknowledged]
        await to_the_end(self._deployment.reload, names.renamed(self._deployment.tables))
        self._callers.programme = names.NEW_PROGRAMME
        await asyncio.gather(*map(self._callers.post_order, earlier[-REPLAYED:]))


async def for_a_while(condition):
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(eventually(condition, timeout=inf), LONGEST_HOLD_WAIT)


async def to_the_end(work, *arguments):
    """In a thread that is waited for even on cancellation, lest it start a process afterwards."""
    task = asyncio.ensure_future(asyncio.to_thread(work, *arguments))
    try:
        return await asyncio.shield(task)
    finally:
        await asyncio.wait([task])
