"""One redis-py connection to one server, shared by every task in the process.

It is a bare `Connection` rather than a `Redis.pipeline()`, which would reshape the replies and
fail a whole batch for one caller's argument that cannot be encoded.
"""

import asyncio
import contextlib
import copy
from collections.abc import Awaitable, Callable
from typing import Any

from redis import exceptions as redis_errors
from redis.asyncio import UnixDomainSocketConnection
from redis.asyncio.connection import AbstractConnection

from gateway.store.errors import StoreUnavailable, connect_error, error_code, reply_error
from gateway.store.folder import short_socket_path
from gateway.store.options import ConnectionOptions
from gateway.store.pipeline import AutoPipeline, Reply
from gateway.store.settings import NodeAddress
from gateway.store.timeout import silence_timeout

Argument = bytes | str | int | float
Command = tuple[Argument, ...]
# Raises StoreUnavailable if the server behind a new socket must not be used.
SocketCheck = Callable[[AbstractConnection], Awaitable[None]]

_RECONNECT_PAUSE = 0.1


class NodeConnection:
    """A connection to one server, which is opened on demand and never resends a command.

    While the server is down, calls fail at once.
    """

    def __init__(
        self, address: NodeAddress, options: ConnectionOptions, check: SocketCheck | None = None
    ) -> None:
        self.address = address
        self.sockets_opened = 0
        self._check = check
        self._timeout = options.timeout
        self._redis = options.connection_to(address, on_connect=self._check_new_socket)
        self._pipeline = AutoPipeline(self.execute)
        self._outage: StoreUnavailable | None = None
        self._reconnecting: asyncio.Task[None] | None = None

    def pack(self, command: Command) -> bytes:
        return b"".join(self._redis.pack_command(*command))

    def send(self, *commands: Command) -> Reply:
        """The last command's reply. An error reply is raised as redis-py's `ResponseError`."""
        self._raise_if_down()
        return self._pipeline.send(*map(self.pack, commands))

    async def call(self, *args: Argument) -> Any:
        try:
            return await self.send(args)
        except redis_errors.ResponseError as error:
            raise reply_error(error) from error

    async def execute(self, commands: list[bytes]) -> list[Any]:
        """One batch on one socket, for one caller at a time. Error replies are in the result."""
        self._raise_if_down()
        try:
            await self._connect()
        except StoreUnavailable as outage:
            self._mark_down(outage)
            raise
        # However a write or a read is cut short, redis-py drops the socket and its unread replies.
        replies: list[Any] = []
        try:
            async with silence_timeout(self._timeout) as reset_timeout:
                await self._redis.send_packed_command(b"".join(commands))
                for _ in commands:
                    try:
                        replies.append(await self._redis.read_response())
                    except redis_errors.ResponseError as error:
                        replies.append(error)
                    reset_timeout()
        except TimeoutError as error:
            self._mark_down(StoreUnavailable(f"The store at {self.address} is not answering."))
            raise StoreUnavailable("The store did not answer in time.") from error
        except redis_errors.RedisError as error:
            raise StoreUnavailable(f"The connection to the store was lost: {error}") from error
        return replies

    def mark_for_reconnect(self) -> None:
        """The next batch takes a new socket, and so resolves the host's name afresh."""
        self._redis.mark_for_reconnect()  # type: ignore[no-untyped-call]

    async def close(self) -> None:
        self._outage = StoreUnavailable("The connection to the store was closed.")
        if task := self._reconnecting:
            task.cancel()
        await self._pipeline.close()
        if task:
            await asyncio.wait([task])
        with contextlib.suppress(redis_errors.TimeoutError):
            await self._redis.disconnect()

    async def _connect(self) -> None:
        redis = self._redis
        # An idle socket that has something to read has been closed by the server.
        with contextlib.suppress(redis_errors.ConnectionError):
            if redis.is_connected and not (redis.should_reconnect() or await redis.can_read()):  # type: ignore[no-untyped-call]
                return
        await redis.disconnect(nowait=True)
        try:
            with contextlib.ExitStack() as stack:
                if isinstance(redis, UnixDomainSocketConnection):
                    redis.path = stack.enter_context(short_socket_path(self.address.host))
                async with silence_timeout(self._timeout):
                    await redis.connect()  # type: ignore[no-untyped-call]
        except (redis_errors.RedisError, OSError) as error:
            # The original error may echo the password.
            raise connect_error(str(self.address), error) from None

    async def _check_new_socket(self, redis: AbstractConnection) -> None:
        """redis-py runs this on each new socket before its first use. Raising drops the socket."""
        self.sockets_opened += 1
        await redis.on_connect()
        await redis.send_command("PING")
        try:
            await redis.read_response()
        except redis_errors.ResponseError as error:
            # MISCONF: the server cannot write to disk, but serves reads.
            if error_code(error) != "MISCONF":
                raise
        if self._check:
            try:
                await self._check(redis)
            except BaseException:
                await redis.disconnect(nowait=True)  # a refused socket must never carry a write
                raise

    def _raise_if_down(self) -> None:
        if self._outage:
            raise copy.copy(self._outage)

    def _mark_down(self, outage: StoreUnavailable) -> None:
        self._outage = outage
        self._reconnecting = asyncio.create_task(self._reconnect())

    async def _reconnect(self) -> None:
        while self._outage:
            await asyncio.sleep(_RECONNECT_PAUSE)
            try:
                await self._connect()
                self._outage = None
            except StoreUnavailable as outage:
                self._outage = outage
