"""Questions and answers, both ways, between the supervisor and one of its workers.

Messages are pickled, so that a worker has exactly the Config that the supervisor read. That is
safe only because the socket pair has no name: nobody else can write to it.
"""

import asyncio
import contextlib
import itertools
import pickle
from collections.abc import Awaitable, Callable
from typing import Any

import structlog

from gateway.lib.tasks import Tasks
from gateway.server.messages import TryLater

_LENGTH_BYTES = 4
_GONE = TryLater("the other process has ended")

log = structlog.get_logger()


class Channel:
    """One end of the socket pair between the supervisor and a worker. Either end may ask."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        answer: Callable[[Any], Awaitable[object]],
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._answer = answer
        self._numbers = itertools.count()
        self._awaited: dict[int, asyncio.Future[Any]] = {}
        self._answering = Tasks()

    async def ask(self, question: object, *, timeout: float | None = None) -> Any:
        """The answer, or `TryLater` if none comes."""
        if self._writer.is_closing():
            return _GONE
        number = next(self._numbers)
        answer = self._awaited[number] = asyncio.get_running_loop().create_future()
        self._send(number, True, question)
        try:
            return await asyncio.wait_for(answer, timeout)
        except TimeoutError:
            return TryLater("a worker did not answer in time")
        finally:
            del self._awaited[number]

    async def listen(self) -> None:
        """Returns when the other process ends, however it ends."""
        try:
            with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    length = int.from_bytes(await self._reader.readexactly(_LENGTH_BYTES))
                    self._receive(*pickle.loads(await self._reader.readexactly(length)))
        finally:
            self._writer.close()
            for number in self._awaited:
                self._receive(number, False, _GONE)

    def _receive(self, number: int, is_question: bool, message: object) -> None:
        if is_question:
            self._answering.start(self._reply(number, message))
        elif (answer := self._awaited.get(number)) and not answer.done():
            answer.set_result(message)

    async def _reply(self, number: int, question: object) -> None:
        try:
            answer = await self._answer(question)
        except Exception:
            log.exception("control_message_failed")
            answer = TryLater("it failed unexpectedly; see the log")
        self._send(number, False, answer)

    def _send(self, number: int, is_question: bool, message: object) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps((number, is_question, message))
            self._writer.write(len(data).to_bytes(_LENGTH_BYTES) + data)
