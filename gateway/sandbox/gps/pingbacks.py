"""GPS's pingbacks: one GET each, never repeated, never redirected."""

import asyncio
from contextlib import suppress

import aiohttp


class Pingbacks:
    """Sends pingbacks in the background, a few at a time."""

    def __init__(self) -> None:
        self._sending: set[asyncio.Task[None]] = set()
        self._slots = asyncio.Semaphore(32)

    def send(self, url: str) -> None:
        task = asyncio.create_task(self._get(url))
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)

    async def close(self) -> None:
        for task in self._sending:
            task.cancel()
        await asyncio.gather(*self._sending, return_exceptions=True)

    async def _get(self, url: str) -> None:
        timeout = aiohttp.ClientTimeout(total=5)
        with suppress(aiohttp.ClientError, TimeoutError, ValueError):
            async with (
                self._slots,
                aiohttp.ClientSession(timeout=timeout, middlewares=[_once]) as session,
                session.get(url, allow_redirects=False),
            ):
                pass


async def _once(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Stops aiohttp from repeating a GET whose connection breaks, by changing the error's type."""
    try:
        return await send(request)
    except aiohttp.ClientConnectionError as error:
        raise aiohttp.ClientError from error
