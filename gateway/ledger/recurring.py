"""Work that is done for each connection now and then, by one gateway of all that share a store."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from gateway.connections import Connection, Connections
from gateway.ledger.scheduler import TICK
from gateway.lib.leases import lease
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Script, Store

# Returns whether the work is due, when it was last tried, and when the last complete run began.
_BEGIN_IF_DUE = Script("""#!lua flags=allow-oom
if ARGV[4] == '1' then redis.call('HSETNX', KEYS[1], 'done', ARGV[1]) end
local state = redis.call('HMGET', KEYS[1], 'tried', 'done')
local now, tried, done = tonumber(ARGV[1]), state[1] or '0', state[2] or '0'
if now < tried + ARGV[2] or now < done + ARGV[3] then return {0, tried, done} end
redis.call('HSET', KEYS[1], 'tried', ARGV[1])
return {1, ARGV[1], done}
""")
_NOTE = Script("""#!lua flags=allow-oom
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
""")


class Timing(NamedTuple):
    every: float
    # How soon a run that failed, or whose gateway died, is begun again.
    retry_after: float


class RecurringJob:
    """Runs a job for each connection at intervals, on one gateway at a time."""

    def __init__(
        self,
        name: str,
        store: Store,
        connections: Connections,
        work: Callable[[Connection], Awaitable[bool]],
        timing: Callable[[Connection], Timing | None],
        *,
        waits_first: bool = False,
    ) -> None:
        """`work` returns whether it was done in full. With no timing, a connection is left out.

        With `waits_first`, a connection's first turn comes a whole period after it is first met.
        """
        self._name = name
        self._store = store
        self._connections = connections
        self._work = work
        self._timing = timing
        self._waits_first = waits_first
        # What the store last said, so that it is not asked again until that has run out.
        self._last: dict[str, tuple[float, float]] = {}
        self._running: set[str] = set()
        self._tasks = Tasks()

    async def run(self) -> None:
        try:
            await repeat(self._start_due, every=TICK)
        finally:
            await self._tasks.drain()

    async def overdue_by(self, connection: Connection) -> float | None:
        """Seconds for which a connection's run has been overdue. None if it has no timing."""
        if (timing := self._timing(connection)) is None:
            return None
        done = await self._store.call("HGET", self._key(connection), "done")
        return max(self._store.now() - float(done) - timing.every, 0) if done else 0

    async def _start_due(self) -> None:
        for name, connection in list(self._connections.items()):
            if name in self._running or (timing := self._timing(connection)) is None:
                continue
            tried, done = self._last.get(name, (0, 0))
            if self._store.now() >= max(tried + min(timing), done + timing.every):
                self._running.add(name)
                task = self._tasks.start(self._run_under_lease(connection, timing))
                task.add_done_callback(partial(self._finished, name))

    def _finished(self, connection: str, _: object) -> None:
        self._running.discard(connection)

    async def _run_under_lease(self, connection: Connection, timing: Timing) -> None:
        store, name, key = self._store, connection.name, self._key(connection)
        async with lease(store, store.key("lease", self._name, name), durable=False) as owner:
            began = store.now()
            if not owner:
                self._last[name] = (began, 0)
                return
            arguments = [began, min(timing), timing.every, int(self._waits_first)]
            is_due, tried, done = await store.run(_BEGIN_IF_DUE, [key], arguments, durable=False)
            self._last[name] = (float(tried), float(done))
            if is_due:
                is_complete = await self._work(connection)
                note = ("done", began) if is_complete else ("tried", store.now())
                await store.run(_NOTE, [key], note, durable=False)

    def _key(self, connection: Connection) -> str:
        return self._store.key(self._name, connection.name)
