"""Commands and scripts, routed to the primary that holds their keys."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Any

import structlog
from hiredis import ReplyError

from gateway.store.clock import Clock
from gateway.store.connection import Argument, pack_command
from gateway.store.errors import StoreUnavailable, error_code, translate
from gateway.store.node import Node
from gateway.store.script import Script
from gateway.store.settings import Address
from gateway.store.topology import Topology

log = structlog.get_logger(__name__)

_MOST_DETOURS = 8
_RESHARDING_PAUSE = 0.05
_WATCH_INTERVAL = 0.5


class Client:
    def __init__(self, topology: Topology, key_prefix: str) -> None:
        self._topology = topology
        self._prefix = key_prefix
        self._clock = Clock()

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
        node = self._topology.node_for(args[1] if len(args) > 1 else "")
        command = pack_command(args)
        value = await node.connection.send(command)
        if type(value) is ReplyError:
            return await self._recover(value, node, command, durable=False)
        return value

    async def write(self, *args: Argument) -> Any:
        """One command on one key, returning only once the replicas hold it."""
        node = self._topology.node_for(args[1])
        command = pack_command(args)
        value = await node.send(command, True)
        if type(value) is ReplyError:
            return await self._recover(value, node, command, durable=True)
        return value

    async def run(
        self,
        script: Script,
        keys: Sequence[str | bytes],
        args: Sequence[Argument],
        *,
        durable: bool = True,
    ) -> Any:
        """When `durable`, returns only once the replicas hold all that the script wrote or saw."""
        node = self._topology.node_for(keys[0] if keys else "")
        command = pack_command((b"EVALSHA", script.sha, len(keys), *keys, *args))
        value = await node.send(command, durable)
        if type(value) is ReplyError:
            in_full = pack_command((b"EVAL", script.source, len(keys), *keys, *args))
            return await self._recover(value, node, in_full, durable=durable)
        return value

    async def healthy(self) -> bool:
        """Whether every primary answers and would take a durable write."""
        try:
            await self._topology.survey()
        except StoreUnavailable:
            return False
        return not any(node.objection() for node in self._topology.primaries)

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

    async def catch_up(self) -> None:
        """Bring the primaries, their replica counts and the clock up to date."""
        try:
            await self._topology.refresh()
        except StoreUnavailable:
            # The last known primaries may be well even when no Sentinel answers.
            if not self._topology.primaries:
                raise
        await self._topology.survey()
        await self._clock.synchronise(self._topology.primaries[0].connection)

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        watcher = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            watcher.cancel()
            await asyncio.wait([watcher])

    async def _watch(self) -> None:
        troubled = False
        while True:
            await asyncio.sleep(_WATCH_INTERVAL)
            try:
                await self.catch_up()
            except Exception as error:  # whatever it was, the next failover must be followed
                if not troubled:
                    log.warning("store_unavailable", detail=str(error))
                troubled = True
            else:
                if troubled:
                    log.info("store_recovered")
                troubled = False

    async def _recover(self, value: Any, node: Node, command: bytes, *, durable: bool) -> Any:
        """Send again only after the replies which prove that the command did not run."""
        asking = False
        for _ in range(_MOST_DETOURS):
            code = error_code(value)
            if code in ("MOVED", "ASK"):
                host, port = Address.parse(str(value).split()[2])
                node = await self._topology.node_at(Address(host or node.address.host, port))
                asking = code == "ASK"
            elif code == "TRYAGAIN":
                await asyncio.sleep(_RESHARDING_PAUSE)
            elif code != "NOSCRIPT":
                break
            value = await node.send(command, durable, asking)
            if type(value) is not ReplyError:
                return value
        raise translate(value)
