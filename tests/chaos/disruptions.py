"""The orders, let loose in rounds, and the blow that falls in each while they are in flight."""

import asyncio
import itertools
import time
from random import Random

from tests.chaos import names
from tests.chaos.evidence import Blow
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS

ORDERS_PER_ROUND = 500
# In turn. Even the shortest run has each.
BLOWS = (*("creates", "funds", "gateway", "store", "silence", "provider", "everything", "resets"),)
# Orders from just before a rename that are posted again after it.
REPLAYED = 30


class Storm:
    def __init__(self, callers, deployment, weather, *, seed, say):
        self._callers = callers
        self._deployment = deployment
        self._weather = weather
        self._say = say
        self._dice = Random(f"blows {seed}")
        self._released = []
        self.blows = []

    async def run(self, plan):
        possible = [k for k in BLOWS if k != "empty store" or self._deployment.has_one_server]
        count = max(len(plan) // ORDERS_PER_ROUND, len(possible))
        kinds = list(itertools.islice(itertools.cycle(possible), count))
        kinds.insert(count // 2, "rename")
        async with asyncio.TaskGroup() as group:
            for number, kind in enumerate(kinds):
                first, last = (len(plan) * n // len(kinds) for n in (number, number + 1))
                self._released = plan[:last]
                for purchase in plan[first:last]:
                    group.create_task(self._callers.buy(purchase))
                await self._until_finished(first + (last - first) * self._dice.uniform(0.1, 0.6))
                self._say(f"{self._callers.finished:,} acknowledged; blow: {kind}")
                began = time.time()
                if kind == "funds":  # it lasts into the next rounds
                    group.create_task(self._weather.empty_account())
                else:
                    await self._strike(kind)
                self.blows.append(Blow(kind, began, time.time()))

    async def _until_finished(self, count):
        await eventually(lambda: self._callers.finished >= count, timeout=float("inf"))

    async def _strike(self, kind):
        deployment, dice = self._deployment, self._dice
        match kind:
            case "gateway":
                await to_the_end(deployment.crash_gateway, dice.randrange(2))
            case "store":
                await to_the_end(deployment.crash_store)
            case "everything":
                await to_the_end(deployment.crash_everything)
            case "silence":
                await deployment.cuts.silence()
            case "resets":
                await deployment.cuts.reset_connections()
            case "provider":
                await self._weather.refuse_connections(dice.choice(PROVIDERS))
            case "creates":
                await self._weather.fail_creates(dice.choice(PROVIDERS))
            case "empty store":
                await to_the_end(deployment.empty_store)
            case "rename":
                await self._rename()

    async def _rename(self):
        """Retries that are under way cross it by themselves. Others are made to."""
        answered = self._callers.acknowledged
        earlier = [purchase for purchase in self._released if purchase.key in answered]
        await to_the_end(self._deployment.reload, names.renamed(self._deployment.tables))
        self._callers.programme = names.NEW_PROGRAMME
        await asyncio.gather(*map(self._callers.post_order, earlier[-REPLAYED:]))


async def to_the_end(work, *arguments):
    """In a thread that is waited for even on cancellation, lest it start a process afterwards."""
    task = asyncio.ensure_future(asyncio.to_thread(work, *arguments))
    try:
        return await asyncio.shield(task)
    finally:
        await asyncio.wait([task])
