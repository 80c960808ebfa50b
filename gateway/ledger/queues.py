"""The work queues in the store, and what this process knows of when each next has work.

The queues themselves are the only record. What is known here comes from hints and from leasing,
and a sweep of every queue makes up for whatever those miss.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gateway.connections import Block
from gateway.ledger.parking import BAND, offset_of
from gateway.store import Script, Store

# Returns the first score of each queue. EXISTS counts the queues that are not empty, so the reading
# can stop at the last of them.
_FIRST_SCORES = Script("""#!lua flags=no-writes
local left, found = 0, {}
for from = 1, #KEYS, 1000 do
  left = left + redis.call('EXISTS', unpack(KEYS, from, math.min(from + 999, #KEYS)))
end
for at, key in ipairs(KEYS) do
  if #found == left then break end
  local score = redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]
  if score then found[#found + 1] = {at - 1, score} end
end
return found
""")
_LEASE = Script("""#!lua flags=allow-oom
local replies = {}
for at, key in ipairs(KEYS) do
  local low, high, most, newest_first = unpack(ARGV, 4 * at - 2, 4 * at + 1)
  local leased
  if newest_first == '1' then
    leased = redis.call('ZRANGE', key, high, low, 'BYSCORE', 'REV', 'LIMIT', 0, most)
  else
    leased = redis.call('ZRANGE', key, low, high, 'BYSCORE', 'LIMIT', 0, most)
  end
  for _, member in ipairs(leased) do redis.call('ZADD', key, ARGV[1], member) end
  local first = redis.call('ZRANGE', key, low, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
  replies[at] = {leased, first[2] or false}
end
return replies
""")
# A part may have been parked, or done with, since the renewal was decided on.
_RENEW = Script("""#!lua flags=allow-oom
for at = 2, #ARGV do
  if tonumber(redis.call('ZSCORE', KEYS[1], ARGV[at]) or -1) >= 0 then
    redis.call('ZADD', KEYS[1], 'GT', ARGV[1], ARGV[at])
  end
end
""")


class Wanted(NamedTuple):
    """What to lease from one queue."""

    most: int
    newest_first: bool = False
    # What stops the queue's connection now. Parts that are parked for this are left alone.
    block: Block | None = None


class Queues:
    """Leases due parts from the work queues, and remembers when each queue next has work.

    A queue is named by its key in the store.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._due_at: dict[str, float] = {}
        # The block under which `_due_at` was worked out, for the queues that had one.
        self.blocks: dict[str, Block] = {}
        self._used: set[str] = set()

    def expect(self, key: str, at: float) -> None:
        """Notes that a queue may have work by then. Too early a time costs one read."""
        self._due_at[key] = min(at, self._due_at.get(key, at))
        self._used.add(key)

    def due(self) -> list[str]:
        now = self._store.now()
        return [key for key, at in self._due_at.items() if at <= now]

    def forget(self, key: str) -> None:
        self._due_at.pop(key, None)
        self.blocks.pop(key, None)

    async def sweep(self, keys: Iterable[str]) -> None:
        """Reads when each of one programme's queues next has work."""
        # Those that have had work go first, so that the rest need seldom be read one by one.
        ordered = sorted(keys, key=self._used.__contains__, reverse=True)
        for at, score in await self._store.run(_FIRST_SCORES, ordered, [], durable=False):
            self.expect(ordered[at], float(score))

    async def lease(self, wanted: Mapping[str, Wanted], *, until: float) -> dict[str, list[str]]:
        """Takes due parts from queues of one programme, and returns their ids."""
        now = self._store.now()
        spans = [(key, *span) for key, each in wanted.items() for span in _spans(each.block)]
        arguments: list[float | str] = [until]
        for key, low, offset in spans:
            arguments += (low, now - offset, wanted[key].most, int(wanted[key].newest_first))
        # Forgotten before the call, so that a hint which arrives during the call is kept.
        for key, each in wanted.items():
            self.forget(key)
            if each.block:
                self.blocks[key] = each.block
        try:
            keys = [key for key, _, _ in spans]
            replies = await self._store.run(_LEASE, keys, arguments, durable=False)
        except Exception:
            for key in wanted:
                self.expect(key, now)
            raise
        leased: dict[str, list[str]] = {key: [] for key in wanted}
        for (key, _, offset), (members, first) in zip(spans, replies, strict=True):
            leased[key] += (member.decode() for member in members)
            if first:
                self.expect(key, float(first) + offset)
        return leased

    async def fell_due(self, key: str, *, after: float, until: float) -> list[str]:
        """The ids of the parts that fell due between the two times. It leases none of them."""
        members = await self._store.call("ZRANGE", key, f"({after}", until, "BYSCORE")
        return [member.decode() for member in members]

    async def renew(self, key: str, part_ids: Sequence[str], *, until: float) -> None:
        await self._store.run(_RENEW, [key], [until, *part_ids], durable=False)


def _spans(block: Block | None) -> list[tuple[float | str, float]]:
    """The ranges of scores that are due, each as its lowest score and its offset from now."""
    if block is None:
        return [("-inf", 0)]
    offset = offset_of(block)
    return [("-inf", offset), (BAND - offset, 0)]
