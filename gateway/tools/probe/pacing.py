"""A connection's rate limit, kept by one process with no store."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from providers.http import CallOutcome

# The longest pause, however long a 429 asks for: someone is waiting at the terminal.
LONGEST_PAUSE = 30.0


class PacedGate:
    def __init__(self, calls_per_second: float) -> None:
        self._interval = 1 / calls_per_second if calls_per_second else 0
        self._next_turn = 0.0

    @contextlib.asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        now = time.monotonic()
        turn = max(now, self._next_turn)
        self._next_turn = turn + self._interval
        await asyncio.sleep(turn - now)
        yield

    def report(
        self, operation: str, outcome: CallOutcome, seconds: float, retry_after: float | None
    ) -> None:
        if retry_after:
            resume_at = time.monotonic() + min(retry_after, LONGEST_PAUSE)
            self._next_turn = max(self._next_turn, resume_at)
