"""Platforms that do as the manual says: after a 5xx or no answer, retry with the same key."""

import asyncio
import itertools
from collections import Counter, defaultdict

import aiohttp

from tests.support.world import KEY, STAFF

AT_ONCE = 48
RETRY_PAUSE = 0.25
# Impatient callers hang up mid-request, which must not cancel the send.
_PATIENCE = [aiohttp.ClientTimeout(total=seconds) for seconds in (2.5, 30)]


class Callers:
    def __init__(self, session, urls, weather):
        self._session = session
        self._urls = urls
        self._weather = weather
        self._slots = asyncio.Semaphore(AT_ONCE)
        self.finished = 0
        # By HTTP status; None for no answer.
        self.answers = Counter()
        # The orders that each key was answered with.
        self.acknowledged = defaultdict(list)

    async def buy(self, purchase):
        async with self._slots:
            await asyncio.gather(
                *(self._post_until_answered(purchase, first) for first in purchase.callers)
            )
        self.finished += 1

    async def _post_until_answered(self, purchase, first):
        for attempt in itertools.count():
            url = self._urls[(first + attempt) % len(self._urls)]
            status, order = await self._post(url, purchase, _PATIENCE[attempt > 0])
            self.answers[status] += 1
            if status is not None and status < 500:
                break
            await asyncio.sleep(RETRY_PAUSE * min(attempt, 4))
        assert status in (200, 201, 202), f"{purchase.key} was answered {status}: {order}"
        self.acknowledged[purchase.key].append(order)
        if status == 201 and purchase.called_off:
            await self._weather.call_off(order)

    async def _post(self, url, purchase, timeout):
        headers = {"Authorization": f"Bearer {KEY}", "Idempotency-Key": purchase.key}
        if purchase.respond_async:
            headers["Prefer"] = "respond-async"
        try:
            async with self._session.post(
                f"{url}{STAFF}/orders", json=purchase.body, headers=headers, timeout=timeout
            ) as reply:
                return reply.status, await reply.json()
        except (aiohttp.ClientError, TimeoutError):
            return None, None
