"""A semaphore that serves its waiters by priority, and by programme within each."""

import asyncio
import contextlib
from collections import Counter, deque
from collections.abc import AsyncIterator

from gateway.connections.priority import ONE_IN, Priority

_Line = deque[asyncio.Future[None]]


class Slots:
    """A semaphore that serves waiters by priority. Within a priority, programmes take turns."""

    def __init__(self, count: int) -> None:
        # Above 0 only while nobody waits: a slot that is released goes straight to a waiter.
        self._free = count
        # Waiters by priority, then by programme, with the programme whose turn is next first. Empty
        # entries are removed.
        self._waiting: dict[Priority, dict[str, _Line]] = {}
        self._passed_over: Counter[Priority] = Counter()

    @property
    def are_taken(self) -> bool:
        return not self._free

    async def acquire(self, priority: Priority, programme: str) -> None:
        if self._free:
            self._free -= 1
            return
        granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(priority, {}).setdefault(programme, deque()).append(granted)
        try:
            await granted
        except asyncio.CancelledError:
            if not granted.cancelled():  # it was given the slot, and cancelled before it woke
                self.release()
            raise

    def release(self) -> None:
        while self._waiting:
            if not (waiter := self._next_waiter()).cancelled():
                waiter.set_result(None)
                return
        self._free += 1

    @contextlib.asynccontextmanager
    async def acquired(self, priority: Priority, programme: str) -> AsyncIterator[None]:
        await self.acquire(priority, programme)
        try:
            yield
        finally:
            self.release()

    def _next_waiter(self) -> asyncio.Future[None]:
        first, *others = sorted(self._waiting)
        self._passed_over.update(self._waiting.keys())
        priority = next((x for x in others if self._passed_over[x] >= ONE_IN[x]), first)
        del self._passed_over[priority]

        lines = self._waiting[priority]
        programme = next(iter(lines))
        line = lines.pop(programme)
        waiter = line.popleft()
        if line:
            lines[programme] = line
        elif not lines:
            del self._waiting[priority]
        return waiter
