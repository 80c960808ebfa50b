"""Automatic pipelining: concurrent callers share a round trip, and so one fsync in the store."""

import asyncio
import copy
from collections.abc import Awaitable, Callable
from typing import Any

from gateway.store.errors import StoreUnavailable

Reply = asyncio.Future[Any]


class AutoPipeline:
    """Gathers concurrent callers' commands into batches, and runs one batch at a time.

    Batches run in a task of their own, which no cancelled caller can interrupt.
    """

    def __init__(self, execute: Callable[[list[bytes]], Awaitable[list[Any]]]) -> None:
        self._execute = execute
        self._queue: list[tuple[bytes, Reply | None]] = []
        self._task: asyncio.Task[None] | None = None

    def send(self, *commands: bytes) -> Reply:
        """Queues packed commands for the same batch. The reply is the last one's."""
        reply = asyncio.get_running_loop().create_future()
        self._queue += [(command, None) for command in commands[:-1]]
        self._queue.append((commands[-1], reply))
        self._task = self._task or asyncio.create_task(self._run())
        return reply

    async def close(self) -> None:
        if task := self._task:
            task.cancel()
            await asyncio.wait([task])
        self._task = None
        self._answer(
            [StoreUnavailable("The connection to the store was closed.")] * len(self._queue)
        )

    async def _run(self) -> None:
        while commands := [command for command, _ in self._queue]:
            try:
                results = await self._execute(commands)
            except Exception as error:
                results = [error] * len(commands)
            self._answer(results)
            await asyncio.sleep(0)  # so that the callers just answered can join the next batch
        self._task = None

    def _answer(self, results: list[Any]) -> None:
        for (_, reply), result in zip(self._queue, results, strict=False):
            if reply is None or reply.cancelled():
                continue
            if isinstance(result, Exception):
                reply.set_exception(copy.copy(result))  # each caller gets its own traceback
            else:
                reply.set_result(result)
        del self._queue[: len(results)]
