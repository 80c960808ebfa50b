"""A timeout on the store's silence, which a stall in this process does not set off."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

_TICKS = 8


@contextlib.asynccontextmanager
async def silence_timeout(seconds: float) -> AsyncIterator[Callable[[], None]]:
    """Like `asyncio.timeout`, but counted in timer ticks, so a stall of any length is one tick.

    Yields a function that starts the count again.
    """
    loop, ticks = asyncio.get_running_loop(), 0
    timer: asyncio.TimerHandle

    def reset() -> None:
        nonlocal ticks
        ticks = 0

    def tick() -> None:
        nonlocal ticks, timer
        ticks += 1
        if ticks > _TICKS:
            timeout.reschedule(loop.time())
        else:
            timer = loop.call_later(seconds / _TICKS, tick)

    timer = loop.call_later(seconds / _TICKS, tick)
    try:
        async with asyncio.timeout(None) as timeout:
            yield reset
    finally:
        timer.cancel()
