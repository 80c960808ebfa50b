"""A book of records. Each change is one script: the record, its filing and its event together.

The rules live in Python, as plain functions of a record. The script only checks that the record is
still the one that they were applied to; if it is not, they are applied again to the one that is.
"""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakValueDictionary

import msgspec

from gateway.events import FIELD, EventLog
from gateway.ledger.records import Indexes, QueueKind, Record, Tombstone
from gateway.lib.errors import NotFound
from gateway.lib.ids import key_in, programme_tag, record_key
from gateway.lib.tasks import in_batches
from gateway.store import Script, Store, pack, unpack

R = TypeVar("R", bound=Record[Any])

# A stored value is a stamp that is new with every commit, one of these marks, and the content.
_TOKEN_SIZE = 8
_RECORD, _TOMBSTONE = b"r", b"t"

_COMMIT = """
local stored = redis.call('GET', KEYS[1]) or ''
if string.sub(stored, 1, 8) ~= ARGV[1] then return {'changed', stored} end

-- The rest of ARGV is steps of the form: length, command, index in KEYS, arguments.
-- The checks come first, so that a refusal has written nothing.
local at = 2
while at <= #ARGV do
  local length, command, key = tonumber(ARGV[at]), ARGV[at + 1], KEYS[tonumber(ARGV[at + 2])]
  local name = ARGV[at + 3]
  if command == 'AT_MOST' then
    local spent = tonumber(redis.call('HGET', key, name) or 0)
    if spent > tonumber(ARGV[at + 4]) then return {'over', name, spent} end
  elseif command == 'FREE' then
    local holder = redis.call('HGET', key, name)
    if holder then return {'locked', holder} end
  else
    redis.call(command, key, unpack(ARGV, at + 3, at + length + 2))
  end
  at = at + length + 3
end
return {'done'}
"""
# A full store refuses a new record at the script's first write, and so cleanly. It must go on
# taking changes: the provider's answer to an order that was sent has nowhere else to go.
_CREATE = Script(_COMMIT)
_CHANGE = Script("#!lua flags=allow-oom" + _COMMIT)
_GET = Script("return redis.call('GET', KEYS[1])")

_MOST_ARGUMENTS = 1000  # Lua unpacks only so many at once


@dataclass(frozen=True, slots=True)
class Versioned(Generic[R]):
    """A record as it was stored at one moment. Never change it in place."""

    record: R
    token: bytes
    indexes: Indexes | None = None


@dataclass(frozen=True, slots=True)
class Tombstoned:
    tombstone: Tombstone
    token: bytes


class OverLimit(Exception):
    def __init__(self, counter: str, spent: int) -> None:
        self.counter = counter
        self.spent = spent


class Locked(Exception):
    def __init__(self, holder: str) -> None:
        self.holder = holder


class Repository(ABC, Generic[R]):
    # Part of store keys, and the word for a record in errors.
    name: ClassVar[str]
    id_prefix: ClassVar[str]
    part_prefix: ClassVar[str]
    record_type: type[R]

    def __init__(self, store: Store, events: EventLog) -> None:
        self.store = store
        self._events = events
        self._decode = msgspec.msgpack.Decoder(self.record_type).decode
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @abstractmethod
    def indexes_for(self, record: R) -> Indexes: ...

    @abstractmethod
    def before_commit(self, before: R | None, after: R, now: float) -> bytes | None:
        """Dates a change that is about to be committed, and returns its event if it has one."""

    @abstractmethod
    def presume_sent(self, record: R, since: float) -> None:
        """After a restore: puts in doubt whatever the record was still waiting to send."""

    def reroute(self, record: R, sent_to: Mapping[str, Sequence[str]]) -> None:
        """After a restore: moves parts to the connections that were found to have them."""

    def committed(self, before: R | None, after: R) -> None:
        """For logs and metrics."""

    def key_for(self, programme: str, idempotency_key: str) -> str:
        digest = self.store.encryptor.digest(f"{self.name} key", programme, idempotency_key)
        return record_key(programme, digest)

    def index_key(self, programme: str) -> str:
        return self.store.tagged(programme, f"{self.name}-index")

    def due_key(self, programme: str, queue: QueueKind, connection: str) -> str:
        return self.store.tagged(programme, f"{self.name}-due", queue, connection)

    def spend_key(self, programme: str) -> str:
        return self.store.tagged(programme, "spend")

    async def get(self, programme: str, record_id: str) -> Versioned[R]:
        key = key_in(record_id, self.id_prefix)
        if key is None or (versioned := await self.load(programme, key)) is None:
            raise NotFound(self.name)
        return versioned

    async def load(self, programme: str, key: str) -> Versioned[R] | None:
        stored = await self.store.call("GET", self._key(programme, key))
        found = self._opened(programme, key, stored)
        return found if isinstance(found, Versioned) else None

    async def load_many(self, programme: str, keys: Sequence[str]) -> list[Versioned[R]]:
        """Those that exist, in order."""
        if not keys:
            return []
        values = await self.store.call("MGET", *(self._key(programme, key) for key in keys))
        found = (self._opened(programme, *pair) for pair in zip(keys, values, strict=True))
        return [each for each in found if isinstance(each, Versioned)]

    async def load_parts(
        self, programme: str, ids: Sequence[str]
    ) -> list[tuple[Versioned[R], Any]]:
        """Each part that exists, with its record."""
        keys = {part_id: str(key_in(part_id, self.part_prefix)) for part_id in ids}
        loaded = await self.load_many(programme, list(set(keys.values())))
        records = {versioned.record.key: versioned for versioned in loaded}
        return [
            (versioned, versioned.record.get_part(part_id))
            for part_id, key in keys.items()
            if (versioned := records.get(key))
        ]

    async def locate(self, identifier: str, programmes: Sequence[str]) -> Versioned[R] | None:
        """The record with this id, or with a part of this id, in whichever programme has it."""
        if key := key_in(identifier, self.part_prefix) or key_in(identifier, self.id_prefix):
            for programme in programmes:
                if key.startswith(programme_tag(programme)) and (
                    versioned := await self.load(programme, key)
                ):
                    return versioned
        return None

    async def look_up(self, programme: str, key: str) -> Versioned[R] | Tombstoned | None:
        """Like `load`, but what it returns is on the replicas too, and so may be acknowledged."""
        stored = await self.store.run(_GET, [self._key(programme, key)], [])
        return self._opened(programme, key, stored)

    async def create(
        self, record: R, *, limits: Mapping[str, int] | None = None, over: Tombstoned | None = None
    ) -> tuple[Versioned[R] | Tombstoned, bool]:
        """Returns what is now stored under the record's key, and whether this call stored it.

        Raises OverLimit or Locked, having written nothing.
        """
        result = await self._commit(None, record, over.token if over else b"", limits)
        if isinstance(result, Versioned):
            return result, True
        existing = self._opened(record.programme, record.key, result)
        return (existing, False) if existing else await self.create(record, limits=limits)

    async def change(
        self,
        versioned: Versioned[R],
        edit: Callable[[R, float], object],
        *,
        limits: Mapping[str, int] | None = None,
    ) -> Versioned[R]:
        """Commits what `edit(record, now)` does to a copy of the record, if it does anything.

        `edit` may be called again on a newer record, so it must check what it relies on.
        """
        programme, key = versioned.record.programme, versioned.record.key
        # Fulfilments of one order would otherwise keep undoing each other's attempts.
        async with self._turns.setdefault(key, asyncio.Lock()):
            while True:
                record = self._decode(msgspec.msgpack.encode(versioned.record))
                edit(record, self.store.now())
                if record == versioned.record:
                    return versioned
                result = await self._commit(versioned, record, versioned.token, limits)
                if isinstance(result, Versioned):
                    return result
                newer = self._opened(programme, key, result)
                if not isinstance(newer, Versioned):
                    raise NotFound(self.name)
                versioned = newer

    async def tombstone(
        self,
        programme: str,
        key: str,
        tombstone: Tombstone,
        *,
        over: Versioned[R] | Tombstoned | None,
    ) -> bool:
        """Replaces `over`, or nothing, with a tombstone. False if that is not what was there."""
        before = self.indexes_for(over.record) if isinstance(over, Versioned) else Indexes()
        tombstone = msgspec.structs.replace(tombstone, spend=dict(before.spend))
        value = os.urandom(_TOKEN_SIZE) + _TOMBSTONE + pack(tombstone)
        # What was spent stays spent.
        steps = self._steps(programme, key, value, before, Indexes(spend=before.spend), {})
        reply = await self.store.run(_CHANGE, *steps.call(over.token if over else b""))
        return bool(reply[0] == b"done")

    async def stored(self, programme: str) -> AsyncIterator[dict[str, bytes]]:
        """Every record and tombstone as stored, by key, a batch at a time; some perhaps twice."""
        prefix = self._key(programme, "")
        async for names in in_batches(self.store.scan(f"{prefix}*"), 200):
            pairs = zip(names, await self.store.call("MGET", *names), strict=True)
            yield {name.decode().removeprefix(prefix): value for name, value in pairs if value}

    async def reencrypt(self, programme: str, key: str, stored: bytes) -> bool:
        """Seals a value from `stored` under the current key. False if it had no need."""
        encryptor, context = self.store.encryptor, self._context(programme, key)
        head, content = stored[: _TOKEN_SIZE + 1], stored[_TOKEN_SIZE + 1 :]
        if not head.endswith(_RECORD) or encryptor.is_current(content):
            return False
        # The stamp stays, so work in progress on the record is not disturbed.
        value = head + encryptor.encrypt(encryptor.decrypt(content, context), context)
        steps = self._steps(programme, key, value, Indexes(), Indexes(), {})
        reply = await self.store.run(_CHANGE, *steps.call(head[:_TOKEN_SIZE]))
        if reply[0] == b"changed":
            await self.reencrypt(programme, key, reply[1])
        return True

    async def import_raw(
        self, programme: str, key: str, stored: bytes
    ) -> Versioned[R] | Tombstoned | None:
        """Files a value from another store's `stored`. None if the key is taken."""
        found = self._opened(programme, key, stored)
        if found is None:
            return None
        if isinstance(found, Versioned):
            indexes = self.indexes_for(found.record)
        else:
            indexes = Indexes(spend=found.tombstone.spend)
        # A live backup can show a lock with both its old holder and its new one.
        locks, indexes.locks = indexes.locks, set()
        steps = self._steps(programme, key, stored, Indexes(), indexes, {})
        for lock in locks:
            steps.add("HSET", self.store.tagged(programme, "locks"), lock, self.id_prefix + key)
        reply = await self.store.run(_CREATE, *steps.call(b""))
        return found if reply[0] == b"done" else None

    async def positions(
        self,
        programme: str,
        prefix: str,
        *,
        after: str | None = None,
        limit: int,
        newest_first: bool = False,
    ) -> list[str]:
        """What follows `prefix` in the index entries that have it, in order."""
        low, high = f"[{prefix}", f"({prefix}~"
        if newest_first:
            span = [f"({prefix}{after}" if after else high, low, "BYLEX", "REV"]
        else:
            span = [f"({prefix}{after}" if after else low, high, "BYLEX"]
        entries = await self.store.call(
            "ZRANGE", self.index_key(programme), *span, "LIMIT", 0, limit
        )
        return [entry.decode().removeprefix(prefix) for entry in entries]

    async def walk(
        self, programme: str, prefix: str, *, after: str | None = None
    ) -> AsyncIterator[list[str]]:
        """All of `positions`, oldest first, a batch at a time. Not for a request's path."""
        while batch := await self.positions(programme, prefix, after=after, limit=200):
            yield batch
            after = batch[-1]

    async def count(self, programme: str, prefix: str) -> int:
        key = self.index_key(programme)
        return int(await self.store.call("ZLEXCOUNT", key, f"[{prefix}", f"({prefix}~"))

    def _key(self, programme: str, key: str) -> str:
        return self.store.tagged(programme, self.name, key)

    def _context(self, programme: str, key: str) -> str:
        """What a record is sealed for. Stored data opens with no other wording."""
        return f"{self.name} {programme} {key}"

    def _opened(
        self, programme: str, key: str, stored: bytes | None
    ) -> Versioned[R] | Tombstoned | None:
        if not stored:
            return None
        token, content = stored[:_TOKEN_SIZE], stored[_TOKEN_SIZE + 1 :]
        if stored.startswith(_TOMBSTONE, _TOKEN_SIZE):
            return Tombstoned(unpack(content, Tombstone), token)
        packed = self.store.encryptor.decrypt(content, self._context(programme, key))
        return Versioned(unpack(packed, self.record_type), token)

    async def _commit(
        self,
        versioned: Versioned[R] | None,
        record: R,
        expected: bytes,
        limits: Mapping[str, int] | None,
    ) -> Versioned[R] | bytes:
        """The new state, or the stored value that was there instead of the expected one."""
        before = versioned.record if versioned else None
        programme, key = record.programme, record.key
        record.revision = before.revision + 1 if before else 1
        event = self.before_commit(before, record, self.store.now())
        filed = (
            (versioned.indexes or self.indexes_for(versioned.record)) if versioned else Indexes()
        )
        indexes = self.indexes_for(record)
        token = os.urandom(_TOKEN_SIZE)
        encrypted = self.store.encryptor.encrypt(pack(record), self._context(programme, key))
        steps = self._steps(
            programme, key, token + _RECORD + encrypted, filed, indexes, limits or {}
        )
        if event:
            steps.add("XADD", self._events.key(programme), "*", FIELD, event)
        match await self.store.run(_CHANGE if versioned else _CREATE, *steps.call(expected)):
            case [b"changed", stored]:
                return bytes(stored)
            case [b"over", counter, spent]:
                raise OverLimit(counter.decode(), spent)
            case [b"locked", holder]:
                raise Locked(holder.decode())
        if event:
            self._events.added.set()
        self.committed(before, record)
        return Versioned(record, token, indexes)

    def _steps(
        self,
        programme: str,
        key: str,
        value: bytes,
        before: Indexes,
        after: Indexes,
        limits: Mapping[str, int],
    ) -> "_Steps":
        own_key, locks = self._key(programme, key), self.store.tagged(programme, "locks")
        spending = {
            counter: amount
            for counter in ({*before.spend, *after.spend} if before.spend != after.spend else ())
            if (amount := after.spend.get(counter, 0) - before.spend.get(counter, 0))
        }
        steps = _Steps(own_key)
        for counter, limit in limits.items():
            if (amount := spending.get(counter, 0)) > 0:
                steps.add("AT_MOST", self.spend_key(programme), counter, limit - amount)
        for lock in after.locks - before.locks:
            steps.add("FREE", locks, lock)

        steps.add("SET", own_key, value)
        for lock in after.locks - before.locks:
            steps.add("HSET", locks, lock, self.id_prefix + key)
        for lock in before.locks - after.locks:
            steps.add("HDEL", locks, lock)
        if before.entries != after.entries:
            index, added = self.index_key(programme), after.entries - before.entries
            steps.add("ZREM", index, *(before.entries - after.entries))
            steps.add("ZADD", index, *[each for entry in added for each in (0, entry)])
        for job in before.due.keys() - after.due.keys():
            steps.add("ZREM", self.due_key(programme, job.queue, job.connection), job.part_id)
        for job, at in after.due.items() - before.due.items():
            steps.add("ZADD", self.due_key(programme, job.queue, job.connection), at, job.part_id)
        for counter, amount in spending.items():
            steps.add("HINCRBY", self.spend_key(programme), counter, amount)
        return steps


class _Steps:
    """The arguments of the commit script."""

    def __init__(self, own_key: str) -> None:
        self._keys = {own_key: 1}
        self._arguments: list[bytes | str | float] = []

    def add(self, command: str, key: str, *arguments: bytes | str | float) -> None:
        """A command with no arguments is left out."""
        for start in range(0, len(arguments), _MOST_ARGUMENTS):
            some = arguments[start : start + _MOST_ARGUMENTS]
            index = self._keys.setdefault(key, len(self._keys) + 1)
            self._arguments += (len(some), command, index, *some)

    def call(self, expected: bytes) -> tuple[list[str], list[bytes | str | float]]:
        return list(self._keys), [expected, *self._arguments]
