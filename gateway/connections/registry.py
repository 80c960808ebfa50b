"""The connections of the present configuration, and which of them are paused."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from datetime import UTC, datetime
from typing import TypeVar

import msgspec

from gateway.config import Config
from gateway.connections.limiter import Limiter
from gateway.lib.errors import Conflict, NotSupported
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store
from providers.errors import TokenExpired
from providers.http import Write
from providers.port import ConnectionSettings
from providers.registry import new_adapter
from schemas.features import Feature
from schemas.programmes import Pause

T = TypeVar("T")

PAUSE_CHECK_INTERVAL = 0.5


class Connection:
    def __init__(self, name: str, settings: ConnectionSettings, store: Store, tasks: Tasks) -> None:
        self.name = name
        self.settings = settings
        self.limiter = Limiter(name, settings, store, tasks)
        self.adapter = new_adapter(name, settings, self.limiter)
        self.http = self.adapter.http
        self._names = store.names

    @property
    def current_name(self) -> str:
        """For sentences. `name` is the stored one."""
        return self._names.to_current.connection(self.name)

    def supports(self, feature: Feature) -> bool:
        return self.adapter.supports(feature)

    def require(self, feature: Feature) -> None:
        if not self.supports(feature):
            raise NotSupported(
                self.current_name, feature, setting=self.adapter.needs_setting.get(feature)
            )

    async def send_unrecorded(self, prepare: Callable[[], Awaitable[Write[T]]]) -> T:
        """Sends a change that buys nothing. If its outcome is unknown, the caller is told so."""
        try:
            return await self._send(await prepare())
        except TokenExpired:
            return await self._send(await prepare())

    async def send_all_unrecorded(self, prepare: Callable[[], Awaitable[list[Write[T]]]]) -> None:
        """For a change that takes several calls. Preparing again must yield those that remain."""
        try:
            for write in await prepare():
                await self._send(write)
        except TokenExpired:
            for write in await prepare():
                await self._send(write)

    async def _send(self, write: Write[T]) -> T:
        async with self.limiter.slot():
            return await self.http.send(write)


class Connections(Mapping[str, Connection]):
    def __init__(self, store: Store) -> None:
        self._store = store
        self._pauses_key = store.key("paused")
        self._connections: dict[str, Connection] = {}
        self._pauses: dict[str, Pause] = {}
        self._tasks = Tasks()

    def __getitem__(self, name: str) -> Connection:
        return self._connections[name]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._connections))  # a reload may come between two steps

    def __len__(self) -> int:
        return len(self._connections)

    def current_name(self, name: str) -> str:
        """For sentences, whether or not it is configured."""
        return self._store.names.to_current.connection(name)

    def needed(self, name: str) -> Connection:
        """The connection of a stored order, which a later configuration may have dropped."""
        if name not in self._connections:
            name = self.current_name(name)
            raise Conflict("provider_removed", f"Provider {name} is no longer configured.")
        return self._connections[name]

    def configure(self, config: Config) -> None:
        """A connection whose settings are unchanged keeps its token, sockets and breaker.

        One that `config` leaves out stays until it is dropped.
        """
        for name, settings in config.providers.items():
            if name not in self._connections or self._connections[name].settings != settings:
                self.drop(name)
                self._connections[name] = Connection(name, settings, self._store, self._tasks)

    def drop(self, name: str) -> None:
        if connection := self._connections.pop(name, None):
            self._tasks.start(_close_later(connection))

    async def aclose(self) -> None:
        await asyncio.sleep(0)  # a task cancelled before it starts would skip its `finally`
        await self._tasks.drain()
        for connection in self._connections.values():
            await connection.http.aclose()

    def pause_of(self, name: str) -> Pause | None:
        return self._pauses.get(name)

    def is_healthy(self, name: str) -> bool:
        """Whether a call would be let through now."""
        return name in self and not self.pause_of(name) and not self[name].limiter.breaker.wait

    async def pause(self, name: str, *, by: str, reason: str) -> None:
        """Stops sending on every replica. Reads go on, so that open orders are still followed."""
        pause = Pause(by, reason, datetime.fromtimestamp(self._store.now(), UTC))
        await self._store.write("HSET", self._pauses_key, name, msgspec.json.encode(pause))
        await self.read_pauses()

    async def resume(self, name: str) -> None:
        await self._store.write("HDEL", self._pauses_key, name)
        await self.read_pauses()

    async def read_pauses(self) -> None:
        fields = await self._store.call("HGETALL", self._pauses_key)
        self._pauses = {
            name.decode(): msgspec.json.decode(pause, type=Pause)
            for name, pause in zip(fields[::2], fields[1::2], strict=True)
        }

    async def poll_pauses(self) -> None:
        await repeat(self.read_pauses, every=PAUSE_CHECK_INTERVAL)


async def _close_later(connection: Connection) -> None:
    """Closing a socket under a call would make its outcome unknown, so calls get ample time."""
    try:
        await asyncio.sleep(600 + 10 * connection.settings.timeout)
    finally:
        await connection.http.aclose()
