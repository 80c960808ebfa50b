"""Waiting on conditions."""

import asyncio
import inspect
import time


async def eventually(condition, *, timeout=30.0):
    """The first truthy result of `condition`, which may be a plain or an async callable."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        assert time.monotonic() < deadline, f"still {result!r} after {timeout} s"
        await asyncio.sleep(0.02)
