"""Noticing when a busy machine starves a process. A send can then time out before it has left."""

import asyncio
import contextlib
import time

import aiohttp

from tests.chaos.evidence import Disruption

PROBE_EVERY = 0.5
# For a request that has next to nothing to do. /readyz waits as long for the store.
STALLED_AFTER = 0.5


@contextlib.asynccontextmanager
async def watching_for_stalls(session, urls):
    """Yields a list that gains a Disruption for each slow answer from one of these."""
    stalls = []

    async def probe(url):
        while True:
            # The pause is timed too, since this process may be starved along with the other.
            began = time.time()
            await asyncio.sleep(PROBE_EVERY)
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with session.get(url) as reply:
                    await reply.read()
            if (ended := time.time()) - began >= PROBE_EVERY + STALLED_AFTER:
                stalls.append(Disruption("stall", began, ended))

    probes = [asyncio.create_task(probe(url)) for url in urls]
    try:
        yield stalls
    finally:
        for task in probes:
            task.cancel()
        await asyncio.wait(probes)
