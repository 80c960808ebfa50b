"""Real gateway processes, on a store that is the test's own to break."""

import asyncio
import contextlib
import itertools
import os
import signal

from tests.support.harness import RunningGateway
from tests.support.processes import GatewayProcess, store_table
from tests.support.stores import Server
from tests.support.waiting import eventually
from tests.support.world import World, basket, merged, standard_tables


class Replica(World):
    """A World whose gateway is the process in `process`."""

    process: GatewayProcess

    async def start(self):
        await asyncio.to_thread(self.process.start)

    @contextlib.contextmanager
    def frozen(self):
        os.killpg(self.process.process.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.killpg(self.process.process.pid, signal.SIGCONT)

    async def place_async(self, *items, key=None):
        reply = await self.post("orders", basket(*items), key=key, Prefer="respond-async")
        assert reply.status_code == 202, reply.text
        return reply.json()

    async def catch_sending(self, item, provider, fault, *, seconds):
        """An order whose call has reached the provider, and is held there by the fault."""
        control = self.control[provider]
        await control.fault(fault, "create_order", seconds=seconds)
        before = await control.calls("create_order")
        order = await self.place_async(item)

        async def has_arrived():
            return await control.calls("create_order") > before

        await eventually(has_arrived)
        return order


class Site:
    def __init__(self, folder, stack, sandbox, receiver, transport, store_binary):
        self.folder, self.sandbox, self.receiver = folder, sandbox, receiver
        self.store = self._settings = None
        self._stack, self._transport, self._binary = stack, transport, store_binary
        self._numbers = itertools.count()

    async def start_store(self, kind=Server, **options):
        self.store = kind(self.folder / "store", **{"binary": self._binary} | options)
        await asyncio.to_thread(self._stack.enter_context, self.store)
        self._settings = self.store.settings()

    async def replica(self, *, role="all", **changes):
        """Started and ready, on a single store unless another was started first."""
        if self.store is None:
            await self.start_store()
        tables = merged(standard_tables(self.sandbox.connections, self.receiver), changes)
        tables["store"] = store_table(self._settings)
        process = GatewayProcess(self.folder / f"gateway-{next(self._numbers)}", tables, role=role)
        self._stack.callback(process.close)
        running = RunningGateway(None, process.url, self._transport)
        replica = Replica(running, self.sandbox, self.receiver, tables)
        replica.process = process
        await replica.start()
        return replica

    async def heard_all_of(self, order):
        """Waits until the receiver has every version of the order, up to this one."""

        def versions():
            events = (event["data"] for event in self.receiver.events())
            return {data["version"] for data in events if data.get("id") == order["id"]}

        await eventually(lambda: versions() >= set(range(1, order["version"] + 1)))


def statuses_in(order):
    """Those that its history shows, oldest first."""
    return [entry["status"] for entry in order["history"] if entry["type"] == "status"]
