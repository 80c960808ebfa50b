"""Gaps in the store's life, and what each keeps from being sent until the providers are listed.

A snapshot that is put back looks like a store that has been switched off since it was taken. So
after any gap, what was recorded earlier may have been bought already.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from gateway.store import Script, Store

# For this long after a gap, all sending waits for each provider's first answer: any of them may
# show that the store is old, and a new order may be the retry of one that it has lost.
FIRST_ANSWERS = 5.0
_POLL_INTERVAL = 0.1

_SINCE, _FAILED = "since ", "failed "

# The gap is stored by the heartbeat that ends it, so no gateway can die between the two.
_BEAT = Script(f"""#!lua flags=allow-oom
local member, now, silence, history, own_last, inherited = unpack(ARGV, 1, 6)
local last = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2] or inherited
local known = redis.call('HGET', KEYS[2], 'history')
local at = tonumber(last)
local is_silent = tonumber(now) - at > tonumber(silence)
if at > 0 and (is_silent or at < tonumber(own_last) or (known and known ~= history)) then
  redis.call('HSET', KEYS[2], 'began', last, 'ended', at > tonumber(now) and last or now)
  for index = 7, #ARGV do
    redis.call('HSETNX', KEYS[2], '{_SINCE}' .. ARGV[index], last)
    redis.call('HDEL', KEYS[2], '{_FAILED}' .. ARGV[index])
  end
end
if known ~= history then redis.call('HSET', KEYS[2], 'history', history) end
redis.call('ZADD', KEYS[1], 'GT', now, member)
return redis.call('HGETALL', KEYS[2])
""")
# A listing that began before the latest gap ended says nothing of that gap.
_NOTE_LISTING = Script(f"""#!lua flags=allow-oom
if tonumber(redis.call('HGET', KEYS[1], 'ended')) ~= tonumber(ARGV[1]) then return end
if ARGV[3] == 'listed' then
  redis.call('HDEL', KEYS[1], '{_SINCE}' .. ARGV[2], '{_FAILED}' .. ARGV[2])
else
  redis.call('HSET', KEYS[1], '{_FAILED}' .. ARGV[2], 1)
end
""")
_NOTE_UNEXPLAINED = Script("""#!lua flags=allow-oom
redis.call('HINCRBY', KEYS[1], 'unexplained', ARGV[1])
""")
_MARK_OLD = Script("""#!lua flags=allow-oom
local since = tonumber(redis.call('HGET', KEYS[1], 'old since'))
if not since or tonumber(ARGV[1]) < since then redis.call('HSET', KEYS[1], 'old since', ARGV[1]) end
""")
_MARK_RECOVERED = Script(f"""#!lua flags=allow-oom
if tonumber(redis.call('HGET', KEYS[1], 'old since')) ~= tonumber(ARGV[1]) then return end
for _, name in ipairs(redis.call('HKEYS', KEYS[1])) do
  if name:find('^{_SINCE}') or name:find('^{_FAILED}') then redis.call('HDEL', KEYS[1], name) end
end
redis.call('HDEL', KEYS[1], 'old since', 'unexplained')
redis.call('HSET', KEYS[1], 'found old', ARGV[2])
""")


@dataclass(frozen=True, slots=True)
class GapState:
    """What the store has noted of its gaps. Times are epoch seconds on its clock."""

    # The latest gap. Whatever was recorded before it ended is "earlier".
    began: float = 0
    ended: float = 0
    # The connections that have yet to be listed, each with the time from which.
    unlisted: Mapping[str, float] = field(default_factory=dict)
    # Those of them whose listing has failed.
    failed: frozenset[str] = frozenset()
    # Set from when the store is known to be old until it is in the state that follows a restore.
    old_since: float = 0
    found_old_at: float = 0
    # How many orders the listings have shown that are either another store's or lost by this one.
    unexplained: int = 0

    @classmethod
    def read(cls, flat: list[bytes]) -> Self:
        fields = dict(zip(map(bytes.decode, flat[::2]), flat[1::2], strict=True))

        def under(prefix: str) -> dict[str, float]:
            names = (name for name in fields if name.startswith(prefix))
            return {name.removeprefix(prefix): float(fields[name]) for name in names}

        return cls(
            began=float(fields.get("began", 0)),
            ended=float(fields.get("ended", 0)),
            unlisted=under(_SINCE),
            failed=frozenset(under(_FAILED)),
            old_since=float(fields.get("old since", 0)),
            found_old_at=float(fields.get("found old", 0)),
            unexplained=int(fields.get("unexplained", 0)),
        )


class Gaps:
    """Stores the gaps between heartbeats, and tells senders what must wait because of one."""

    def __init__(self, store: Store, configured: Collection[str]) -> None:
        self.state = GapState()
        self._store = store
        self._configured = configured
        self._heartbeats = store.key("sealers")
        # The hash tag puts it on the heartbeats' cluster node.
        self._key = store.key("gaps", f"{{{self._heartbeats}}}")
        self._read: Callable[[], Awaitable[GapState]] | None = None
        self._lock = asyncio.Lock()
        self._read_at = 0.0
        # How many sockets had been opened at the last heartbeat, and at the one behind `state`.
        self._sockets_at_beat = self._sockets_seen = 0

    @property
    def is_open(self) -> bool:
        """Whether the store may be old, and has yet to be checked or recovered."""
        return bool(self.state.old_since or self.unlisted)

    @property
    def unlisted(self) -> list[str]:
        return [name for name in self.state.unlisted if name in self._configured]

    async def follow(self, read: Callable[[], Awaitable[GapState]]) -> None:
        """From now on, `read` gives the state. It must make a heartbeat."""
        self._read = read
        await self.refresh()

    async def refresh(self, *, older_than: float = 0) -> None:
        asked_at = self._store.now()
        async with self._lock:
            is_fresh = self._read_at > asked_at - older_than and not self._has_reconnected
            if self._read and not is_fresh:
                began = self._store.now()
                self.state = await self._read()
                self._read_at, self._sockets_seen = began, self._sockets_at_beat

    async def await_first_answers(self) -> None:
        """Returns at once, unless a gap has only just ended."""
        await self._catch_up()
        while self._awaits_first_answers:
            await asyncio.sleep(_POLL_INTERVAL)
            await self.refresh(older_than=_POLL_INTERVAL)

    async def stops(self, recorded_at: float, routes: Callable[[], Iterable[str]]) -> bool:
        """Whether something must wait now. `routes` gives the connections that may have it."""
        await self._catch_up()
        state = self.state
        if state.old_since or self._awaits_first_answers:
            return True
        unlisted = self.unlisted if recorded_at <= state.ended else []
        return bool(unlisted) and not set(unlisted).isdisjoint(routes())

    async def beat(
        self,
        member: str,
        *,
        at: float,
        silence: float,
        own_last: float,
        inherited: float,
        connections: Iterable[str],
    ) -> GapState:
        """Announces `member`, having first stored any gap as one that `connections` must list.

        There is a gap if the last heartbeat is more than `silence` ago or is before this
        process's `own_last`, or if another server has the data. `inherited` stands in for the
        last heartbeat in a store that has none.
        """
        history = await self._store.history()
        self._sockets_at_beat = self._store.sockets_opened
        arguments: list[str | float] = [member, at, silence, history, own_last, inherited]
        keys = [self._heartbeats, self._key]
        return GapState.read(
            await self._store.run(_BEAT, keys, [*arguments, *connections], durable=False)
        )

    async def stored(self) -> GapState:
        """The state as it is in the store, for a process that makes no heartbeats."""
        return GapState.read(await self._store.call("HGETALL", self._key))

    async def note_listing(self, name: str, gap: GapState, *, succeeded: bool) -> None:
        arguments = (gap.ended, name, "listed" if succeeded else "failed")
        await self._store.run(_NOTE_LISTING, [self._key], arguments, durable=False)

    async def note_unexplained(self, count: int) -> None:
        await self._store.run(_NOTE_UNEXPLAINED, [self._key], [count], durable=False)

    async def mark_old(self, since: float) -> None:
        await self._store.run(_MARK_OLD, [self._key], [since], durable=False)

    async def mark_recovered(self, since: float) -> None:
        await self._store.run(_MARK_RECOVERED, [self._key], [since, self._store.now()])

    @property
    def _has_reconnected(self) -> bool:
        return self._sockets_seen != self._store.sockets_opened

    @property
    def _awaits_first_answers(self) -> bool:
        state = self.state
        is_recent = self._store.now() < state.ended + FIRST_ANSWERS
        return is_recent and not state.old_since and not state.failed.issuperset(self.unlisted)

    async def _catch_up(self) -> None:
        """A new socket may lead to older data, so nothing is sent on the last heartbeat's word."""
        if self._read and self._has_reconnected:
            await self.refresh(older_than=float("inf"))
