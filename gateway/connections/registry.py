"""The connections of the present configuration, and which of them are paused."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from datetime import UTC, datetime
from enum import IntEnum
from functools import cached_property
from types import MappingProxyType
from typing import TypeVar

import msgspec
import structlog

from gateway.config import Config
from gateway.connections.gaps import Gaps
from gateway.connections.limiter import Limiter
from gateway.connections.write_breaker import WriteBreaker
from gateway.connections.write_state import WriteStates
from gateway.connections.writes import Block, WriteKind, WriteLimiter
from gateway.lib.drill import drill_pause, refuse_in_drill
from gateway.lib.errors import Conflict, NotSupported
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store
from gateway.telemetry import metrics
from providers.errors import ProviderError, Refused, TokenExpired
from providers.http import Write
from providers.port import ConnectionSettings
from providers.registry import new_adapter
from schemas.features import Feature
from schemas.programmes import Pause

T = TypeVar("T")

PAUSE_CHECK_INTERVAL = 0.5

_COMMON_SETTINGS = frozenset(ConnectionSettings.__struct_fields__) - {"kind", "base_url"}

log = structlog.get_logger()


class Readiness(IntEnum):
    """Which orders a connection would take now. Routes are preferred in this order."""

    READY = 0
    # It is failing or out of funds, and takes an order as a trial only if no other route is ready.
    LAST_RESORT = 1
    BLOCKED = 2


class Connection:
    """One configured provider account: its adapter, its limits and its circuit breakers."""

    def __init__(
        self,
        name: str,
        settings: ConnectionSettings,
        store: Store,
        tasks: Tasks,
        breakers: Mapping[WriteKind, WriteBreaker] = MappingProxyType({}),
    ) -> None:
        """A connection made without `breakers` can only read."""
        self.name = name
        self.settings = settings
        self.limiter = Limiter(name, settings, store, tasks)
        self.adapter = new_adapter(name, settings, self.limiter)
        self.http = self.adapter.http
        self.http.in_drill = store.drill_since is not None
        self.writes = {
            kind: WriteLimiter(kind, breaker, self.limiter, self.http, self._reads_work)
            for kind, breaker in breakers.items()
        }
        self._store = store
        self._tasks = tasks
        self._was_open = self._was_out_of_funds = False
        self._probe: asyncio.Task[bool] | None = None
        self._probed_at = 0.0
        if breakers:
            self._report_changes()

    @cached_property
    def account(self) -> bytes:
        """A hash of all that may choose the account: the address and the adapter's own settings."""
        fields = msgspec.structs.asdict(self.settings)
        own = {name: value for name, value in fields.items() if name not in _COMMON_SETTINGS}
        encoded = msgspec.json.encode(own, enc_hook=str, order="deterministic")
        return self._store.encryptor.digest("account", encoded)[:8]

    @property
    def orders(self) -> WriteLimiter:
        return self.writes[WriteKind.ORDER]

    @property
    def current_name(self) -> str:
        """The name to show people. After a rename, `name` is still the stored one."""
        return self._store.names.to_current.connection(self.name)

    @property
    def breaker_open(self) -> bool:
        """Whether the breaker for reads, or for any kind of write, is open."""
        writes = (limiter.breaker.is_open for limiter in self.writes.values())
        return self.limiter.breaker.is_open or any(writes)

    @property
    def out_of_funds_since(self) -> datetime | None:
        since = self.orders.breaker.state.out_of_funds_since
        return None if since is None else datetime.fromtimestamp(since, UTC)

    def check_breakers(self) -> None:
        """Shares and reports what has changed, and probes a provider whose reads were failing."""
        for limiter in self.writes.values():
            limiter.breaker.share_overdue()
        self._report_changes()
        now = self._store.now()
        if not self.limiter.breaker.is_open or (self._probe and not self._probe.done()):
            self._probed_at = now
        elif (
            now - self._probed_at >= self.settings.breaker_reset
            or self.orders.breaker.state.resumed_at > self._probed_at
        ):
            self._probed_at, self._probe = now, self._tasks.start(self._reads_work())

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
        refuse_in_drill(self._store)
        async with self.writes[WriteKind.OTHER].slot() as slot:
            return await slot.send(write)

    async def _reads_work(self) -> bool:
        try:
            with self.limiter.probing():
                async with asyncio.timeout(self.settings.timeout):
                    await self.adapter.check()
        except Refused:
            pass  # a refusal still shows that the provider answers
        except (ProviderError, TimeoutError):
            return False
        return True

    def _report_changes(self) -> None:
        is_open, is_out_of_funds = self.breaker_open, self.out_of_funds_since is not None
        metrics.BREAKER_OPEN.labels(self.name).set(is_open)
        if is_open != self._was_open:
            log.warning("breaker_opened" if is_open else "breaker_closed", connection=self.name)
        if is_out_of_funds != self._was_out_of_funds:
            log.warning("out_of_funds" if is_out_of_funds else "funded", connection=self.name)
        self._was_open, self._was_out_of_funds = is_open, is_out_of_funds


class Connections(Mapping[str, Connection]):
    """The configured connections by stored name, and the pauses that all gateways share."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._pauses_key = store.key("paused")
        self._connections: dict[str, Connection] = {}
        self._pauses: dict[str, Pause] = {}
        self.gaps = Gaps(store, self._connections)
        self._tasks = Tasks()
        self._write_states = WriteStates(store, self._tasks)
        # Breakers are kept across a reload, because the writes that they count are still in flight.
        self._breakers: dict[str, WriteBreaker] = {}

    def __getitem__(self, name: str) -> Connection:
        return self._connections[name]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._connections))  # a reload may come between two steps

    def __len__(self) -> int:
        return len(self._connections)

    def current_name(self, name: str) -> str:
        """The name to show people for a stored name, even if it is no longer configured."""
        return self._store.names.to_current.connection(name)

    def needed(self, name: str) -> Connection:
        """The connection of a stored order, which a later configuration may have dropped."""
        if name not in self._connections:
            name = self.current_name(name)
            raise Conflict("provider_removed", f"Provider {name} is no longer configured.")
        return self._connections[name]

    def configure(self, config: Config) -> None:
        """A connection whose settings are unchanged keeps its token and sockets.

        One that `config` leaves out stays until it is dropped.
        """
        for name, settings in config.providers.items():
            if name not in self._connections or self._connections[name].settings != settings:
                self.drop(name)
                breakers = {kind: self._breaker(f"{name}:{kind}", settings) for kind in WriteKind}
                self._connections[name] = Connection(
                    name, settings, self._store, self._tasks, breakers
                )

    def _breaker(self, name: str, settings: ConnectionSettings) -> WriteBreaker:
        fresh = WriteBreaker(name, settings, self._write_states, self._store.now)
        breaker = self._breakers.setdefault(name, fresh)
        breaker.settings = settings
        return breaker

    def drop(self, name: str) -> None:
        if connection := self._connections.pop(name, None):
            self._tasks.start(_close_later(connection))

    async def aclose(self) -> None:
        await asyncio.sleep(0)  # a task cancelled before it starts would skip its `finally`
        await self._tasks.drain()
        for connection in self._connections.values():
            await connection.http.aclose()

    def pause_of(self, name: str) -> Pause | None:
        return drill_pause(self._store) or self._pauses.get(name)

    def is_healthy(self, name: str) -> bool:
        """Whether an order would be let through now."""
        return name in self and not self.pause_of(name) and not self[name].orders.is_blocked

    def readiness(self, name: str) -> Readiness:
        if not self.is_healthy(name):
            return Readiness.BLOCKED
        is_last_resort = self[name].orders.breaker.is_last_resort
        return Readiness.LAST_RESORT if is_last_resort else Readiness.READY

    def block_on(self, name: str, kind: WriteKind) -> Block | None:
        """What would stop a write of that kind now. An unknown connection counts as paused."""
        if name not in self or self.pause_of(name):
            return Block.PAUSED
        return self[name].writes[kind].block

    async def pause(self, name: str, *, by: str, reason: str) -> None:
        """Stops sending on every gateway. Reads go on, so that open orders are still followed."""
        pause = Pause(by, reason, datetime.fromtimestamp(self._store.now(), UTC))
        await self._store.write("HSET", self._pauses_key, name, msgspec.json.encode(pause))
        await self.read_pauses()

    async def resume(self, name: str) -> None:
        """Ends a pause or an out-of-funds stop, and lets an open breaker make its trial now."""
        for limiter in self[name].writes.values() if name in self else ():
            await limiter.breaker.resume()
        await self._store.write("HDEL", self._pauses_key, name)
        await self.read_pauses()

    async def read_pauses(self) -> None:
        """Reads all that stops sending: the pauses, and the breakers for writes."""
        await self._write_states.refresh()
        fields = await self._store.call("HGETALL", self._pauses_key)
        self._pauses = {
            name.decode(): msgspec.json.decode(pause, type=Pause)
            for name, pause in zip(fields[::2], fields[1::2], strict=True)
        }

    async def poll_pauses(self) -> None:
        async def poll() -> None:
            try:
                await self.read_pauses()
            finally:
                for connection in self._connections.values():
                    connection.check_breakers()

        await repeat(poll, every=PAUSE_CHECK_INTERVAL)


async def _close_later(connection: Connection) -> None:
    """Closing a socket under a call would make its outcome unknown, so calls get ample time."""
    try:
        await asyncio.sleep(600 + 10 * connection.settings.timeout)
    finally:
        await connection.http.aclose()
