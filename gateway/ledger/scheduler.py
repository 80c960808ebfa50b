"""Runs due work, leased item by item so that any gateway can take over.

A lease only saves effort. What keeps a call from being sent twice is the claim.
"""

import asyncio
import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

from gateway.connections import Block, Connection, Connections, WriteKind
from gateway.ledger.queues import Queues, Wanted
from gateway.ledger.records import NO_CONNECTION, QueueKind
from gateway.ledger.registry import Registry
from gateway.ledger.repository import Repository
from gateway.ledger.values import R, Versioned
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store, StoreUnavailable
from gateway.store.hints import SWEEP_INTERVAL

T = TypeVar("T")

# Short, and renewed while the work runs, so that a dead gateway's work is soon taken up.
LEASE = 6.0
# How often this process looks at what it knows to be due, which asks nothing of the store.
TICK = 0.25
# Beyond this many waiting on one connection, new work is left in the store for its turn.
MOST_WAITING = 2000
# While a queue of sends is behind: how often it is searched for claims that have lapsed.
LAPSE_CHECK_INTERVAL = 1.0
_CHECKED_AT_ONCE = 100


class BatchLimits(NamedTuple):
    """How many parts one run of a handler takes, and how many runs a connection has at once."""

    size: int
    at_once: int


def _one_by_one(connection: Connection) -> BatchLimits:
    return BatchLimits(size=1, at_once=connection.settings.max_in_flight)


@dataclass(frozen=True, eq=False)
class JobHandler:
    """Works on one kind of queue. `run` gets a programme, a connection and due parts' ids."""

    repository: Repository[Any]
    queue: QueueKind
    run: Callable[[str, Connection, list[str]], Coroutine[Any, Any, None]]
    batch: Callable[[Connection], BatchLimits] = _one_by_one
    # Takes what fell due last, rather than what has waited longest.
    newest_first: bool = False
    # The kind of write that it sends, if any. Parked parts wait until that is unblocked.
    writes: WriteKind | None = None


@dataclass(frozen=True, eq=False)
class LocalJobHandler:
    """Works on a queue that belongs to no connection. `run` gets a programme and a part's id."""

    repository: Repository[Any]
    queue: QueueKind
    run: Callable[[str, str], Coroutine[Any, Any, None]]
    # How many runs there may be now. With none, the work stays in its queue.
    at_once: Callable[[], int]
    newest_first: ClassVar[bool] = False
    writes: ClassVar[None] = None


_Handler = JobHandler | LocalJobHandler
H = TypeVar("H", bound=_Handler)


class _Queue(NamedTuple):
    programme: str
    handler: _Handler
    connection: str


class _Runner(NamedTuple):
    """A queue's handler as it can be run now, on some of that queue's parts."""

    limits: BatchLimits
    run: Callable[[list[str]], Coroutine[Any, Any, None]]


class Scheduler:
    """Leases due parts from the work queues, and runs the handler of each queue on them."""

    def __init__(self, store: Store, connections: Connections) -> None:
        self._store = store
        self._connections = connections
        self._handlers: list[_Handler] = []
        # The parts that this process is working on, and the programme of each.
        self._busy: defaultdict[tuple[_Handler, str], dict[str, str]] = defaultdict(dict)
        self._runs: Counter[tuple[_Handler, str]] = Counter()
        self._tasks = Tasks()
        self._queues = Queues(store)
        # Every queue that this process could work on, by its key.
        self._known: dict[str, _Queue] = {}
        self._names: tuple[list[str], list[str]] = ([], [])
        self._sweep_at = 0.0
        # When each programme last took all the room that a connection had.
        self._served: defaultdict[str, float] = defaultdict(float)
        # For each queue, the due time up to which its parts have been checked for lapsed claims.
        self._checked_to: defaultdict[str, float] = defaultdict(float)
        self.wake = asyncio.Event()

    def assign(self, handler: H) -> H:
        self._handlers.append(handler)
        return handler

    async def run_now(
        self,
        handler: JobHandler,
        versioned: Versioned[R],
        send: Callable[[Versioned[R], str], Coroutine[Any, Any, Versioned[R]]],
        *,
        wait: float,
    ) -> Versioned[R]:
        """Starts on a new record's parts, and returns it as it stands after `wait` at most.

        The work goes on whatever becomes of the caller.
        """
        record = versioned.record
        # Work that nobody waits for must leave room for a caller who does.
        most = MOST_WAITING if wait else MOST_WAITING // 2
        tasks = [
            self._start(
                handler,
                record.programme,
                part.provider,
                [part.id],
                send(versioned, part.id),
                runs=0,
            )
            for part in record.parts
            if part.send_state.never_sent and len(self._busy[handler, part.provider]) < most
        ]
        if not (tasks and wait):
            return versioned
        done, _ = await asyncio.wait(tasks, timeout=wait)
        states = [task.result() for task in done if not task.cancelled() and not task.exception()]
        if len(states) < len(tasks):
            with contextlib.suppress(StoreUnavailable):
                states.append(
                    await handler.repository.load(record.programme, record.key) or versioned
                )
        return max(states, key=lambda state: state.record.revision, default=versioned)

    def _start(
        self,
        handler: _Handler,
        programme: str,
        connection: str,
        part_ids: Sequence[str],
        work: Coroutine[Any, Any, T],
        *,
        runs: int = 1,
    ) -> asyncio.Task[T]:
        """Runs work that this process has leased, and keeps the lease while it runs.

        A new record's first send passes `runs=0`, or a flood of new records would leave no room for
        queued work.
        """
        busy = self._busy[handler, connection]
        busy.update(dict.fromkeys(part_ids, programme))
        self._runs[handler, connection] += runs

        def release(_: object) -> None:
            self._runs[handler, connection] -= runs
            for part_id in part_ids:
                busy.pop(part_id, None)

        task = self._tasks.start(work)
        task.add_done_callback(release)
        return task

    async def take_work(self, registry: Registry) -> None:
        async def one_round() -> None:
            self._list_queues(registry.partitions, list(self._connections))
            await self._lease_due()
            if time.monotonic() >= self._sweep_at:
                await self._sweep()
                await self._lease_due()

        with self._store.hints.listening(self._hear):
            await repeat(one_round, every=TICK, wake=self.wake)

    async def keep_leases(self) -> None:
        await repeat(self._renew, every=LEASE / 3)

    async def cancel_all(self) -> None:
        await self._tasks.drain()

    def _runner(self, key: str) -> _Runner | None:
        """None if the queue's connection has gone."""
        programme, handler, name = self._known[key]
        if isinstance(handler, LocalJobHandler):
            run = handler.run
            return _Runner(BatchLimits(1, handler.at_once()), lambda ids: run(programme, *ids))
        if (connection := self._connections.get(name)) is None:
            return None
        return _Runner(handler.batch(connection), partial(handler.run, programme, connection))

    def _hear(self, key: str, at: float) -> None:
        if key in self._known:
            self._queues.expect(key, at)

    def _list_queues(self, programmes: list[str], connections: list[str]) -> None:
        if (programmes, connections) == self._names:
            return
        known = {
            handler.repository.keys.queue(programme, handler.queue, name): _Queue(
                programme, handler, name
            )
            for programme in programmes
            for handler in self._handlers
            for name in (connections if isinstance(handler, JobHandler) else [NO_CONNECTION])
        }
        for key in self._known.keys() - known.keys():
            self._queues.forget(key)
        self._known, self._names, self._sweep_at = known, (programmes, connections), 0

    def _by_programme(self, keys: Iterable[str]) -> dict[str, list[str]]:
        """One script can reach only one programme's keys."""
        grouped = defaultdict(list)
        for key in keys:
            grouped[self._known[key].programme].append(key)
        return grouped

    async def _sweep(self) -> None:
        began = time.monotonic()
        for keys in self._by_programme(self._known).values():
            await self._queues.sweep(keys)
        self._sweep_at = began + SWEEP_INTERVAL

    def _block_on(self, key: str) -> Block | None:
        _, handler, connection = self._known[key]
        return self._connections.block_on(connection, handler.writes) if handler.writes else None

    async def _lease_due(self) -> None:
        for key, block in self._queues.blocks.items():
            if self._block_on(key) is not block:
                self._queues.expect(key, 0)
        due = self._by_programme(self._queues.due())
        # Whichever was served longest ago goes first, so that a busy programme starves no other.
        for programme in sorted(due, key=self._served.__getitem__):
            await self._lease(programme, due[programme])
        now = self._store.now()
        for key in self._queues.due():  # these queues have more due than there was room for
            after = self._checked_to[key]
            if self._known[key].handler.writes and now >= after + LAPSE_CHECK_INTERVAL:
                self._checked_to[key] = now
                self._tasks.start(self._run_lapsed(key, after=after, until=now))

    async def _run_lapsed(self, key: str, *, after: float, until: float) -> None:
        """Handles lapsed claims ahead of a long queue: their calls may have been made.

        A queue does not show which parts are claimed, so each that falls due is read once.
        """
        programme, handler, _ = self._known[key]
        try:
            ids = await self._queues.fell_due(key, after=after, until=until)
            for start in range(0, len(ids), _CHECKED_AT_ONCE):
                some = ids[start : start + _CHECKED_AT_ONCE]
                for _, part in await handler.repository.load_parts(programme, some):
                    runner = self._runner(key) if key in self._known else None
                    if runner and part.send_state.has_lapsed(self._store.now()):
                        await runner.run([part.id])
        except StoreUnavailable:
            self._checked_to[key] = min(after, self._checked_to[key])

    async def _lease(self, programme: str, keys: list[str]) -> None:
        wanted, runners = {}, {}
        for key in keys:
            _, handler, name = self._known[key]
            if (runner := self._runner(key)) is None:
                continue
            size, at_once = runner.limits
            if (room := size * (at_once - self._runs[handler, name])) > 0:
                wanted[key] = Wanted(room, handler.newest_first, self._block_on(key))
                runners[key] = runner
        if not wanted:
            return
        leased = await self._queues.lease(wanted, until=self._store.now() + LEASE)
        for key, members in leased.items():
            (_, handler, name), runner = self._known[key], runners[key]
            busy = self._busy[handler, name]
            fresh = [part_id for part_id in members if part_id not in busy]
            size = runner.limits.size
            for start in range(0, len(fresh), size):
                part_ids = fresh[start : start + size]
                task = self._start(handler, programme, name, part_ids, runner.run(part_ids))
                if len(members) >= wanted[key].most:  # there may be more
                    task.add_done_callback(lambda _: self.wake.set())
                    self._served[programme] = time.monotonic()

    async def _renew(self) -> None:
        queues = defaultdict(list)
        for (handler, connection), busy in self._busy.items():
            for part_id, programme in busy.items():
                queues[handler.repository.keys.queue(programme, handler.queue, connection)].append(
                    part_id
                )
        for key, part_ids in queues.items():
            await self._queues.renew(key, part_ids, until=self._store.now() + LEASE)
