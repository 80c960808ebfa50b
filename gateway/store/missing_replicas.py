"""Notes in the store about missing replicas, between running gateways and one-off commands.

A gateway remembers how many replicas it has seen, and a command that has just started does not.
Both kinds of note expire, so that neither can apply to a later shortage.
"""

import contextlib

import structlog

from gateway.store.client import StoreClient
from gateway.store.errors import CommandRejected, StoreUnavailable
from gateway.store.node import Node
from gateway.store.topology import Topology

log = structlog.get_logger(__name__)

_LIFETIME = 10


class MissingReplicas:
    """Shares a gateway's report of missing replicas, and an operator's acceptance of the loss."""

    def __init__(self, client: StoreClient, topology: Topology) -> None:
        self._client = client
        self._topology = topology
        self._report_key = client.key("replicas", "short")
        self._has_reported = False

    async def update(self) -> None:
        """Reports any shortage, and applies any acceptance. Sends nothing while none is missing."""
        # Failing to report a shortage must not hide the shortage itself.
        with contextlib.suppress(StoreUnavailable, CommandRejected):
            for node in self._topology.primaries:
                if node.replicas.are_missing:
                    await self._apply_acceptance(node)
            shortages = (node.replicas.shortage() for node in self._topology.primaries)
            if shortage := next(filter(None, shortages), None):
                self._has_reported = True
                await self._client.call("SET", self._report_key, str(shortage), "EX", _LIFETIME)
            elif self._has_reported:
                await self._client.call("DEL", self._report_key)
                self._has_reported = False

    async def reported(self) -> str | None:
        """The shortage of replicas that a running gateway has reported, if any."""
        report = await self._client.call("GET", self._report_key)
        return str(report.decode()) if report else None

    async def accept(self) -> dict[str, int]:
        """Tells running gateways to wait only for the replicas online now.

        Returns the number of those replicas, by primary.
        """
        counts = {}
        for node in self._topology.primaries:
            counts[str(node.address)] = count = len(node.replicas.attached)
            await self._client.call("SET", self._acceptance_key(node), count, "EX", _LIFETIME)
        return counts

    async def _apply_acceptance(self, node: Node) -> None:
        count = await self._client.call("GET", self._acceptance_key(node))
        if count is not None and node.replicas.accept(int(count)):
            log.warning("store_replicas_accepted", primary=str(node.address), replicas=int(count))

    def _acceptance_key(self, node: Node) -> str:
        return self._client.key("replicas", "accepted", node.replication_id)
