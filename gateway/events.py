"""Each programme's event log: the outbox that webhooks are sent from, and that pollers read.

It is a stream. The store numbers its entries as they commit, so a cursor never skips one.
"""

import hashlib
import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

import msgspec

from gateway.lib.ids import short
from gateway.store import Script, Store, pack, unpack

START = "0-0"
# The one field of each entry.
FIELD = "e"
# The most unwanted events that one page passes over, and how many it reads at a time meanwhile.
MAX_SKIPPED = 1000
_SCAN_BATCH = 200

_READ = Script("""#!lua flags=no-writes
return redis.call('XRANGE', KEYS[1], ARGV[1], '+', 'COUNT', ARGV[2])
""")

# The second key keeps the last position removed, by which a poller's stale cursor is known.
_TRIM = Script("""#!lua flags=allow-oom
local last = redis.call('XREVRANGE', KEYS[1], '(' .. ARGV[1], '-', 'COUNT', 1)[1]
if not last then return 0 end
redis.call('SET', KEYS[2], last[1])
return redis.call('XTRIM', KEYS[1], 'MINID', ARGV[1])
""")


class _Stored(msgspec.Struct, array_like=True):
    type: str
    data: bytes
    traceparent: str | None = None


class Event(msgspec.Struct, frozen=True, kw_only=True):
    programme: str
    # The entry's id in the stream.
    position: str
    type: str
    # As JSON.
    data: bytes
    traceparent: str | None

    @property
    def id(self) -> str:
        return event_id(self.programme, self.position)

    @property
    def timestamp(self) -> datetime:
        return datetime.fromtimestamp(int(self.position.partition("-")[0]) / 1000, UTC)


class Selection(msgspec.Struct, frozen=True):
    """The wanted events in a stretch of the log."""

    events: list[Event]
    # Where the next stretch starts: past any unwanted events that followed these.
    after: str
    has_more: bool


def stored_event(type: str, data: msgspec.Struct, traceparent: str | None = None) -> bytes:
    """What a script adds to the stream, as `XADD key * FIELD value`."""
    return pack(_Stored(type, msgspec.json.encode(data), traceparent))


def event_from(programme: str, position: bytes, stored: bytes) -> Event:
    entry = unpack(stored, _Stored)
    return Event(
        programme=programme,
        position=position.decode(),
        type=entry.type,
        data=entry.data,
        traceparent=entry.traceparent,
    )


def event_id(programme: str, position: str) -> str:
    return f"{_id_prefix(programme)}{position.replace('-', '_')}"


def position_before(moment: datetime) -> str:
    """Reading after this gives the events of that moment and later."""
    return f"{round(moment.timestamp() * 1000) - 1}-{'9' * 15}"


def position_of(programme: str, event_id: str) -> str | None:
    """None if this is not the id of one of the programme's events."""
    match = re.fullmatch(_id_prefix(programme) + r"([0-9]{1,15})_([0-9]{1,15})", event_id)
    return f"{match[1]}-{match[2]}" if match else None


@lru_cache(maxsize=4096)
def _id_prefix(programme: str) -> str:
    # Positions repeat between programmes, and one endpoint may get the events of several.
    return f"evt_{short(hashlib.sha256(programme.encode()).digest(), 10)}_"


class EventLog:
    """Appends, reads and trims each programme's stream of events."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def key(self, programme: str) -> str:
        return self._store.tagged(programme, "events")

    async def append(self, programme: str, type: str, data: msgspec.Struct) -> None:
        await self._store.write("XADD", self.key(programme), "*", FIELD, stored_event(type, data))
        self.announce(programme)

    def announce(self, programme: str) -> None:
        """Call it after adding an event, so that delivery does not wait for the next sweep."""
        self._store.hints.post(self.key(programme))

    async def read(self, programme: str, *, after: str = START, limit: int) -> list[Event]:
        """Reads only events that store replicas have too, so a failover cannot undo a cursor."""
        entries = await self._store.run(_READ, [self.key(programme)], [f"({after}", limit])
        return [event_from(programme, position, fields[1]) for position, fields in entries]

    async def select(
        self, programme: str, wants: Callable[[str], bool], *, after: str, limit: int
    ) -> Selection:
        """Reads on past unwanted types, or a cursor made from an event's id might never move."""
        events: list[Event] = []
        skipped, count = 0, limit + 1
        while True:
            batch = await self.read(programme, after=after, limit=count)
            for event in batch:
                if len(events) == limit or skipped == MAX_SKIPPED:
                    return Selection(events, after, has_more=True)
                if wants(event.type):
                    events.append(event)
                else:
                    skipped += 1
                after = event.position
            if len(batch) < count:
                return Selection(events, after, has_more=False)
            count = _SCAN_BATCH

    async def find(self, programme: str, position: str) -> Event | None:
        entries = await self._store.call("XRANGE", self.key(programme), position, position)
        return event_from(programme, entries[0][0], entries[0][1][1]) if entries else None

    async def trim(self, programme: str, *, below: str) -> int:
        """Removes the events before a position, and returns their number."""
        keys = [self.key(programme), self.trimmed_key(programme)]
        removed: int = await self._store.run(_TRIM, keys, [below])
        return removed

    async def trimmed_beyond(self, programme: str, position: str) -> str | None:
        """The last position removed, if that is later than `position`."""
        last: str = (await self._store.call("GET", self.trimmed_key(programme)) or b"").decode()
        return last if last and _in_order(last) > _in_order(position) else None

    def trimmed_key(self, programme: str) -> str:
        return self._store.tagged(programme, "events", "trimmed")


def _in_order(position: str) -> list[int]:
    return [int(part) for part in position.split("-")]
