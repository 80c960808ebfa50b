"""One atomic compare-and-set: a stored value, and all that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from gateway.ledger.index import bounds
from gateway.ledger.journal_steps import JOURNAL_STEPS
from gateway.ledger.keys import LedgerKeys
from gateway.ledger.records import Indexes
from gateway.ledger.values import ABSENT, TOKEN_SIZE
from gateway.store import Script, Store, StoreLost
from gateway.store.hints import SWEEP_INTERVAL

_COMMIT = f"""
if redis.call('HGET', KEYS[#KEYS], 'id') ~= ARGV[2] then return {{'lost'}} end
local stored = redis.call('GET', KEYS[1]) or ''
if string.sub(stored, 1, {TOKEN_SIZE}) ~= ARGV[1] then return {{'changed', stored}} end
{JOURNAL_STEPS}
-- Each step is a command, an index in KEYS and arguments. The checks come first, so that a refusal
-- has written nothing.
for _, step in ipairs(cmsgpack.unpack(ARGV[3])) do
  local command, key, name = step[1], KEYS[step[2]], step[3]
  if command == 'AT_MOST' then
    local spent = tonumber(redis.call('HGET', key, name) or 0)
    if spent > tonumber(step[4]) then return {{'over', name, spent}} end
  elseif command == 'FREE' then
    local owner = redis.call('HGET', key, name)
    if owner then return {{'locked', owner}} end
  elseif steps[command] then
    steps[command](key, unpack(step, 3))
  elseif command == 'LISTS' then
    local entries = redis.call('ZRANGE', key, name, step[4], 'BYLEX')
    if table.concat(entries) ~= step[5] then return {{'outdated'}} end
  elseif command == 'HAS_TOKEN' then
    local other = redis.call('GET', key) or ''
    if string.sub(other, 1, {TOKEN_SIZE}) ~= name then return {{'outdated'}} end
  else
    redis.call(command, key, unpack(step, 3))
  end
end
return {{'done'}}
"""
# A full store refuses a new record at the script's first write, and so cleanly. It must go on
# taking changes: the provider's answer to an order that was sent has nowhere else to go.
_CREATE = Script(_COMMIT)
_CHANGE = Script("#!lua flags=allow-oom" + _COMMIT)

_MOST_ARGUMENTS = 1000  # Lua unpacks only so many at once
# Only work due within this many seconds gets a hint. A sweep finds later work in time.
_HINT_WITHIN = SWEEP_INTERVAL + 1

_Argument = bytes | str | float
_Step = list[str | int | msgspec.Raw]

# The steps are packed into one argument, which is far cheaper to send than a hundred.
_encode = msgspec.msgpack.Encoder().encode


class Stale(Exception):
    """The key does not have the expected version. `value` is what it has, or empty."""

    def __init__(self, value: bytes) -> None:
        self.value = value


class OverLimit(Exception):
    def __init__(self, counter: str, spent: int) -> None:
        self.counter = counter
        self.spent = spent


class Locked(Exception):
    def __init__(self, owner: str) -> None:
        self.owner = owner


@dataclass(slots=True)
class ReadSet:
    """What was read of other records, to decide that a commit may be made."""

    # Every position, in order, by the index's store key and a prefix.
    lists: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    # By the record's store key.
    tokens: dict[str, bytes] = field(default_factory=dict)


class ReadSetOutdated(Exception):
    pass


class Transaction:
    """One record's commit: checks and writes that the store runs together, or not at all."""

    def __init__(
        self, store: Store, keys: LedgerKeys, programme: str, key: str, value: bytes
    ) -> None:
        self._store = store
        self._keys = keys
        self._programme = programme
        self._numbers = {keys.record(programme, key): 1}
        self._checks: list[_Step] = []
        self._writes: list[_Step] = [["SET", 1, _as_text(value)]]
        self._rises: dict[str, int] = {}
        self._scheduled: list[tuple[str, float]] = []

    def write(self, command: str, key: str, *arguments: _Argument) -> None:
        """Adds a command, or one of the journal's steps. One with no arguments is left out."""
        if arguments:
            self._add(self._writes, command, key, arguments)

    def reindex(self, before: Indexes, after: Indexes) -> None:
        """Brings the index and the work queues from one state to the other."""
        keys, programme = self._keys, self._programme
        if before.entries != after.entries:
            index, added = keys.index(programme), after.entries - before.entries
            self.write("ZREM", index, *(before.entries - after.entries))
            self.write("ZADD", index, *[each for entry in added for each in ("0", entry)])
        for job in before.due.keys() - after.due.keys():
            self.write("ZREM", keys.queue(programme, job.queue, job.connection), job.part_id)
        for job, at in after.due.items():
            # A part that is parked again has the score that it had, but its lease must end.
            if at < 0 or at != before.due.get(job):
                queue = keys.queue(programme, job.queue, job.connection)
                self.write("ZADD", queue, at, job.part_id)
                self._scheduled.append((queue, at))

    def spend(self, before: Mapping[str, int], after: Mapping[str, int]) -> None:
        """Moves the spend counters from `before` to `after`."""
        if before == after:
            return
        key = self._keys.spend(self._programme)
        for counter in sorted({*before, *after}):
            amount = after.get(counter, 0) - before.get(counter, 0)
            if amount > 0:
                self._rises[counter] = amount
            if amount:
                self.write("HINCRBY", key, counter, amount)

    def lock(self, names: set[str], owner: str, *, force: bool = False) -> None:
        for name in names:
            if not force:
                self._add(self._checks, "FREE", self._keys.locks(self._programme), [name])
            self.write("HSET", self._keys.locks(self._programme), name, owner)

    def unlock(self, names: set[str]) -> None:
        self.write("HDEL", self._keys.locks(self._programme), *names)

    async def commit(
        self,
        *,
        expected: bytes,
        provided: ReadSet | None = None,
        at_most: Mapping[str, int] | None = None,
    ) -> None:
        """Raises Stale, OverLimit, Locked, ReadSetOutdated or StoreLost, and writes nothing.

        `at_most` limits spend counters. It stops only a rise.
        """
        checks = self._checks + self._checks_of(provided) if provided else [*self._checks]
        for counter, most in at_most.items() if at_most else ():
            if rise := self._rises.get(counter):
                key = self._keys.spend(self._programme)
                self._add(checks, "AT_MOST", key, (counter, most - rise))
        script = _CREATE if expected == ABSENT else _CHANGE
        identity = self._store.identity
        keys = [*self._numbers, await identity.key_beside(self._programme)]
        arguments = (expected, identity.id, _encode(checks + self._writes))
        match await self._store.run(script, keys, arguments):
            case [b"lost"]:
                self._store.lost = StoreLost(identity.id)
                raise StoreLost(identity.id)
            case [b"changed", value]:
                raise Stale(bytes(value))
            case [b"over", counter, spent]:
                raise OverLimit(counter.decode(), spent)
            case [b"locked", owner]:
                raise Locked(owner.decode())
            case [b"outdated"]:
                raise ReadSetOutdated
        soon = self._store.now() + _HINT_WITHIN
        for queue, at in self._scheduled:
            if at < soon:
                self._store.hints.post(queue, at)

    def _checks_of(self, read_set: ReadSet) -> list[_Step]:
        checks: list[_Step] = []
        for (index, prefix), positions in read_set.lists.items():
            entries = "".join(prefix + position for position in positions)
            self._add(checks, "LISTS", index, (*bounds(prefix), entries))
        for key, token in read_set.tokens.items():
            self._add(checks, "HAS_TOKEN", key, [token])
        return checks

    def _add(
        self, steps: list[_Step], command: str, key: str, arguments: Sequence[_Argument]
    ) -> None:
        texts = [each if type(each) is str else _as_text(each) for each in arguments]
        for start in range(0, len(texts), _MOST_ARGUMENTS):
            number = self._numbers.setdefault(key, len(self._numbers) + 1)
            steps.append([command, number, *texts[start : start + _MOST_ARGUMENTS]])


def _as_text(argument: _Argument) -> str | msgspec.Raw:
    """Encodes as a string: the store's MessagePack has no binary type, and Lua rounds numbers."""
    if isinstance(argument, bytes):
        return msgspec.Raw(b"\xdb" + len(argument).to_bytes(4) + argument)  # "str 32"
    return str(argument)
