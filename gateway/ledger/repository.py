"""Loads records and commits changes to them, each with its indexes and its event.

The rules live in Python, as plain edits of a record. The store only checks that the record is
still the one that they were applied to; if it is not, they are applied again to the one that is.
"""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Generic
from weakref import WeakValueDictionary

import msgspec

from gateway.events import FIELD, EventLog
from gateway.ledger.index import Entry, IndexReader
from gateway.ledger.journal import Journal
from gateway.ledger.keys import LedgerKeys
from gateway.ledger.records import Indexes, Job, Tombstone, moment_in, name_in
from gateway.ledger.rules import Conditions, Refusal, commit_if_allowed
from gateway.ledger.transaction import ReadSet, Stale, Transaction
from gateway.ledger.values import (
    ABSENT,
    TOKEN_SIZE,
    R,
    RecordCodec,
    Tombstoned,
    Versioned,
    encode_tombstone,
    token_of,
)
from gateway.lib.days import DEFAULT_ZONE
from gateway.lib.errors import NotFound
from gateway.lib.ids import key_in, programme_tag, record_key
from gateway.store import Script, Store, StoreUnavailable

_GET = Script("return redis.call('GET', KEYS[1])")
# If the record is unchanged: takes a part out of one queue, and adds it to any others that lack it.
_REQUEUE = Script(f"""#!lua flags=allow-oom
if redis.call('GETRANGE', KEYS[1], 0, {TOKEN_SIZE - 1}) ~= ARGV[1] then return end
redis.call('ZREM', KEYS[2], ARGV[2])
for at = 3, #KEYS do redis.call('ZADD', KEYS[at], 'NX', ARGV[at], ARGV[2]) end
""")


@dataclass(eq=False)
class Writers(Generic[R]):
    """The lock and newest version that this process's writers of one record share."""

    # Without it, the commits of a record's parts would keep making each other stale.
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    latest: Versioned[R] | None = None

    def newest(self, known: Versioned[R]) -> Versioned[R]:
        latest = self.latest
        return latest if latest and latest.record.revision > known.record.revision else known


class Repository(ABC, Generic[R]):
    """Loads one kind of record, and commits each change to it by compare-and-set.

    A subclass says how its records are indexed, and which changes make an event.
    """

    # Part of store keys, and the word for a record in errors.
    name: ClassVar[str]
    id_prefix: ClassVar[str]
    part_prefix: ClassVar[str]
    record_type: type[R]

    def __init__(self, store: Store, events: EventLog, journal: Journal | None = None) -> None:
        self.store = store
        self.keys = LedgerKeys(store, self.name)
        self.index = IndexReader(store, self.keys)
        self.codec = RecordCodec(store, self.name, self.record_type)
        self.journal = journal or Journal(store, lambda _: DEFAULT_ZONE)
        self._events = events
        self._decode = msgspec.msgpack.Decoder(self.record_type).decode
        self._writers: WeakValueDictionary[str, Writers[R]] = WeakValueDictionary()
        # This process's last commit in each programme before each reconnection to the store: the
        # record's key, its revision and the time.
        self._last_commits: dict[tuple[str, int], tuple[str, int, float]] = {}
        # Set on proof that the store has lost what was done after that time.
        self.lost_since: float | None = None

    @abstractmethod
    def indexes_for(self, record: R) -> Indexes: ...

    @abstractmethod
    def before_commit(self, before: R | None, after: R, now: float) -> bytes | None:
        """Dates a change that is about to be committed, and returns its event if it has one."""

    @abstractmethod
    def presume_sent(self, record: R, since: float) -> None:
        """After a restore: marks as unconfirmed whatever was still waiting to be sent."""

    def check_for(self, before: R | None, after: R) -> Callable[[], Awaitable[Conditions]] | None:
        """What a change must pass to be committed, or None. Every commit asks."""
        return None

    def reroute(self, record: R, sent_to: Mapping[str, Sequence[str]]) -> None:
        """After a restore: moves parts to the connections that were found to have them."""

    def committed(self, before: R | None, after: R) -> None:
        """Called after each commit, for logs and metrics."""

    def key_for(self, programme: str, idempotency_key: str) -> str:
        digest = self.store.encryptor.digest(f"{self.name} key", programme, idempotency_key)
        return record_key(programme, digest)

    async def get(self, programme: str, record_id: str) -> Versioned[R]:
        key = key_in(record_id, self.id_prefix)
        if key is None or (versioned := await self.load(programme, key)) is None:
            raise NotFound(self.name)
        return versioned

    async def load(self, programme: str, key: str) -> Versioned[R] | None:
        stored = await self.store.call("GET", self.keys.record(programme, key))
        found = self._decoded(programme, key, stored)
        return found if isinstance(found, Versioned) else None

    async def load_many(self, programme: str, keys: Sequence[str]) -> list[Versioned[R]]:
        """The records that exist, in the order of `keys`."""
        if not keys:
            return []
        values = await self.store.call("MGET", *(self.keys.record(programme, key) for key in keys))
        found = (self._decoded(programme, *pair) for pair in zip(keys, values, strict=True))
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

    async def load_entries(self, entries: Sequence[Entry]) -> list[Versioned[R]]:
        """The records that `index.merge` listed, in order, without any that have since gone."""
        loads = (self.load(programme, name_in(position)) for position, programme in entries)
        return [versioned for versioned in await asyncio.gather(*loads) if versioned]

    async def walk(
        self,
        programme: str,
        prefix: str,
        *,
        after: str | None = None,
        until: float = math.inf,
        read_set: ReadSet | None = None,
    ) -> AsyncIterator[Versioned[R]]:
        """Every record that the index lists under a prefix, oldest first, read a batch at a time.

        It starts past the position `after`, and stops short of the time `until`. The list is noted
        in `read_set`, for a commit that relies on the whole of it.
        """
        listed: list[str] | None = None
        if read_set:
            listed = read_set.lists[self.keys.index(programme), prefix] = []
        async for positions in self.index.batches(programme, prefix, after=after):
            if listed is not None:
                listed += positions
            keys = [name_in(position) for position in positions if moment_in(position) < until]
            for versioned in await self.load_many(programme, keys):
                yield versioned
            if len(keys) < len(positions):
                return

    def rely_on(self, read: Versioned[R], read_set: ReadSet) -> None:
        """Notes a record in `read_set`, for a commit that relies on its not having changed."""
        read_set.tokens[self.keys.record(read.record.programme, read.record.key)] = read.token

    async def walk_parts(
        self, programme: str, prefix: str
    ) -> AsyncIterator[tuple[Versioned[R], Any]]:
        """As `walk`, for a prefix that lists parts. Each comes with its record."""
        async for positions in self.index.batches(programme, prefix):
            for loaded in await self.load_parts(programme, list(map(name_in, positions))):
                yield loaded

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
        """Like `load`, but what it returns is on the store replicas too, so may be acknowledged."""
        stored = await self.store.run(_GET, [self.keys.record(programme, key)], [])
        return self.codec.decode(programme, key, stored)

    async def create(
        self, record: R, *, over: Tombstoned | None = None
    ) -> tuple[Versioned[R] | Tombstoned, bool]:
        """Returns what is now stored under the record's key, and whether this call stored it.

        Raises Locked or a rule's refusal, having written nothing. No rule refuses a record that
        goes `over` a tombstone, since a provider has it already.
        """
        try:
            return await self._commit(None, record, over), True
        except Stale as stale:
            existing = self.codec.decode(record.programme, record.key, stale.value)
        return (existing, False) if existing else await self.create(record)

    async def change(
        self, versioned: Versioned[R], edit: Callable[[R, float], object]
    ) -> Versioned[R]:
        """Commits what `edit(record, now)` does to a copy of the record, if it does anything.

        `edit` may be called again on a newer record, so it must check what it relies on.
        Raises Refusal if a rule does not allow the change.
        """
        programme, key = versioned.record.programme, versioned.record.key
        writers = self.writers_of(key)
        async with writers.lock:
            versioned = writers.newest(versioned)
            while True:
                try:
                    writers.latest = await self._apply(edit, versioned)
                except Stale as stale:
                    newer = self.codec.decode(programme, key, stale.value)
                else:
                    return writers.latest
                if not isinstance(newer, Versioned):
                    raise NotFound(self.name)
                versioned = newer

    async def requeue(self, programme: str, stray: Job) -> None:
        """Replaces a queue entry that its record does not account for with those that it does.

        If the record changes meanwhile, the entry stays, and comes up again when its lease ends.
        """
        key = str(key_in(stray.part_id, self.part_prefix))
        found = await self.look_up(programme, key)
        due = self._indexes_of(found).due if isinstance(found, Versioned) else {}
        if stray in due:
            return
        jobs = {job: at for job, at in due.items() if job.part_id == stray.part_id}
        queues = [self.keys.queue(programme, job.queue, job.connection) for job in (stray, *jobs)]
        keys, token = [self.keys.record(programme, key), *queues], found.token if found else ABSENT
        await self.store.run(_REQUEUE, keys, [token, stray.part_id, *map(str, jobs.values())])

    async def find_lost_commit(self, *, check_all: bool) -> float | None:
        """The time of a commit that the store confirmed and no longer has, as far as is known.

        Only commits from before a reconnection are looked for, unless `check_all`.
        """
        lost = []
        for (programme, sockets), commit in list(self._last_commits.items()):
            if check_all or sockets != self.store.sockets_opened:
                key, revision, at = commit
                try:
                    found = await self.look_up(programme, key)
                except StoreUnavailable:  # one shard's outage must not stop the others' work
                    continue
                if self._last_commits.get((programme, sockets)) is commit:
                    del self._last_commits[programme, sockets]
                if not found or (isinstance(found, Versioned) and found.record.revision < revision):
                    lost.append(at)
        return min(lost, default=None)

    def writers_of(self, key: str) -> Writers[R]:
        """While a caller keeps the result, each change starts from this process's latest one."""
        return self._writers.get(key) or self._writers.setdefault(key, Writers())

    async def ensure_journaled(self, versioned: Versioned[R]) -> Versioned[R]:
        """Gives a record from before the journal a commit, and with it its opening entries."""

        def mark(record: R, _: float) -> None:
            record.journaled = True

        return versioned if versioned.record.journaled else await self.change(versioned, mark)

    async def tombstone(
        self,
        programme: str,
        key: str,
        tombstone: Tombstone,
        *,
        over: Versioned[R] | Tombstoned | None,
    ) -> bool:
        """Replaces `over`, or nothing, with a tombstone. False if that is not what was there."""
        before = self._indexes_of(over) if isinstance(over, Versioned) else Indexes()
        # What was spent stays spent.
        tombstone = msgspec.structs.replace(tombstone, spend=dict(before.spend))
        transaction = self.transaction(programme, key, encode_tombstone(tombstone))
        transaction.reindex(before, Indexes())
        transaction.unlock(before.locks)
        try:
            await transaction.commit(expected=over.token if over else ABSENT)
        except Stale:
            return False
        return True

    def transaction(self, programme: str, key: str, value: bytes) -> Transaction:
        return Transaction(self.store, self.keys, programme, key, value)

    def _indexes_of(self, versioned: Versioned[R]) -> Indexes:
        return versioned.indexes or self.indexes_for(versioned.record)

    def _decoded(
        self, programme: str, key: str, value: bytes | None
    ) -> Versioned[R] | Tombstoned | None:
        """Reuses the version that this process has, or each part would decode the whole record."""
        latest = (writers := self._writers.get(key)) and writers.latest
        if latest and value and latest.token == token_of(value):
            return latest
        return self.codec.decode(programme, key, value)

    async def _apply(
        self, edit: Callable[[R, float], object], previous: Versioned[R]
    ) -> Versioned[R]:
        record = self._decode(msgspec.msgpack.encode(previous.record))
        edit(record, self.store.now())
        if record == previous.record:
            return previous
        return await self._commit(previous, record)

    async def _commit(
        self, previous: Versioned[R] | None, record: R, over: Tombstoned | None = None
    ) -> Versioned[R]:
        expected = replaced.token if (replaced := previous or over) else ABSENT
        before = previous.record if previous else None
        record.revision = before.revision + 1 if before else 1
        record.journaled = True
        event = self.before_commit(before, record, self.store.now())
        old, new = self._indexes_of(previous) if previous else Indexes(), self.indexes_for(record)
        value = self.codec.encode(record)

        transaction = self.transaction(record.programme, record.key, value)
        transaction.reindex(old, new)
        transaction.spend(old.spend, new.spend)
        opening = before is not None and not before.journaled
        self.journal.post(transaction, record, old.charges, new.charges, opening=opening)
        if new.locks != old.locks:
            transaction.lock(new.locks - old.locks, self.id_prefix + record.key)
            transaction.unlock(old.locks - new.locks)
        if event:
            transaction.write("XADD", self._events.key(record.programme), "*", FIELD, event)
        try:
            if not over and (check := self.check_for(before, record)):
                name = self.keys.record(record.programme, record.key)
                await commit_if_allowed(
                    transaction,
                    expected,
                    check=check,
                    read_stored=partial(self.store.run, _GET, [name], []),
                )
            else:
                await transaction.commit(expected=expected)
        except Refusal as refusal:
            refusal.rejected = record
            raise

        if event:
            self._events.announce(record.programme)
        commit = (record.key, record.revision, self.store.now())
        self._last_commits[record.programme, self.store.sockets_opened] = commit
        if over and over.tombstone.unexplained:
            self.lost_since = over.tombstone.sent_since
        self.committed(before, record)
        return Versioned(record, token_of(value), new)
