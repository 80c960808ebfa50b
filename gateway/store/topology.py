"""The current primaries, and which of them holds a key."""

import asyncio
import itertools
from collections import deque
from typing import Any

import structlog
from redis.crc import key_slot

from gateway.store.connection import SocketCheck
from gateway.store.discovery import Discovery, Shard
from gateway.store.node import Node
from gateway.store.settings import NodeAddress, StoreSettings

log = structlog.get_logger(__name__)

# More slots than a resharding is likely to move at once.
_BARRIER_KEYS = 4


class Topology:
    """The current primaries, and which of them serves each key."""

    def __init__(self, settings: StoreSettings, check: SocketCheck) -> None:
        self._check = check
        self._settings = settings
        self._discovery = Discovery(settings)
        self.options = self._discovery.options
        self.primaries: list[Node] = []
        self._nodes: dict[NodeAddress, Node] = {}
        self._slot_owners: list[Node] = []
        self._shards: list[Shard] = []
        self._refreshing = asyncio.Lock()

    def node_for(self, key: Any) -> Node:
        if len(self.primaries) == 1:
            return self.primaries[0]
        return self._slot_owners[key_slot(key if isinstance(key, bytes) else str(key).encode())]

    async def node_at(self, address: NodeAddress) -> Node:
        """The node at the address that a redirection names."""
        if address not in self._nodes:
            await self.refresh()
        if address not in self._nodes:  # a new primary that is importing its first slot
            await self._node(address).check_replication()
        return self._node(address)

    async def refresh(self) -> None:
        async with self._refreshing:
            shards = sorted(await self._discovery.shards(), key=lambda shard: shard.slots.start)
            if shards != self._shards:
                await asyncio.gather(*(node.close() for node in self._apply_layout(shards)))

    async def check_replication(self) -> None:
        outcomes = await asyncio.gather(
            *(node.check_replication() for node in self.primaries), return_exceptions=True
        )
        for outcome in outcomes:
            if outcome is not None:
                raise outcome

    async def close(self) -> None:
        await self._discovery.close()
        await asyncio.gather(*(node.close() for node in self._nodes.values()))

    def _node(self, address: NodeAddress) -> Node:
        if address not in self._nodes:
            self._nodes[address] = Node(address, self.options, self._settings, self._check)
        return self._nodes[address]

    def _apply_layout(self, shards: list[Shard]) -> list[Node]:
        """Switch to a new layout. Returns the nodes that are no longer primaries."""
        addresses = dict.fromkeys(shard.primary for shard in shards)
        owners: list[Node] = []
        for shard in shards:
            node = self._node(shard.primary)
            node.replicas.listed = shard.replicas
            owners += [node] * len(shard.slots)
            former = self._slot_owners[shard.slots.start] if self._slot_owners else node
            if former.address not in addresses and node not in self.primaries:
                # The promoted replica inherits the other replicas, even before they attach to it.
                others = former.replicas.most_seen - 1
                node.replicas.most_seen = max(node.replicas.most_seen, others)
                log.warning("store_failover", old=str(former.address), new=str(node.address))
        self._shards, self._slot_owners = shards, owners
        self.primaries = [self._nodes[address] for address in addresses]
        for node in self.primaries:
            keys = (f"{self._settings.key_prefix}:barrier:{n}" for n in itertools.count())
            own = (key for key in keys if self.node_for(key) is node)
            node.barrier_keys = deque(itertools.islice(own, _BARRIER_KEYS))
        return [self._nodes.pop(address) for address in self._nodes.keys() - addresses.keys()]
