"""Serving a small aiohttp application inside the running event loop."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web


@asynccontextmanager
async def hosted(
    app: web.Application, host: str = "127.0.0.1", port: int = 0
) -> AsyncIterator[str]:
    """Yield the URL of `app`. Port 0 is any free port. Leaving closes open connections too."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
        authority = f"[{host}]" if ":" in host else host
        yield f"http://{authority}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
