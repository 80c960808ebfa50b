"""What the store remembers of each connection's feed: how far it was read, and who reads it now.

A poll's progress is written last and need not be durable: if it is lost, the list is read again.
"""

from contextlib import AbstractAsyncContextManager

import msgspec

from gateway.connections import Connection
from gateway.ledger.scheduler import LEASE
from gateway.lib.leases import lease
from gateway.orders.tracking.poll_schedule import feed_interval
from gateway.store import Script, Store

_BEGIN_POLL = Script("""#!lua flags=allow-oom
redis.call('HSETNX', KEYS[1], 'since', ARGV[1])
redis.call('HSETNX', KEYS[1], 'upgraded', redis.call('HGET', KEYS[1], 'polled') or 0)
redis.call('HSET', KEYS[1], 'owner', ARGV[2], 'not_before', ARGV[3])
return redis.call('HGETALL', KEYS[1])
""")
_UPDATE = Script("""#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], 'owner') == ARGV[1] then
  redis.call('HSET', KEYS[1], unpack(ARGV, 2))
end
""")
_BEGIN = Script("""#!lua flags=allow-oom
redis.call('HSETNX', KEYS[1], 'since', ARGV[1])
""")
_REWIND = Script("""#!lua flags=allow-oom
local state = redis.call('HMGET', KEYS[1], 'held_from', 'held_until', 'listed')
local from, till = ARGV[1], tonumber(state[2] or 0)
if tonumber(state[3] or 0) < till and tonumber(state[1]) < tonumber(from) then from = state[1] end
redis.call('HSET', KEYS[1], 'held_from', from)
if till < tonumber(ARGV[2]) then redis.call('HSET', KEYS[1], 'held_until', ARGV[2]) end
""")


class FeedState(msgspec.Struct, frozen=True, kw_only=True):
    """How far one connection's feed has been read.

    Field names here are stored data. Times are epoch seconds on the store's clock.
    """

    # The lease's token at the latest poll. Only that poll may record its progress.
    owner: str = ""
    # The end of the pause after a poll.
    not_before: float = 0
    # 1 while pingbacks are announcing the changes, so that polls can be further apart.
    pinged: int = 0
    # Every change before this has been seen.
    since: float = 0
    # The adapter's own note of where its last list ended.
    bookmark: str = ""
    # Since when the feed has had no gap. 0: it has yet to begin.
    unbroken_since: float = 0
    # When the last poll that did not fail began, and the last of those that called the provider.
    polled: float = 0
    listed: float = 0
    failing_since: float = 0
    # How many pingbacks have come, and how many of them a poll has followed.
    cued: int = 0
    served: int = 0
    # A rewind, under its stored names: polls reach back to `held_from`, until one that began after
    # `held_until` has succeeded.
    held_from: float = 0
    held_until: float = 0
    # Roughly when a send last ended without an order to follow.
    send_failed: float = 0
    # The last poll by a release that kept no finished order on the watch queue.
    upgraded: float = 0

    @property
    def start(self) -> float:
        return min(self.since, self.held_from) if self.listed < self.held_until else self.since


class FeedStates:
    """Reads and updates each connection's `FeedState`, which all gateways share."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def begin(self, connection: str) -> None:
        await self._store.run(_BEGIN, [self.key(connection)], [self._store.now()])

    async def cue(self, connection: str) -> None:
        await self._store.write("HINCRBY", self.key(connection), "cued", 1)
        self._store.hints.post(self.key(connection))

    async def note_failed_send(self, connection: str) -> None:
        await self._store.call("HSET", self.key(connection), "send_failed", self._store.now())

    async def due_at(self, connection: Connection) -> float:
        """When the next poll is due."""
        state = await self._read(connection.name)
        if state.cued > state.served:
            return state.not_before
        interval = feed_interval(connection, pinged=bool(state.pinged))
        return max(state.polled + interval, state.not_before)

    def leased(self, connection: str) -> AbstractAsyncContextManager[str | None]:
        name = self._store.key("lease", "feed", connection)
        return lease(self._store, name, seconds=LEASE, durable=False)

    async def begin_poll(self, connection: str, owner: str) -> FeedState:
        """For the lease's owner. A poll that then records nothing is repeated after a pause."""
        now, keys = self._store.now(), [self.key(connection)]
        return _decode(
            await self._store.run(_BEGIN_POLL, keys, (now, owner, now + LEASE), durable=False)
        )

    async def update(self, connection: str, taken: FeedState, **fields: str | float) -> None:
        """Does nothing if another worker has taken over."""
        arguments = [taken.owner, *(each for pair in fields.items() for each in pair)]
        await self._store.run(_UPDATE, [self.key(connection)], arguments, durable=False)

    async def rewind(self, connection: str, *, since: float, until: float) -> None:
        """Makes polls list changes from `since` again, until one begun after `until` succeeds."""
        await self._store.run(_REWIND, [self.key(connection)], [since, until])

    async def covers(self, connection: Connection, since: float) -> bool:
        """Whether the feed has been read without a gap since then, and is being read still."""
        state = await self._read(connection.name)
        is_late = self._store.now() > state.polled + 2 * feed_interval(connection) + LEASE
        return 0 < state.unbroken_since <= since and not (state.failing_since or is_late)

    def key(self, connection: str) -> str:
        return self._store.key("feed", connection)

    async def _read(self, connection: str) -> FeedState:
        return _decode(await self._store.call("HGETALL", self.key(connection)))


def _decode(reply: list[bytes]) -> FeedState:
    fields = [each.decode() for each in reply]
    by_name = dict(zip(fields[::2], fields[1::2], strict=True))
    return msgspec.convert(by_name, FeedState, strict=False)
