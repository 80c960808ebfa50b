"""httpx's aiohttp transport, with our proxy and authorities, kept from sending a write twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import aiohttp
import httpx
from httpx_aiohttp import AiohttpTransport

from providers._connecting import Connector
from providers._trust import CaFile, tls_context

_sending_once = ContextVar("sending_once", default=False)


class Transport(AiohttpTransport):
    """The aiohttp transport for httpx, with our proxy and authorities, and no silent resends."""

    def __init__(
        self,
        *,
        proxy: httpx.Proxy | None,
        ca_file: CaFile | None,
        keep_alive: float,
        **connector_options: Any,
    ) -> None:
        """An idle connection is used again for `keep_alive` seconds."""
        super().__init__(verify=tls_context(ca_file), proxy=proxy)
        reuse = {"keepalive_timeout": keep_alive} if keep_alive else {"force_close": True}
        self._connector_options = connector_options | reuse

    def get_client(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=Connector(limit=0, **self._connector_options),
            cookie_jar=aiohttp.DummyCookieJar(),
            middlewares=[_prevent_resend],
        )

    def stopped_at_proxy(self, request: httpx.Request, status: int) -> bool:
        """Plain HTTP has no tunnel, so the proxy's 407 comes as the reply to the request itself.

        No other status of the proxy's can be told from the server's, or shows how far it got.
        """
        return status == 407 and self.proxy is not None and request.url.scheme == "http"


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
    """Stops aiohttp from repeating a GET, PUT or DELETE whose connection breaks.

    It repeats them only after certain errors, so those are raised as another type.
    """
    try:
        return await send(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        if not _sending_once.get():
            raise
        raise aiohttp.ClientConnectionError from error
