"""One pipelined connection, shared by every task in the process.

Commands issued in one turn of the event loop leave in one write, so they share a system call here
and an fsync in the store. A command is written at most once: none is ever sent again.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, cast

import hiredis
from hiredis import ReplyError

from gateway.store.errors import StoreUnavailable, error_code, translate
from gateway.store.folder import short_socket_path
from gateway.store.settings import Address

Argument = bytes | str | int | float
Reply = asyncio.Future[Any]

# Its own annotation admits only commands of one word.
pack_command = cast(Callable[[tuple[Argument, ...]], bytes], hiredis.pack_command)

_RECONNECT_PAUSE = 0.1
_TICKS_PER_TIMEOUT = 8


@dataclass(frozen=True, kw_only=True)
class Access:
    """How to get in to a server."""

    timeout: float
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    database: int = 0

    def greeting(self) -> list[tuple[Any, ...]]:
        commands: list[tuple[Any, ...]] = []
        if self.password:
            commands.append(("AUTH", self.username or "default", self.password))
        if self.database:
            commands.append(("SELECT", self.database))
        return [*commands, ("PING",)]


class AccessDenied(StoreUnavailable):
    """A reason not to start; in a running gateway, an outage like any other."""


def fail(replies: Iterable[Reply], error: StoreUnavailable) -> None:
    for reply in replies:
        if not reply.done():
            reply.set_exception(type(error)(*error.args))


class _Socket(asyncio.Protocol):
    """Matches replies to commands by their order, for the life of one socket."""

    _transport: asyncio.Transport

    def __init__(self, timeout: float, on_silence: Callable[[], None]) -> None:
        self.open = False
        self._tick_length = timeout / _TICKS_PER_TIMEOUT
        self._on_silence = on_silence
        self._reader = hiredis.Reader()
        self._awaited: deque[Reply] = deque()
        self._silent_ticks = 0
        self._watch: asyncio.TimerHandle | None = None

    def write(self, commands: list[bytes], replies: list[Reply]) -> None:
        self._awaited.extend(replies)
        self._transport.write(b"".join(commands))
        if self._watch is None:
            self._watch = asyncio.get_running_loop().call_later(self._tick_length, self._tick)

    def abort(self, reason: str) -> None:
        if self.open:
            self._end(reason)
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.open = True

    def data_received(self, data: bytes) -> None:
        self._silent_ticks = 0
        self._reader.feed(data)
        try:
            while (value := self._reader.gets()) is not False:
                reply = self._awaited.popleft()
                if not reply.done():  # its caller may have been cancelled
                    reply.set_result(value)
        except (hiredis.ProtocolError, IndexError):
            self.abort("The store's reply makes no sense. Is it Redis or Valkey?")

    def eof_received(self) -> None:
        self.connection_lost(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self._end("The connection to the store was lost.")

    def _end(self, reason: str) -> None:
        self.open = False
        if self._watch:
            self._watch.cancel()
        fail(self._awaited, StoreUnavailable(reason))
        self._awaited.clear()

    def _tick(self) -> None:
        # Counting ticks, not seconds, keeps a stall in this process from being blamed on the store.
        if not self._awaited:
            self._watch, self._silent_ticks = None, 0
        elif self._silent_ticks >= _TICKS_PER_TIMEOUT:
            self.abort("The store did not answer in time.")
            self._on_silence()
        else:
            self._silent_ticks += 1
            self._watch = asyncio.get_running_loop().call_later(self._tick_length, self._tick)


class Connection:
    """Connects on demand. While the server is known to be down, calls fail at once."""

    def __init__(self, address: Address, access: Access) -> None:
        self.address = address
        self._access = access
        self._loop = asyncio.get_running_loop()
        self._socket: _Socket | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._outage: StoreUnavailable | None = None
        self._commands: list[bytes] = []
        self._replies: list[Reply] = []

    def send(self, command: bytes) -> Reply:
        """The reply to a packed command. An error reply is a `ReplyError` result, not raised."""
        reply = self._loop.create_future()
        if self._outage:
            fail([reply], self._outage)
            return reply
        if not self._commands:
            self._loop.call_soon(self._flush)
        self._commands.append(command)
        self._replies.append(reply)
        return reply

    async def call(self, *args: Any) -> Any:
        value = await self.send(pack_command(args))
        if isinstance(value, ReplyError):
            raise translate(value)
        return value

    def hang_up(self) -> None:
        """Drop the socket, so that the next call resolves the host's name afresh."""
        if self._socket:
            self._socket.abort("The connection to the store was closed.")

    async def close(self) -> None:
        self._go_down(StoreUnavailable("The connection to the store was closed."))
        self.hang_up()
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])

    def _flush(self) -> None:
        if not self._commands:
            return
        if self._socket and self._socket.open:
            commands, replies = self._commands, self._replies
            self._commands, self._replies = [], []
            self._socket.write(commands, replies)
        else:
            self._reconnect()

    def _go_down(self, outage: StoreUnavailable) -> None:
        self._outage = outage
        fail(self._replies, outage)
        self._commands, self._replies = [], []

    def _on_silence(self) -> None:
        self._go_down(StoreUnavailable(f"The store at {self.address} is not answering."))
        self._reconnect()

    def _reconnect(self) -> None:
        if self._connecting is None:
            self._connecting = self._loop.create_task(self._keep_dialling())

    async def _keep_dialling(self) -> None:
        while True:
            try:
                self._socket = await self._dial()
            except StoreUnavailable as outage:
                self._go_down(outage)
                await asyncio.sleep(_RECONNECT_PAUSE)
            else:
                self._outage = self._connecting = None
                self._flush()
                return

    async def _dial(self) -> _Socket:
        socket = _Socket(self._access.timeout, self._on_silence)
        try:
            await self._connect(socket)
            await self._greet(socket)
        except BaseException:
            socket.abort("The connection to the store was closed.")
            raise
        return socket

    async def _connect(self, socket: _Socket) -> None:
        host, port = self.address
        try:
            async with asyncio.timeout(self._access.timeout):
                if port:
                    await self._loop.create_connection(
                        lambda: socket, host, port, ssl=self._access.tls
                    )
                else:
                    with short_socket_path(host) as path:
                        await self._loop.create_unix_connection(lambda: socket, path)
        except ssl.SSLCertVerificationError as error:
            raise AccessDenied(
                f"The certificate of the store at {self.address} is not trusted "
                f"({error.verify_message}). Check the host name and store.tls_ca_file."
            ) from error
        except (OSError, UnicodeError) as error:
            reason = str(error) or "no answer in time"
            raise StoreUnavailable(f"Cannot reach the store at {self.address}: {reason}") from error

    async def _greet(self, socket: _Socket) -> None:
        if not socket.open:
            raise StoreUnavailable(f"The store at {self.address} closed the connection.")
        commands = [pack_command(command) for command in self._access.greeting()]
        replies = [self._loop.create_future() for _ in commands]
        socket.write(commands, replies)
        for value in await asyncio.gather(*replies, return_exceptions=True):
            if isinstance(value, StoreUnavailable):
                raise StoreUnavailable(f"No greeting from the store at {self.address}. {value}")
            if not isinstance(value, ReplyError) or error_code(value) == "MISCONF":
                continue  # a store that cannot write to its disk still serves reads
            if error_code(value) in ("NOAUTH", "NOPERM", "WRONGPASS"):
                raise AccessDenied(
                    f"The store at {self.address} denied access ({error_code(value)}). "
                    "Check the user name, the password and the user's ACL."
                )
            # An unknown command is echoed with its arguments, and one of them is the password.
            reason = str(value).partition(", with args")[0]
            raise StoreUnavailable(f"The store at {self.address} is not ready: {reason}")
