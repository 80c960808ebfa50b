"""Platforms that post each order once, and never again, whatever becomes of it."""

import asyncio
import itertools
import time
from datetime import UTC, datetime

import aiohttp

from tests.chaos.evidence import Posted
from tests.chaos.held_plan import LATER, SOON
from tests.chaos.names import PROGRAMME
from tests.chaos.plan import key_for, one_unit, plain_purchases
from tests.support.world import KEY

ORDERS_A_SECOND = 5
# Taken in turn. What is scheduled for LATER stays unsent, so only the copy can save it.
_SEND_IN = (None, None, LATER, None, SOON, None)
_PATIENCE = aiohttp.ClientTimeout(total=30)


class Callers:
    def __init__(self, session, url, seed):
        self._session = session
        self._url = f"{url}/v1/programmes/{PROGRAMME}/orders"
        self._numbers = itertools.count()
        self._purchases = plain_purchases(self._numbers, seed)
        self._send_in = itertools.cycle(_SEND_IN)
        # Each by key.
        self.wanted, self.posted = {}, {}
        self.turned_away = []

    async def keep_ordering(self, group):
        while True:
            group.create_task(self._post(next(self._purchases), send_in=next(self._send_in)))
            await asyncio.sleep(1 / ORDERS_A_SECOND)

    async def buy_one(self, provider, *, send_in=None):
        """Returns its key."""
        purchase = one_unit(next(self._numbers), provider)
        await self._post(purchase, send_in=send_in)
        return purchase.key

    async def buy_alike(self, key, provider):
        """The same product for the same person as the purchase `key`, under a new key."""
        purchase = one_unit(int(key.removeprefix("buyer")), provider)
        await self._post(purchase, new_key=key_for(next(self._numbers)), like=(key, provider))

    async def _post(self, purchase, *, send_in=None, new_key=None, like=None):
        key, now = new_key or purchase.key, time.time()
        body = purchase.body | {"reference": key}
        if send_in:
            body["send_at"] = datetime.fromtimestamp(now + send_in, UTC).isoformat()
        self.wanted[key] = purchase.wanted
        self.posted[key] = posted = Posted(now, send_in and now + send_in, like)
        headers = {"Authorization": f"Bearer {KEY}", "Idempotency-Key": key}
        try:
            async with self._session.post(
                self._url, json=body, headers=headers, timeout=_PATIENCE
            ) as reply:
                status, answer = reply.status, await reply.json()
        except (aiohttp.ClientError, TimeoutError):
            return
        if status < 300:
            posted.order_id, posted.acknowledged_at = answer["id"], time.time()
        elif status < 500:
            self.turned_away.append(f"{key} got {status} {answer['code']}")
