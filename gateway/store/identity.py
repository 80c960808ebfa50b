"""Which store this is. An empty store knows no idempotency key, so it must not pass for ours.

The id is made at the first start, and is in no backup. A cluster can lose one shard alone, so it
also holds copies: one on each primary, and one in the slot of each programme's records.
"""

import asyncio
import contextlib
import itertools
import secrets

from redis.asyncio.connection import AbstractConnection
from redis.exceptions import AskError

from gateway.store.client import StoreClient
from gateway.store.errors import StoreLost, StoreRefused
from gateway.store.folder import DataFolder
from gateway.store.script import Script
from gateway.store.settings import StoreSettings
from gateway.store.topology import Topology

_COPY = "copy "
_RESTORE = "To go on from a backup, run `rewards-gateway restore FILE`"
_PARTLY_LOST = (
    "Part of the cluster has lost its data, so a retry could buy again. Bring that shard's data "
    f"back. {_RESTORE} with a new store.key_prefix."
)

_SET_ONCE = Script("""#!lua flags=allow-oom
redis.call('HSETNX', KEYS[1], 'id', ARGV[1])
return redis.call('HGET', KEYS[1], 'id')
""")
_LIST_COPY = Script("""#!lua flags=allow-oom
local id = redis.call('HGET', KEYS[1], 'id')
if id == ARGV[1] then redis.call('HSET', KEYS[1], ARGV[2], '') end
return id
""")


class Identity:
    """The store's id: made at the first start, and checked so that lost data is noticed."""

    def __init__(self, topology: Topology, settings: StoreSettings) -> None:
        self.id = ""
        self._topology = topology
        self._settings = settings
        # A separate client, since the store's own refuses every call while the store is lost.
        self._client = StoreClient(topology, settings.key_prefix)
        self._key = self._client.key("identity")
        self._folder = DataFolder(settings.data_dir) if settings.embedded else None
        self._copies: set[str] = set()

    async def establish(self, *, restoring: bool) -> None:
        """Reads the id, or makes one. Raises StoreRefused, having written nothing, if it is wrong.

        When `restoring`, no particular id is expected, since a restore fills a new store.
        """
        # The folder is read first: a worker that starts beside us writes it after the store.
        folder = None if restoring else self._folder
        recorded = await asyncio.to_thread(folder.read_id) if folder else None
        had_key = bool(folder and await asyncio.to_thread(folder.key_file.exists))
        found, copies = await self._read()
        if not restoring:
            self._check_pin(found)
        if recorded and found != recorded and (prefix := await self._prefix_of(recorded)):
            # The folder has lost nothing. It holds a second store, made by a drill or a rollback.
            if found is None:
                raise StoreRefused(
                    "The data folder has no store under store.key_prefix "
                    f"{self._settings.key_prefix}. It has one under {prefix}. Set that, or choose "
                    "another store.data_dir."
                )
        elif folder and (found != recorded if recorded else had_key and not await self._has_data()):
            raise StoreRefused(
                f"{folder.root} once held data that {folder.server_dir} no longer has, so a retry "
                f"could buy again. Put its files back. {_RESTORE}. To start afresh on purpose, "
                "remove the whole folder or choose another store.data_dir."
            )
        self.id, self._copies = found or await self._create(), copies
        try:
            await self.verify()
            await self._copy_to_each_shard()
        except StoreLost as error:
            raise StoreRefused(_PARTLY_LOST if self._settings.cluster else str(error)) from error
        if not (restoring or recorded):
            await self.record_in_folder()

    async def record_in_folder(self) -> None:
        """Writes the folder's id file, unless that names a store which the folder still holds."""
        if self._folder:
            recorded = await asyncio.to_thread(self._folder.read_id)
            if not (recorded and await self._prefix_of(recorded)):
                await asyncio.to_thread(self._folder.write_id, self.id)

    async def key_beside(self, tag: str) -> str:
        """The key of a hash with the store's `id`, which a script on this tag's keys can read."""
        if not self._settings.cluster:
            return self._key
        key = self._copy_key(tag)
        if tag not in self._copies:
            # A copy is listed only after it is written, so a listed copy that is absent was lost.
            if not await self._client.call("HEXISTS", self._key, _COPY + tag):
                await self.verify()
                self._require(await self._client.run(_SET_ONCE, [key], [self.id]))
                self._require(
                    await self._client.run(_LIST_COPY, [self._key], [self.id, _COPY + tag])
                )
            self._copies.add(tag)
        return key

    async def verify(self) -> None:
        """Raises StoreLost unless the id and each of its copies is still in the store."""
        reads = (self._client.call("HGET", key, "id") for key in self._keys())
        for found in await asyncio.gather(*reads):
            self._require(found)

    async def verify_socket(self, redis: AbstractConnection) -> None:
        """Like `verify`, for the server behind a new socket, before anything else is sent to it."""
        for key in self._keys():
            await redis.send_command("HGET", key, "id")
            with contextlib.suppress(AskError):  # the key is on another shard
                self._require(await redis.read_response())

    def _keys(self) -> list[str]:
        return [self._key, *map(self._copy_key, self._copies)] if self.id else []

    def _copy_key(self, tag: str) -> str:
        return self._client.key("identity", f"{{{tag}}}")

    def _require(self, found: object) -> None:
        if found != self.id.encode():
            raise StoreLost(self.id)

    def _check_pin(self, found: str | None) -> None:
        if (pinned := self._settings.id) and found != pinned:
            state = f"has the id {found}" if found else "is empty or has no id"
            raise StoreRefused(
                f"This gateway belongs to store {pinned}, but the store {state}, so a retry could "
                f"buy again. Check [store], or bring its data back. {_RESTORE}. After a restore, "
                "or to start afresh on purpose, change or remove store.id and restart."
            )

    async def _read(self) -> tuple[str | None, set[str]]:
        flat = [each.decode() for each in await self._client.call("HGETALL", self._key)]
        fields = dict(zip(flat[::2], flat[1::2], strict=True))
        copies = {name.removeprefix(_COPY) for name in fields if name.startswith(_COPY)}
        return fields.get("id"), copies if self._settings.cluster else set()

    async def _prefix_of(self, store_id: str) -> str | None:
        """The key prefix under which this server has the store with this id, if it does."""
        async for key in self._client.scan("*:identity"):
            if await self._client.call("HGET", key, "id") == store_id.encode():
                return key.decode().removesuffix(":identity")
        return None

    async def _has_data(self) -> bool:
        """Whether a gateway has used this store, including a release that gave stores no id."""
        return bool(await self._client.call("EXISTS", self._key, self._client.key("meta")))

    async def _has_copies(self) -> bool:
        return await anext(self._client.scan(self._copy_key("*")), None) is not None

    async def _create(self) -> str:
        if self._settings.cluster and await self._has_copies():
            # Unless another gateway has just made them, the copies have outlived the id.
            if (found := (await self._read())[0]) is None:
                raise StoreRefused(_PARTLY_LOST)
            return found
        made = await self._client.run(_SET_ONCE, [self._key], [f"store_{secrets.token_hex(8)}"])
        return str(made.decode())

    async def _copy_to_each_shard(self) -> None:
        if not self._settings.cluster:
            return
        node_for = self._topology.node_for
        # Every tag is chosen before the first await, during which the primaries may change.
        chosen = []
        for node in self._topology.primaries:
            tags = (f"shard/{n}" for n in itertools.count())
            chosen.append(next(tag for tag in tags if node_for(self._copy_key(tag)) is node))
        for tag in chosen:
            await self.key_beside(tag)
