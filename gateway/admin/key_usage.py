"""Which encryption keys running gateways encrypt with. Each says so every few seconds."""

import asyncio

from gateway.lib.tasks import repeat
from gateway.store import Store

INTERVAL = 2.0
# A key that nobody has announced for this long is out of use.
SILENCE = 3 * INTERVAL


class KeyUsage:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._key = store.key("sealers")
        self._current = store.encryptor.key_ids[0]

    async def keep_announcing(self) -> None:
        async def announce() -> None:
            await self._store.call("ZADD", self._key, "GT", self._store.now(), self._current)

        await repeat(announce, every=INTERVAL)

    async def others(self) -> list[str]:
        """The ids of other keys that are still in use. Waits out those of gateways just stopped."""
        asked_at = self._store.now()
        while await self._announced_since(self._store.now() - SILENCE):
            if renewed := await self._announced_since(asked_at):
                return renewed
            await asyncio.sleep(INTERVAL / 10)
        return []

    async def _announced_since(self, moment: float) -> list[str]:
        ids = await self._store.call("ZRANGE", self._key, moment, "+inf", "BYSCORE")
        return [name for each in ids if (name := each.decode()) != self._current]
