"""Opening the store."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime

from redis.asyncio.connection import AbstractConnection

from gateway.store.client import StoreClient
from gateway.store.encryption import Encryptor
from gateway.store.errors import (
    AccessDenied,
    CommandRejected,
    NotReplicated,
    StoreLost,
    StoreRefused,
)
from gateway.store.hints import Hints
from gateway.store.identity import Identity
from gateway.store.keyring import FORMAT_VERSION, Keyring
from gateway.store.memory import Memory, fullest
from gateway.store.missing_replicas import MissingReplicas
from gateway.store.names import Names
from gateway.store.safety import check_safety, recheck_primaries
from gateway.store.script import Script
from gateway.store.settings import StoreSettings
from gateway.store.topology import Topology

_KEY_FILE_INTERVAL = 30.0

_RAISE_FORMAT = Script("""#!lua flags=allow-oom
if tonumber(redis.call('HGET', KEYS[1], 'format')) < tonumber(ARGV[1]) then
  redis.call('HSET', KEYS[1], 'format', ARGV[1], 'upgraded_at', ARGV[2])
end
""")


class Store(StoreClient):
    """A client for a store that has passed its checks. Made by `open_store`."""

    encryptor: Encryptor
    warnings: list[str]
    # When a restore made this store a drill copy. Nothing unsets the mark, and backups carry it.
    drill_since: datetime | None = None
    # No release of a lower format starts on this store. `upgraded_at` is when it was last raised.
    format = FORMAT_VERSION
    upgraded_at = 0.0

    def __init__(self, settings: StoreSettings) -> None:
        topology = Topology(settings, self._check_socket)
        super().__init__(topology, settings.key_prefix)
        self.identity: Identity = Identity(topology, settings)
        self.settings = settings
        # Rises before a new socket is used, since that may lead to another server.
        self.sockets_opened = 0
        self._history_checked_at = 0
        self.names = Names()
        self.hints = Hints(self)
        self.missing_replicas = MissingReplicas(self, topology)
        self.keyring = Keyring(self, settings)
        self._key_file_seen_at = time.monotonic()

    @property
    def has_earlier_format(self) -> bool:
        """Whether an earlier release could still start on it."""
        return self.format < FORMAT_VERSION

    async def history(self) -> str:
        """Changes when a primary restarts or another takes its place, as a snapshot requires."""
        if self._history_checked_at != self.sockets_opened and await self.healthy():
            self._history_checked_at = self.sockets_opened
        return " ".join(sorted(node.replication_id for node in self._topology.primaries))

    async def memory(self) -> Memory:
        return await fullest(self._topology.primaries)

    async def retire_old_keys(self) -> None:
        """Stop requiring any key but the first. Call it once the first key encrypts everything."""
        await self.keyring.retire_all_but_first(self.encryptor)

    async def mark_as_drill(self) -> None:
        """Marks the store as a drill copy. Gateways read the mark only as they start."""
        await self.write("HSETNX", self.key("meta"), "drill", self.now())

    async def raise_format(self) -> None:
        """From now on, no earlier release starts on this store."""
        await self.run(_RAISE_FORMAT, [self.key("meta")], [FORMAT_VERSION, self.now()])
        await self._read_marks()

    async def refresh(self) -> None:
        if time.monotonic() - self._key_file_seen_at > _KEY_FILE_INTERVAL:
            self._key_file_seen_at = time.monotonic()
            # Logs the loss, even if nothing scrapes metrics.
            await self.keyring.key_file_is_missing()
        try:
            await super().refresh()
            await self.identity.verify()
        except StoreLost as error:
            self.lost = error
            raise
        self.lost = None
        if not self.settings.allow_unsafe:
            await recheck_primaries(self._topology, self.settings)
        await self.missing_replicas.update()
        for node in self._topology.primaries:
            if fault := node.durability_error():
                raise fault
            await node.probe_if_due()

    async def check_writes(self) -> None:
        """Raises StoreUnavailable if a durable write would fail, here or in a running gateway."""
        await asyncio.gather(*(node.probe() for node in self._topology.primaries))
        if shortage := await self.missing_replicas.reported():
            raise NotReplicated(f"A running gateway refuses orders. {shortage}")

    async def aclose(self) -> None:
        await self._topology.close()

    async def open(self, *, restoring: bool = False) -> None:
        try:
            await super().refresh()
            self.warnings = await check_safety(self._topology, self.settings)
            await self.identity.establish(restoring=restoring)
            self.encryptor = await self.keyring.open_encryptor()
            await self._read_marks()
        except AccessDenied as error:
            raise StoreRefused(str(error)) from error
        except CommandRejected as error:
            raise StoreRefused(
                f"The store rejected a command that the gateway needs ({error}). "
                "Check the user's ACL and store.key_prefix."
            ) from error

    async def _check_socket(self, socket: AbstractConnection) -> None:
        await self.identity.verify_socket(socket)
        self.sockets_opened += 1

    async def _read_marks(self) -> None:
        version, upgraded_at, drill = await self.call(
            "HMGET", self.key("meta"), "format", "upgraded_at", "drill"
        )
        self.format = int(version)
        self.upgraded_at = float(upgraded_at or 0)
        if drill:
            self.drill_since = datetime.fromtimestamp(float(drill), UTC)


@contextlib.asynccontextmanager
async def open_store(settings: StoreSettings, *, restoring: bool = False) -> AsyncIterator[Store]:
    """Raises StoreRefused if the store must not be used, StoreUnavailable if it cannot be yet.

    An embedded store must already be running: see `embedded_store`.
    """
    async with contextlib.aclosing(Store(settings)) as store:
        await store.open(restoring=restoring)
        async with store.monitoring(), store.hints.exchanging():
            yield store
