"""One primary, and the wait for its replicas."""

import asyncio
import time
from collections import deque
from typing import Any

import structlog
from redis import ResponseError
from redis.asyncio.connection import AbstractConnection
from redis.exceptions import AskError

from gateway.store.connection import Command, NodeConnection, SocketCheck
from gateway.store.endpoint import Endpoint
from gateway.store.errors import NotReplicated, StoreUnavailable, StoreUnsafe, reply_error
from gateway.store.options import ConnectionOptions
from gateway.store.pipeline import AutoPipeline, Reply
from gateway.store.replicas import Replicas
from gateway.store.settings import NodeAddress, StoreSettings

log = structlog.get_logger(__name__)

# Proxies and firewalls forget an idle connection after some minutes, and may tell neither end.
KEEP_ALIVE_INTERVAL = 30.0

# From Redis 7.2, WAIT covers only what its own connection changed. A retried script that finds its
# work already done changes nothing, and would be confirmed while the first attempt is still on the
# primary alone. This write puts everything before it under the WAIT.
BARRIER = """#!lua flags=allow-oom
redis.call('SET', KEYS[1], '')
return redis.call('DEL', KEYS[1])
"""


async def read_info(connection: NodeConnection, *sections: str) -> dict[str, str]:
    text: str = (await connection.call("INFO", *sections)).decode(errors="replace")
    return dict(line.split(":", 1) for line in text.splitlines() if ":" in line)


class Node:
    """One primary: sends it commands, and waits for its replicas to confirm durable writes."""

    def __init__(
        self,
        address: NodeAddress,
        options: ConnectionOptions,
        settings: StoreSettings,
        check: SocketCheck,
    ) -> None:
        self.address = address
        self.connection = NodeConnection(address, options, self._check_socket)
        # Keys for `BARRIER` to write, each in a slot of this primary. The first is in use.
        self.barrier_keys: deque[str] = deque()
        self.replicas = Replicas(settings.fixed_replicas)
        self.replication_id = ""
        # The server's settings that could make it forget a write, as last seen.
        self.risks: list[str] = []
        self.hides_settings = False
        # Why the last wait for replicas failed, if it did.
        self.unconfirmed: StoreUnavailable | None = None
        self._check = check
        self._endpoint = Endpoint(address) if settings.url and not settings.cluster else None
        self._wait_ms = max(1, round(options.timeout * 500))
        # WAIT blocks its connection, so it has its own and never delays a read.
        self._wait_connection = NodeConnection(address, options, self._check_socket)
        self._wait_pipeline = AutoPipeline(self._execute_and_wait)
        self._probed_at = time.monotonic()

    def durability_error(self) -> StoreUnavailable | None:
        """Why a write would not be durable here just now."""
        if self.risks:
            return StoreUnsafe(f"The store could forget an order. {' '.join(self.risks)}")
        return self.replicas.shortage()

    def send(self, *commands: Command, durable: bool) -> Reply:
        """The last command's reply: when `durable`, only once the replicas have confirmed it."""
        if durable and (error := self.durability_error()):
            raise error  # better unwritten than written and unconfirmed
        if durable and self.replicas.needed:
            return self._wait_pipeline.send(*map(self._wait_connection.pack, commands))
        return self.connection.send(*commands)

    async def check_replication(self) -> None:
        """Count the replicas. Raises StoreUnavailable unless this is a primary that answers."""
        info = await self._read_primary("replication")
        if self._endpoint and not self._endpoint.is_unchanged(info):
            info = await self._read_primary("server", "replication")
            self._wait_connection.mark_for_reconnect()
            self._follow(self._endpoint, info)
        self.replication_id = info.get("master_replid", "")
        self.replicas.observe(info)
        if not self.replicas.needed:
            self.unconfirmed = None
        if self._endpoint and self.replicas.are_missing:
            # The missing replica may have been promoted, and the address moved to it.
            self.connection.mark_for_reconnect()

    async def probe(self) -> None:
        """Raises StoreUnavailable unless a write would be confirmed."""
        self._probed_at = time.monotonic()
        await self.send(("PING",), durable=True)

    async def probe_if_due(self) -> None:
        """Shows when a failed wait would succeed again, and keeps the wait's connection alive."""
        is_due = self.unconfirmed or time.monotonic() - self._probed_at > KEEP_ALIVE_INTERVAL
        if is_due and self.replicas.needed:
            await self.probe()

    async def close(self) -> None:
        await asyncio.gather(
            self._wait_pipeline.close(), self._wait_connection.close(), self.connection.close()
        )

    def _follow(self, endpoint: Endpoint, info: dict[str, str]) -> None:
        former, address = self.replication_id, str(self.address)
        if endpoint.follow(info):
            if self.replicas.lacks_writes(info):
                detail = (
                    "The promoted replica lacks writes that were confirmed, so a retry could buy "
                    "again. Point the address at the former primary or one of its replicas."
                )
                log.error("store_failover_lost_writes", primary=address, detail=detail)
            else:
                endpoint.supersede(former)
                self.replicas.most_seen = max(0, self.replicas.most_seen - 1)
                log.warning("store_failover", old=address, new=address)
        self.replicas.confirmed_offset = 0  # an offset means nothing in the new primary's history

    async def _check_socket(self, redis: AbstractConnection) -> None:
        await self._check(redis)
        if self._endpoint:
            await self._endpoint.verify_socket(redis)

    async def _read_primary(self, *sections: str) -> dict[str, str]:
        info = await read_info(self.connection, *sections)
        if info["role"] != "master":
            self._wait_connection.mark_for_reconnect()
            self.connection.mark_for_reconnect()
            raise StoreUnavailable(f"The store at {self.address} is a replica, not the primary.")
        return info

    async def _execute_and_wait(self, commands: list[bytes]) -> list[Any]:
        """Ends the batch with one WAIT, since WAIT must run on the socket that wrote."""
        needed, connection = self.replicas.needed, self._wait_connection
        replies = await connection.execute([*commands, *self._wait_commands(needed)])
        results, wait_replies = replies[: len(commands)], replies[len(commands) :]
        if isinstance(wait_replies[0], AskError):
            wait_replies = await self._wait_with_other_barriers(wait_replies, needed)
        self.unconfirmed = error = self._wait_error(wait_replies, needed)
        if error:
            return [each if isinstance(each, ResponseError) else error for each in results]
        return results

    async def _wait_with_other_barriers(self, redirected: list[Any], needed: int) -> list[Any]:
        """Waits again with another barrier key, since the first key's slot is moving elsewhere."""
        connection = self._wait_connection
        socket = connection.sockets_opened
        for _ in range(len(self.barrier_keys) - 1):
            self.barrier_keys.rotate(-1)
            replies = await connection.execute(self._wait_commands(needed))
            if connection.sockets_opened == socket and not isinstance(replies[0], AskError):
                return replies
        return redirected

    def _wait_commands(self, needed: int) -> list[bytes]:
        wait: list[Command] = [("WAIT", needed, self._wait_ms)]
        if self.barrier_keys:
            wait.insert(0, ("EVAL", BARRIER, 1, self.barrier_keys[0]))
        return list(map(self._wait_connection.pack, wait))

    def _wait_error(self, wait_replies: list[Any], needed: int) -> StoreUnavailable | None:
        for reply in wait_replies:
            if isinstance(reply, ResponseError):
                return NotReplicated(
                    f"Store replicas could not confirm a write. {reply_error(reply)}"
                )
        return self.replicas.too_few(wait_replies[-1], needed)
