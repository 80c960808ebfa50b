"""httpx's aiohttp transport, kept from sending a write twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import aiohttp
from httpx_aiohttp import AiohttpTransport

_sending_once = ContextVar("sending_once", default=False)


class Transport(AiohttpTransport):
    def get_client(self) -> aiohttp.ClientSession:
        # A session takes middleware only when it is made, so the usual one hands over its parts.
        usual = super().get_client()
        connector = usual.connector
        usual.detach()
        return aiohttp.ClientSession(
            connector=connector, cookie_jar=usual.cookie_jar, middlewares=[_prevent_resend]
        )


@contextmanager
def sending_once() -> Iterator[None]:
    token = _sending_once.set(True)
    try:
        yield
    finally:
        _sending_once.reset(token)


async def _prevent_resend(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp repeats a GET, PUT or DELETE whose connection breaks, but only after these errors."""
    try:
        return await send(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        if isinstance(error, aiohttp.ClientConnectorError) or not _sending_once.get():
            raise
        raise aiohttp.ClientConnectionError from error
