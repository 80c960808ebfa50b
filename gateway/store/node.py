"""One primary, and the wait for its replicas."""

import asyncio
import re
from typing import Any

from hiredis import ReplyError

from gateway.store.connection import Access, Connection, Reply, fail, pack_command
from gateway.store.errors import StoreUnavailable
from gateway.store.settings import Address

# From Redis 7.2, WAIT covers only what its own connection changed. A retried script that finds its
# work already done changes nothing, and would be confirmed while the first attempt is still on the
# primary alone. This write puts everything before it under the WAIT.
_BARRIER = """#!lua flags=allow-oom
redis.call('SET', KEYS[1], '')
return redis.call('DEL', KEYS[1])
"""
_ASKING = pack_command(("ASKING",))

# Port 0 is a backup tool following the stream; it can never be promoted.
_ONLINE_REPLICA = re.compile(r"ip=([^,]+),port=([1-9]\d*),state=online")


async def read_info(connection: Connection, *sections: str) -> dict[str, str]:
    text: str = (await connection.call("INFO", *sections)).decode(errors="replace")
    return dict(line.split(":", 1) for line in text.splitlines() if ":" in line)


def _online_replicas(info: dict[str, str]) -> list[Address]:
    matches = (_ONLINE_REPLICA.match(value) for value in info.values())
    return [Address(match[1], int(match[2])) for match in matches if match]


class Node:
    def __init__(self, address: Address, access: Access, fixed_replicas: int | None) -> None:
        self.address = address
        self.connection = Connection(address, access)
        self.barrier_key: str | None = None
        self.listed_replicas: list[Address] = []
        self.attached_replicas: list[Address] = []
        self.most_replicas_seen = 0
        # Settings by which it could forget a write, as last seen.
        self.hazards: list[str] = []
        self.hides_settings = False
        self._connected_replicas = 0
        self._fixed_replicas = fixed_replicas
        self._wait_ms = max(1, round(access.timeout * 500))
        # WAIT blocks its connection, so it has its own and never holds up a read.
        self._replicated = Connection(address, access)
        self._batch: list[tuple[bytes, bool, Reply]] = []
        self._sender: asyncio.Task[None] | None = None

    @property
    def replicas_needed(self) -> int:
        if self._fixed_replicas is not None:
            return self._fixed_replicas
        return max(self.most_replicas_seen, len(self.listed_replicas))

    def objection(self) -> StoreUnavailable | None:
        """Why a write would not be durable here just now."""
        if self.hazards:
            return StoreUnavailable(f"The store could forget an order. {' '.join(self.hazards)}")
        return _too_few(self._connected_replicas, self.replicas_needed)

    def send(self, command: bytes, durable: bool, asking: bool = False) -> Reply:
        if durable and (objection := self.objection()):
            raise objection  # better unwritten than written and unconfirmed
        if not (durable and self.replicas_needed):
            return _send(self.connection, command, asking)
        reply = asyncio.get_running_loop().create_future()
        self._batch.append((command, asking, reply))
        if self._sender is None:
            self._sender = asyncio.create_task(self._send_batches())
        return reply

    async def survey(self) -> None:
        """Count the replicas. Raises StoreUnavailable unless this is a primary that answers."""
        info = await read_info(self.connection, "replication")
        if info["role"] != "master":
            self._replicated.hang_up()
            self.connection.hang_up()
            raise StoreUnavailable(f"The store at {self.address} is a replica, not the primary.")
        self.attached_replicas = _online_replicas(info)
        self._connected_replicas = int(info.get("connected_slaves", 0))
        self.most_replicas_seen = max(self.most_replicas_seen, len(self.attached_replicas))

    async def close(self) -> None:
        await asyncio.gather(self.connection.close(), self._replicated.close())
        if self._sender:
            await asyncio.wait([self._sender])

    async def _send_batches(self) -> None:
        # One batch at a time: WAITs queued behind each other would add up their timeouts.
        while self._batch:
            batch, self._batch = self._batch, []
            await self._send_batch(batch)
        self._sender = None

    async def _send_batch(self, batch: list[tuple[bytes, bool, Reply]]) -> None:
        # Queued in one turn of the loop, all of this leaves in one write, hence on one socket.
        needed = self.replicas_needed
        sent = [_send(self._replicated, command, asking) for command, asking, _ in batch]
        closing: list[tuple[Any, ...]] = [("WAIT", needed, self._wait_ms)]
        if self.barrier_key:
            closing.insert(0, ("EVAL", _BARRIER, 1, self.barrier_key))
        sent += [self._replicated.send(pack_command(command)) for command in closing]
        values = await asyncio.gather(*sent, return_exceptions=True)

        shortfall = _shortfall(values[len(batch) :], needed)
        for (_, _, reply), value in zip(batch, values, strict=False):
            if shortfall and not isinstance(value, ReplyError):
                fail([reply], shortfall)
            elif not reply.done():
                reply.set_result(value)


def _send(connection: Connection, command: bytes, asking: bool) -> Reply:
    if asking:
        connection.send(_ASKING).cancel()  # only the command's own reply matters
    return connection.send(command)


def _shortfall(closing_replies: list[Any], needed: int) -> StoreUnavailable | None:
    for value in closing_replies:
        if isinstance(value, BaseException):
            return StoreUnavailable(f"Replication was not confirmed. {value}")
    return _too_few(closing_replies[-1], needed)


def _too_few(replicas: int, needed: int) -> StoreUnavailable | None:
    if replicas >= needed:
        return None
    return StoreUnavailable(
        f"Only {replicas} of {needed} store replicas are keeping up. "
        "Bring the others back, or set store.replicas."
    )
