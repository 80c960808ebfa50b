"""Recording who did what, and finding it again.

Entries are in one stream. One sorted set lists them by action, by client and by order: each member
is a list's prefix and an entry's position. Nothing here is secret or personal, so none of it is
encrypted, and neither an erasure nor a key rotation has work to do.
"""

import asyncio
from collections.abc import AsyncIterator
from typing import TypedDict, Unpack

import msgspec
import structlog
from msgspec.structs import asdict

from gateway.audit.positions import END, START, Position
from gateway.store import Script, Store, StoreUnavailable, pack, unpack
from schemas.audit import AuditAction, AuditEntry, AuditQuery
from schemas.pages import Page, bad_cursor

# With two or more filters, a page reads at most this many entries of the shortest list, and checks
# each against the other filters.
MAX_EXAMINED = 500

# The trail's keys have this in place of a programme's name. No programme can have it.
_TAG = "@audit"
_BATCH_SIZE = 500

# A full store must still hand out codes, and take the erasure or the backup that comes next.
_APPEND = Script("""#!lua flags=allow-oom
local id = redis.call('XADD', KEYS[1], '*', 'e', ARGV[1])
local digits = string.format('%013.0f%05d', string.match(id, '(%d+)-(%d+)'))
for i = 2, #ARGV do redis.call('ZADD', KEYS[2], 0, ARGV[i] .. digits) end
""")

_REMOVE = Script("""#!lua flags=allow-oom
redis.call('XTRIM', KEYS[1], 'MINID', ARGV[1])
redis.call('ZREM', KEYS[2], unpack(ARGV, 2))
""")

log = structlog.get_logger()


class About(TypedDict, total=False):
    """What an entry is about, in our own words, names and ids. Never a caller's text."""

    detail: str | None
    programme: str | None
    connection: str | None
    order_id: str | None
    case_id: str | None


class _Stored(msgspec.Struct, array_like=True):
    action: AuditAction
    client: str | None
    detail: str | None = None
    programme: str | None = None
    connection: str | None = None
    order_id: str | None = None
    case_id: str | None = None


_Row = tuple[Position, _Stored]


class AuditTrail:
    """The record of who did what: appends entries, searches them and trims the old ones."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.key = store.tagged(_TAG, "entries")
        self._index_key = store.tagged(_TAG, "index")

    async def record(self, action: AuditAction, client: str | None, **about: Unpack[About]) -> None:
        """Call it once the request has passed its checks, and before it takes effect.

        It raises StoreUnavailable, so that nothing is done without its entry.
        """
        stored = _Stored(action, client, **about)
        keys = [self.key, self._index_key]
        # It does not wait for store replicas: losing one must not keep people from their codes.
        await self._store.run(_APPEND, keys, [pack(stored), *_lists(stored)], durable=False)

    async def record_if_possible(
        self, action: AuditAction, client: str | None, **about: Unpack[About]
    ) -> None:
        """Records an action that must go ahead even if the store is down, or else logs it."""
        try:
            await self.record(action, client, **about)
        except StoreUnavailable:
            log.warning("audit_entry_not_stored", action=action, client=client, **about)

    async def entries(self, query: AuditQuery) -> Page[AuditEntry]:
        """Newest first."""
        start = Position.first_at(query.since) if query.since else START
        end = Position.first_at(query.until) if query.until else END
        if query.cursor:
            if (last_seen := Position.from_entry_id(query.cursor)) is None:
                raise bad_cursor()
            end = min(end, last_seen)
        if end <= start:
            return Page([])
        wanted = _lists(query)
        count = (MAX_EXAMINED if len(wanted) > 1 else query.limit) + 1
        rows = await (
            self._listed(wanted, start, end, count) if wanted else self._newest(start, end, count)
        )
        found: list[AuditEntry] = []
        for examined, (position, stored) in enumerate(rows, 1):
            if stored and set(wanted) <= set(_lists(stored)):
                found.append(AuditEntry(id=position.entry_id, at=position.moment, **asdict(stored)))
            if len(found) == query.limit or examined == count - 1:
                return Page(found, position.entry_id if examined < len(rows) else None)
        return Page(found)

    async def trim(self, *, before: float) -> None:
        """Removes the entries made before that time."""
        async for rows in self._walk(Position(max(int(before * 1000), 1))):
            last, _ = rows[-1]
            kept_from = Position(last.millisecond, last.sequence + 1)
            keys, arguments = [self.key, self._index_key], [kept_from.stream_id, *_members(rows)]
            await self._store.run(_REMOVE, keys, arguments)

    async def rebuild_index(self) -> None:
        """Indexes every entry again after a restore, since a backup contains only the stream."""
        async for rows in self._walk(END):
            scored = (each for member in _members(rows) for each in ("0", member))
            await self._store.write("ZADD", self._index_key, *scored)

    async def _newest(self, start: Position, end: Position, count: int) -> list[_Row]:
        return await self._read("XREVRANGE", f"({end.stream_id}", start.stream_id, count)

    async def _listed(
        self, lists: list[str], start: Position, end: Position, count: int
    ) -> list[tuple[Position, _Stored | None]]:
        """The newest entries in the shortest of `lists`. One just removed by retention is None."""
        call, key = self._store.call, self._index_key
        spans = [(f"[{prefix}{start.digits}", f"({prefix}{end.digits}") for prefix in lists]
        sizes = await asyncio.gather(*(call("ZLEXCOUNT", key, *span) for span in spans))
        low, high = spans[sizes.index(min(sizes))]
        members = await call("ZRANGE", key, high, low, "BYLEX", "REV", "LIMIT", 0, count)
        positions = [Position.from_digits(member.decode().split()[-1]) for member in members]
        loaded = await asyncio.gather(
            *(self._read("XRANGE", each.stream_id, each.stream_id, 1) for each in positions)
        )
        return [rows[0] if rows else (at, None) for at, rows in zip(positions, loaded, strict=True)]

    async def _walk(self, end: Position) -> AsyncIterator[list[_Row]]:
        """Oldest first, a batch at a time."""
        start = "-"
        while rows := await self._read("XRANGE", start, f"({end.stream_id}", _BATCH_SIZE):
            yield rows
            start = f"({rows[-1][0].stream_id}"

    async def _read(self, command: str, first: str, last: str, count: int) -> list[_Row]:
        rows = await self._store.call(command, self.key, first, last, "COUNT", count)
        return [(Position.from_stream_id(id), unpack(value, _Stored)) for id, (_, value) in rows]


def _lists(of: _Stored | AuditQuery) -> list[str]:
    """The prefixes of the lists that an entry is in, or that a query asks for."""
    values = {"a": of.action, "c": of.client, "o": of.order_id}
    return [f"{letter}{value} " for letter, value in values.items() if value]


def _members(rows: list[_Row]) -> list[str]:
    return [prefix + position.digits for position, stored in rows for prefix in _lists(stored)]
