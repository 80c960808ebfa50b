"""Which encryption keys running gateways encrypt with. Each says so in its heartbeat."""

import asyncio

from gateway.store import LATEST_FORMAT, Script, Store

INTERVAL = 2.0
# A key that nobody has announced for this long is out of use.
SILENCE = 3 * INTERVAL

_OUR_FORMAT = LATEST_FORMAT[0]

_FORGET = Script("""#!lua flags=allow-oom
if tonumber(redis.call('ZSCORE', KEYS[1], ARGV[1])) == tonumber(ARGV[2]) then
  redis.call('ZREM', KEYS[1], ARGV[1])
end
""")


def format_of(announcement: str) -> int:
    """The stored format of the gateway that announced `KEY_ID/FORMAT`. Format 1 gives none."""
    return int(announcement.partition("/")[2] or 1)


class KeyUsage:
    """Names this gateway's encryption key and stored format, and reads those of the others."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._key = store.key("sealers")
        self._current = store.encryptor.key_ids[0]
        self.announcement = f"{self._current}/{_OUR_FORMAT}"

    async def last_announced(self) -> float:
        """When any gateway last ran on this store, or 0."""
        newest = await self._store.call("ZRANGE", self._key, -1, -1, "WITHSCORES")
        return float(newest[1]) if newest else 0

    async def others(self) -> list[str]:
        """The ids of other keys that are still in use. Waits out those of gateways just stopped."""
        asked_at = self._store.now()
        while await self._announced_since(self._store.now() - SILENCE):
            if renewed := await self._announced_since(asked_at):
                return renewed
            await asyncio.sleep(INTERVAL / 10)
        return []

    async def by_earlier_releases(self) -> dict[str, float]:
        """When gateways of earlier releases last announced each key."""
        flat = await self._store.call("ZRANGE", self._key, 0, -1, "WITHSCORES")
        pairs = zip(flat[::2], flat[1::2], strict=True)
        seen = {member.decode(): float(at) for member, at in pairs}
        return {member: at for member, at in seen.items() if format_of(member) < _OUR_FORMAT}

    async def forget(self, announcements: dict[str, float]) -> None:
        """Removes these announcements, except any that has been renewed since it was read."""
        for announcement in announcements.items():
            await self._store.run(_FORGET, [self._key], announcement)

    async def _announced_since(self, moment: float) -> list[str]:
        members = await self._store.call("ZRANGE", self._key, moment, "+inf", "BYSCORE")
        return sorted({each.decode().partition("/")[0] for each in members} - {self._current})
