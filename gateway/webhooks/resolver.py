"""Look-ups of receivers' names, on threads of their own.

The event loop has only a few, which the store and the providers need too. A look-up cannot be
cancelled, so a couple of receivers whose name servers are silent would take them all.
"""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor

from aiohttp.abc import AbstractResolver, ResolveResult

# Started only when needed. Attempts to one host share a look-up.
MAX_LOOK_UPS = 128


class Resolver(AbstractResolver):
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(MAX_LOOK_UPS, "webhook-look-up")

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        return await asyncio.wrap_future(self._threads.submit(_look_up, host, port, family))

    async def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _look_up(host: str, port: int, wanted: socket.AddressFamily) -> list[ResolveResult]:
    found = socket.getaddrinfo(host, port, wanted, socket.SOCK_STREAM, flags=socket.AI_ADDRCONFIG)
    return [
        ResolveResult(
            hostname=host,
            host=str(address[0]),
            port=port,
            family=family,
            proto=protocol,
            flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
        )
        for family, _, protocol, _, address in found
    ]
