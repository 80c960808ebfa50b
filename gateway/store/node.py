"""One primary, and the wait for its replicas."""

import asyncio
import re
from typing import Any

from redis import ResponseError

from gateway.store.connection import Command, NodeConnection, SocketCheck
from gateway.store.errors import StoreUnavailable, reply_error
from gateway.store.options import ConnectionOptions
from gateway.store.pipeline import AutoPipeline, Reply
from gateway.store.settings import NodeAddress

# From Redis 7.2, WAIT covers only what its own connection changed. A retried script that finds its
# work already done changes nothing, and would be confirmed while the first attempt is still on the
# primary alone. This write puts everything before it under the WAIT.
_BARRIER = """#!lua flags=allow-oom
redis.call('SET', KEYS[1], '')
return redis.call('DEL', KEYS[1])
"""

# Port 0 is a backup tool following the stream; it can never be promoted.
_ONLINE_REPLICA = re.compile(r"ip=([^,]+),port=([1-9]\d*),state=online")


async def read_info(connection: NodeConnection, *sections: str) -> dict[str, str]:
    text: str = (await connection.call("INFO", *sections)).decode(errors="replace")
    return dict(line.split(":", 1) for line in text.splitlines() if ":" in line)


def _online_replicas(info: dict[str, str]) -> list[NodeAddress]:
    matches = (_ONLINE_REPLICA.match(value) for value in info.values())
    return [NodeAddress(match[1], int(match[2])) for match in matches if match]


class Node:
    def __init__(
        self,
        address: NodeAddress,
        options: ConnectionOptions,
        fixed_replicas: int | None,
        check: SocketCheck,
    ) -> None:
        self.address = address
        self.connection = NodeConnection(address, options, check)
        self.barrier_key: str | None = None
        self.listed_replicas: list[NodeAddress] = []
        self.attached_replicas: list[NodeAddress] = []
        self.max_replicas_seen = 0
        # Settings by which it could forget a write, as last seen.
        self.risks: list[str] = []
        self.hides_settings = False
        self._connected_replicas = 0
        self._fixed_replicas = fixed_replicas
        self._wait_ms = max(1, round(options.timeout * 500))
        # WAIT blocks its connection, so it has its own and never holds up a read.
        self._wait_connection = NodeConnection(address, options, check)
        self._wait_pipeline = AutoPipeline(self._execute_and_wait)

    @property
    def replicas_needed(self) -> int:
        if self._fixed_replicas is not None:
            return self._fixed_replicas
        return max(self.max_replicas_seen, len(self.listed_replicas))

    def durability_error(self) -> StoreUnavailable | None:
        """Why a write would not be durable here just now."""
        if self.risks:
            return StoreUnavailable(f"The store could forget an order. {' '.join(self.risks)}")
        return _too_few_replicas(self._connected_replicas, self.replicas_needed)

    def send(self, *commands: Command, durable: bool) -> Reply:
        """The last command's reply: when `durable`, only once the replicas have confirmed it."""
        if durable and (error := self.durability_error()):
            raise error  # better unwritten than written and unconfirmed
        if durable and self.replicas_needed:
            return self._wait_pipeline.send(*map(self._wait_connection.pack, commands))
        return self.connection.send(*commands)

    async def check_replication(self) -> None:
        """Count the replicas. Raises StoreUnavailable unless this is a primary that answers."""
        info = await read_info(self.connection, "replication")
        if info["role"] != "master":
            self._wait_connection.mark_for_reconnect()
            self.connection.mark_for_reconnect()
            raise StoreUnavailable(f"The store at {self.address} is a replica, not the primary.")
        self.attached_replicas = _online_replicas(info)
        self._connected_replicas = int(info.get("connected_slaves", 0))
        self.max_replicas_seen = max(self.max_replicas_seen, len(self.attached_replicas))

    async def close(self) -> None:
        await asyncio.gather(
            self._wait_pipeline.close(), self._wait_connection.close(), self.connection.close()
        )

    async def _execute_and_wait(self, commands: list[bytes]) -> list[Any]:
        """Ends the batch with one WAIT, which is thus on the socket that wrote."""
        needed = self.replicas_needed
        wait: list[Command] = [("WAIT", needed, self._wait_ms)]
        if self.barrier_key:
            wait.insert(0, ("EVAL", _BARRIER, 1, self.barrier_key))
        connection = self._wait_connection
        replies = await connection.execute([*commands, *map(connection.pack, wait)])
        results, wait_replies = replies[: len(commands)], replies[len(commands) :]
        if error := _wait_error(wait_replies, needed):
            return [each if isinstance(each, ResponseError) else error for each in results]
        return results


def _wait_error(wait_replies: list[Any], needed: int) -> StoreUnavailable | None:
    for reply in wait_replies:
        if isinstance(reply, ResponseError):
            return StoreUnavailable(f"Replication was not confirmed. {reply_error(reply)}")
    return _too_few_replicas(wait_replies[-1], needed)


def _too_few_replicas(replicas: int, needed: int) -> StoreUnavailable | None:
    if replicas >= needed:
        return None
    return StoreUnavailable(
        f"Only {replicas} of {needed} store replicas are keeping up. "
        "Bring the others back, or set store.replicas."
    )
