"""Finding out which servers are primaries: from the settings, from Sentinel or from a cluster."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

from redis.crc import REDIS_CLUSTER_HASH_SLOTS

from gateway.store.connection import NodeConnection
from gateway.store.errors import CommandRejected, StoreRefused, StoreUnavailable
from gateway.store.folder import DataFolder
from gateway.store.options import ConnectionOptions, tls_context
from gateway.store.settings import NodeAddress, StoreSettings, StoreUrl

ALL_SLOTS = range(REDIS_CLUSTER_HASH_SLOTS)


class Shard(NamedTuple):
    slots: range
    primary: NodeAddress
    replicas: list[NodeAddress]


class Layout(NamedTuple):
    """One server's view of which servers are primaries. The highest epoch is the newest view."""

    epoch: int
    shards: list[Shard]


class Discovery:
    """Finds the current primaries: from the settings, or by asking Sentinel or the cluster."""

    def __init__(self, settings: StoreSettings) -> None:
        self._settings = settings
        url = StoreUrl.parse(settings.url) if settings.url else None
        url = url or StoreUrl(NodeAddress(str(DataFolder(settings.data_dir).socket)))
        self._address = url.address
        self.options = ConnectionOptions(
            timeout=settings.timeout,
            tls=tls_context(settings) if settings.tls or url.tls else None,
            username=settings.username or url.username,
            password=settings.password or url.password,
            database=url.database,
        )
        self._connections: dict[NodeAddress, NodeConnection] = {}
        self._epoch = 0

    async def shards(self) -> list[Shard]:
        if self._settings.sentinels:
            return await self._from_sentinels()
        if self._settings.cluster:
            return await self._from_cluster()
        return [Shard(ALL_SLOTS, self._address, [])]

    async def close(self) -> None:
        await self._set_connections([], self.options)

    async def _from_sentinels(self) -> list[Shard]:
        options = dataclasses.replace(
            self.options,
            username=self._settings.sentinel_username,
            password=self._settings.sentinel_password,
        )
        await self._set_connections(map(NodeAddress.parse, self._settings.sentinels), options)
        return await self._newest_layout(self._ask_sentinel)

    async def _from_cluster(self) -> list[Shard]:
        seeds = [self._address, *map(NodeAddress.parse, self._settings.cluster_nodes)]
        if not self._connections:
            await self._set_connections(seeds, self.options)
        shards = await self._newest_layout(_ask_cluster_node)
        members = [address for shard in shards for address in (shard.primary, *shard.replicas)]
        await self._set_connections([*seeds, *members], self.options)
        return shards

    async def _set_connections(
        self, addresses: Iterable[NodeAddress], options: ConnectionOptions
    ) -> None:
        wanted = set(addresses)
        for address in wanted - self._connections.keys():
            self._connections[address] = NodeConnection(address, options)
        for address in self._connections.keys() - wanted:
            await self._connections.pop(address).close()

    async def _newest_layout(
        self, ask: Callable[[NodeConnection], Awaitable[Layout]]
    ) -> list[Shard]:
        answers = await asyncio.gather(
            *map(ask, self._connections.values()), return_exceptions=True
        )
        layouts = [answer for answer in answers if isinstance(answer, Layout)]
        errors = [answer for answer in answers if isinstance(answer, BaseException)]
        newest = max(layouts, key=lambda layout: layout.epoch, default=None)
        # A server cut off from the rest still names the old primary. So an older epoch is believed
        # only if every server answered, which means that the deployment was rebuilt.
        if newest is None or (errors and newest.epoch < self._epoch):
            raise errors[0]
        self._epoch = newest.epoch
        return newest.shards

    async def _ask_sentinel(self, sentinel: NodeConnection) -> Layout:
        service = self._settings.sentinel_service or ""
        try:
            primary = _fields(await sentinel.call("SENTINEL", "MASTER", service))
            # Unlike MASTER, this names the new primary from the moment it is promoted.
            host, port = await sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", service)
            replicas = map(_fields, await sentinel.call("SENTINEL", "REPLICAS", service))
        except CommandRejected as error:
            raise StoreRefused(
                f"{sentinel.address} cannot name the primary of {service!r} ({error}). "
                "Check store.sentinels and store.sentinel_service."
            ) from error
        address = NodeAddress(host.decode(), int(port))
        up = [
            NodeAddress(replica["ip"], int(replica["port"]))
            for replica in replicas
            # A replica with no run id has never answered Sentinel: a frozen former primary, say.
            if replica["runid"]
            and not {"s_down", "disconnected"} & set(replica["flags"].split(","))
        ]
        others = [replica for replica in up if replica != address]
        return Layout(int(primary["config-epoch"]), [Shard(ALL_SLOTS, address, others)])


async def _ask_cluster_node(node: NodeConnection) -> Layout:
    def address(entry: list[Any]) -> NodeAddress:
        # An empty host means "the one you reached me on".
        return NodeAddress(entry[0].decode() if entry[0] else node.address.host, entry[1])

    try:
        info = await node.call("CLUSTER", "INFO")
        ranges = await node.call("CLUSTER", "SLOTS")
    except CommandRejected as error:
        raise StoreRefused(
            f"{node.address} cannot describe a cluster ({error}). "
            "Remove store.cluster, or check store.url and the user's ACL."
        ) from error
    shards = [
        Shard(range(first, last + 1), address(primary), [address(entry) for entry in replicas])
        for first, last, primary, *replicas in ranges
    ]
    if sum(len(shard.slots) for shard in shards) != len(ALL_SLOTS):
        raise StoreUnavailable(f"The cluster at {node.address} does not cover every slot.")
    return Layout(int(info.partition(b"cluster_current_epoch:")[2].split()[0]), shards)


def _fields(flat: list[bytes]) -> dict[str, str]:
    return {
        name.decode(): value.decode() for name, value in zip(flat[::2], flat[1::2], strict=True)
    }
