"""The world of tests/support, with the gateway as a real process that exports its spans."""

import asyncio
import contextlib

import httpx

from gateway.sandbox import Sandbox
from tests.support.harness import RunningGateway
from tests.support.otlp import Collector
from tests.support.processes import GatewayProcess, store_table
from tests.support.receiver import Receiver
from tests.support.world import World, merged, standard_tables


@contextlib.asynccontextmanager
async def served_world(folder, store_settings, *, env=None, **changes):
    """A World that also has `process` and `collector`, and has no `gateway`."""
    async with (
        Sandbox() as sandbox,
        Receiver() as receiver,
        httpx.AsyncHTTPTransport(verify=False) as transport,
    ):
        tables = merged(standard_tables(sandbox.connections, receiver), changes)
        tables["store"] = store_table(store_settings)
        with Collector() as collector:
            process = GatewayProcess(folder, tables, env=collector.env | (env or {}))
            try:
                # The sandboxes share this event loop, and must answer meanwhile.
                await asyncio.to_thread(process.start)
                running = RunningGateway(None, process.url, transport)
                world = World(running, sandbox, receiver, tables)
                world.process, world.collector = process, collector
                yield world
            finally:
                process.close()
