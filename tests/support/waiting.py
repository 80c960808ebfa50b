"""Waiting on conditions."""

import asyncio
import inspect
import time


async def eventually(condition, *, timeout=30.0):
    """The first truthy result of `condition`, which may be a plain or an async callable."""
    began = time.monotonic()
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        waited = time.monotonic() - began
        assert waited < timeout, f"still {result!r} after {timeout} s"
        await asyncio.sleep(min(0.02 + waited / 10, 0.1))  # asking is often a request
