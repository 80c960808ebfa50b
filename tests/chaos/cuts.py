"""Cutting a store off while it goes on running."""

import asyncio
import contextlib
import re

from tests.support.relay import Relay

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

    def __init__(self, servers, find_primary):
        super().__init__()
        self._servers = servers
        self._find_primary = find_primary

    async def silence(self):
        """Of a replica, so that writes are applied and never confirmed."""
        replication = self._find_primary().call("INFO", "replication")
        port = int(re.search(r"slave0:.*?port=(\d+)", replication)[1])
        with next(server for server in self._servers if server.port == port).frozen():
            await asyncio.sleep(SILENT_FOR)

    async def reset_connections(self):
        primary = self._find_primary()
        for _ in range(10):
            await asyncio.to_thread(primary.call, "CLIENT", "KILL", "TYPE", "normal")
            await asyncio.sleep(RESETS_FOR / 10)
