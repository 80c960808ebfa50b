"""Commands and scripts, routed to the primary that holds their keys."""

import asyncio
import contextlib
import copy
from collections.abc import AsyncIterator, Sequence
from typing import Any

import structlog
from redis.exceptions import AskError, MovedError, NoScriptError, ResponseError, TryAgainError

from gateway.store.clock import Clock
from gateway.store.connection import Argument, Command
from gateway.store.errors import StoreLost, StoreUnavailable, reply_error
from gateway.store.script import Script
from gateway.store.settings import NodeAddress
from gateway.store.topology import Topology

log = structlog.get_logger(__name__)

_MAX_ATTEMPTS = 10
_RESHARDING_PAUSE = 0.05
_REFRESH_INTERVAL = 0.5


class StoreClient:
    """Sends each command or script to the primary that has its keys, and follows redirections."""

    def __init__(self, topology: Topology, key_prefix: str) -> None:
        self._topology = topology
        self._prefix = key_prefix
        self._clock = Clock()
        # While set, every call fails: a store that has lost its data must not be read or written.
        self.lost: StoreLost | None = None

    def key(self, *parts: str) -> str:
        return ":".join((self._prefix, *parts))

    def tagged(self, tag: str, *parts: str) -> str:
        """Keys with one tag live on one cluster node, so one script can change them together."""
        return ":".join((self._prefix, f"{{{tag}}}", *parts))

    def now(self) -> float:
        """Epoch seconds on the store's clock. Never steps back, and needs no round trip."""
        return self._clock.now()

    async def call(self, *args: Argument) -> Any:
        """One command, with no wait for replicas.

        The connection is shared: nothing that blocks it or changes its state (BLPOP, MULTI,
        SUBSCRIBE) belongs here.
        """
        # On a cluster, a wrong guess at where the key is only costs a redirection.
        return await self._send(args[1] if len(args) > 1 else "", args, durable=False)

    async def write(self, *args: Argument) -> Any:
        """One command on one key, returning only once the replicas have it."""
        return await self._send(args[1], args, durable=True)

    async def run(
        self,
        script: Script,
        keys: Sequence[str | bytes],
        args: Sequence[Argument],
        *,
        durable: bool = True,
    ) -> Any:
        """Runs a script. If `durable`, waits until the replicas have all it wrote or saw."""
        command = (b"EVALSHA", script.sha, len(keys), *keys, *args)
        return await self._send(keys[0] if keys else "", command, durable=durable, script=script)

    async def healthy(self) -> bool:
        """Whether every primary answers and would take a durable write."""
        try:
            await self._topology.check_replication()
        except StoreUnavailable:
            return False
        return not self.write_fault()

    def write_fault(self) -> StoreUnavailable | None:
        """Why a durable write would fail although the store answers, as last seen."""
        faults = (node.durability_error() or node.unconfirmed for node in self._topology.primaries)
        return self.lost or next(filter(None, faults), None)

    async def scan(self, pattern: str) -> AsyncIterator[bytes]:
        """Matching keys on all primaries, some perhaps twice. Not for a request's path."""
        for node in self._topology.primaries:
            cursor = b"0"
            while True:
                cursor, keys = await node.connection.call(
                    "SCAN", cursor, "MATCH", pattern, "COUNT", 1000
                )
                for key in keys:
                    yield key
                if cursor == b"0":
                    break

    async def refresh(self) -> None:
        """Bring the primaries, their replica counts and the clock up to date."""
        try:
            await self._topology.refresh()
        except StoreUnavailable:
            # The last known primaries may be well even when no Sentinel answers.
            if not self._topology.primaries:
                raise
        await self._topology.check_replication()
        await self._clock.synchronise(self._topology.primaries[0].connection)

    @contextlib.asynccontextmanager
    async def monitoring(self) -> AsyncIterator[None]:
        monitor = asyncio.create_task(self._monitor())
        try:
            yield
        finally:
            monitor.cancel()
            await asyncio.wait([monitor])

    async def _monitor(self) -> None:
        fault: type[Exception] | None = None
        while True:
            await asyncio.sleep(_REFRESH_INTERVAL)
            try:
                await self.refresh()
            except StoreLost as error:
                if fault is not StoreLost:
                    log.error("store_lost", detail=str(error))
                fault = StoreLost
            except Exception as error:  # whatever it was, the next failover must be followed
                if fault is not type(error):
                    log.warning("store_unavailable", detail=str(error))
                fault = type(error)
            else:
                if fault:
                    log.info("store_recovered")
                fault = None

    async def _send(
        self, key: Argument, command: Command, *, durable: bool, script: Script | None = None
    ) -> Any:
        """Sends again only after the replies which prove that the command did not run."""
        if self.lost:
            raise copy.copy(self.lost)
        node = self._topology.node_for(key)
        asking: list[Command] = []
        for _ in range(_MAX_ATTEMPTS):
            try:
                return await node.send(*asking, command, durable=durable)
            except ResponseError as error:
                failure = reply_error(error)
                if isinstance(error, AskError):  # of which MovedError is a kind
                    address = NodeAddress(error.host or node.address.host, error.port)
                    node = await self._topology.node_at(address)
                    asking = [] if isinstance(error, MovedError) else [("ASKING",)]
                elif isinstance(error, TryAgainError):
                    await asyncio.sleep(_RESHARDING_PAUSE)
                elif isinstance(error, NoScriptError) and script:
                    command = (b"EVAL", script.source, *command[2:])
                else:
                    break
        raise failure
