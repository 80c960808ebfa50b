"""Work that runs beside requests."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import structlog

from gateway.store import StoreUnavailable

T = TypeVar("T")

log = structlog.get_logger()


class Tasks:
    """Tasks that outlive whoever started them, so that a caller who hangs up cancels nothing."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    async def drain(self, timeout: float = 0) -> None:
        """Lets the tasks finish for up to `timeout` seconds, then cancels the rest."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._running:
                    await asyncio.wait(self._running)
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        error = None if task.cancelled() else task.exception()
        # The store reports its own outage, once.
        if error and not isinstance(error, StoreUnavailable):
            log.error("task_failed", exc_info=error)


async def repeat(
    step: Callable[[], Awaitable[object]], *, every: float, wake: asyncio.Event | None = None
) -> None:
    """Runs `step` until cancelled, whatever it raises. Setting `wake` cuts a pause short."""
    wake = wake or asyncio.Event()
    while True:
        wake.clear()
        try:
            await step()
        except StoreUnavailable:
            await asyncio.sleep(min(every, 0.5))
            continue
        except Exception:
            log.exception("background_step_failed")
            await asyncio.sleep(1)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(every):
                await wake.wait()


async def in_batches(items: AsyncIterator[T], size: int) -> AsyncIterator[list[T]]:
    batch: list[T] = []
    async for item in items:
        batch.append(item)
        if len(batch) == size:
            yield batch
            batch = []
    if batch:
        yield batch
