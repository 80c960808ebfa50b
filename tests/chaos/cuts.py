"""Cutting a store off while it goes on running."""

import asyncio
import contextlib
import re

from tests.chaos.stores import ask
from tests.support.relay import Relay
from tests.support.stores import wait_until

# Longer than the gateway waits for its store.
SILENT_FOR = 3
RESETS_FOR = 1


class RelayCuts(Relay):
    """For one gateway. The other goes on, and takes over its work."""

    async def silence(self):
        with self.silent():
            await asyncio.sleep(SILENT_FOR)

    async def reset_connections(self):
        with self.resetting():
            await asyncio.sleep(RESETS_FOR)


class ServerCuts(contextlib.nullcontext):
    """Sentinel and Cluster tell a gateway each server's own address, so no relay can be between."""

    def __init__(self, store):
        super().__init__()
        self._store = store

    async def silence(self):
        """Of a replica, so that writes are applied and never confirmed."""
        replica = await asyncio.to_thread(wait_until, self._find_replica)
        with replica.frozen():
            await asyncio.sleep(SILENT_FOR)

    async def reset_connections(self):
        primary = await asyncio.to_thread(wait_until, self._store.primary)
        for _ in range(10):
            await asyncio.to_thread(ask, primary, "CLIENT", "KILL", "TYPE", "normal")
            await asyncio.sleep(RESETS_FOR / 10)

    def _find_replica(self):
        replication = self._store.primary().call("INFO", "replication")
        ports = re.findall(r"slave\d:.*?port=(\d+)", replication)
        return next((each for each in self._store.servers if str(each.port) in ports), None)
