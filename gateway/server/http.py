"""Granian, run in this event loop on a socket that is already listening."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Callable

from granian.constants import HTTPModes, Interfaces
from granian.http import HTTP1Settings
from granian.log import LogLevels
from granian.net import SocketHolder  # type: ignore[attr-defined]
from granian.server.embed import Server
from litestar.types import ASGIApp

from gateway.server.sockets import BACKLOG

# Granian accepts no more until one closes, and counts idle keep-alive connections too.
MAX_CONNECTIONS = 16384

# Sends Granian's log records to the root logger, like those of other libraries.
_LOGGING = {"handlers": {}, "loggers": {"_granian": {"propagate": True}}}


class HttpServer(Server):
    """Serves HTTP on a listening socket, which it takes over and closes when it stops."""

    def __init__(self, app: ASGIApp, listener: socket.socket, idle_timeout: float) -> None:
        super().__init__(
            app,
            interface=Interfaces.ASGINL,
            http=HTTPModes.http1,
            # The wait for a request's headers starts when the last answer ends.
            http1_settings=HTTP1Settings(header_read_timeout=round(idle_timeout * 1000)),
            websockets=False,
            backlog=BACKLOG,
            backpressure=MAX_CONNECTIONS,
            log_level=LogLevels.error,
            log_dictconfig=_LOGGING,
        )
        self._listener = listener

    def _init_shared_socket(self) -> None:
        # Granian has no public way to take a listening socket, and its own would set SO_REUSEPORT.
        # This method is private to it, so pyproject.toml pins its minor version.
        self._ssp = None
        self._shd = SocketHolder(self._listener.detach(), False, BACKLOG)  # type: ignore[call-arg, assignment]


@contextlib.asynccontextmanager
async def serving(
    app: ASGIApp,
    listener: socket.socket,
    *,
    drain_timeout: Callable[[], float] = lambda: 5,
    idle_timeout: float = 30,
) -> AsyncIterator[None]:
    """On exit, stops listening and gives the requests in flight `drain_timeout()` to finish.

    A caller that hangs up does not cancel its handler.
    """
    server = HttpServer(app, listener, idle_timeout)
    running = asyncio.create_task(server.serve())
    try:
        yield
    finally:
        server.stop()  # type: ignore[no-untyped-call]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(running, drain_timeout())
