"""Whether a programme, a connection or a `[webhooks]` table has anything in the store to lose."""

from collections.abc import Sequence
from typing import Any

from gateway.admin.data.import_claims import ImportClaims
from gateway.events import EventLog
from gateway.ledger.raw import RawRecords
from gateway.ledger.records import BY_UPDATE, BacklogState, open_at
from gateway.ledger.registry import Registry
from gateway.ledger.repository import Repository
from gateway.ledger.values import Tombstoned, Versioned
from gateway.store import Store
from gateway.store.names import ConfigTable
from gateway.webhooks.registry import EndpointRegistry
from gateway.webhooks.store_keys import WebhookKeys

# No index lists a connection's finished orders, so records are searched for one. After this many,
# the connection is assumed to have some.
MOST_EXAMINED = 5000


class NamesInUse:
    """Tells whether a table of the configuration has records or open orders in the store."""

    def __init__(
        self,
        store: Store,
        events: EventLog,
        registry: Registry,
        repositories: Sequence[Repository[Any]],
    ) -> None:
        self._store = store
        self._endpoints = EndpointRegistry(store, WebhookKeys(store, events))
        self._registry = registry
        self._repositories = repositories

    async def has_records(self, table: ConfigTable, name: str) -> bool:
        match table:
            case ConfigTable.PROGRAMMES:
                return await self._programme_has_records(name)
            case ConfigTable.PROVIDERS:
                return await self._connection_has_records(name)
            case ConfigTable.WEBHOOKS:
                return name in await self.configured_endpoints()

    async def count_open(self, connection: str, *states: BacklogState) -> int:
        """Counts a connection's open parts in these states, or in every state if none is given."""
        counts = [
            await repository.index.count(programme, open_at(connection, state))
            for repository in self._repositories
            for programme in self._registry.partitions
            for state in states or BacklogState
        ]
        return sum(counts)

    async def configured_endpoints(self) -> set[str]:
        """The ids of the webhook endpoints that have a position in any programme's events."""
        return {
            id
            for programme in self._registry.programmes
            for id in await self._endpoints.ids(programme, high="(inf")
        }

    async def _programme_has_records(self, programme: str) -> bool:
        if await self._endpoints.ids(programme, low="inf"):
            return True
        for repository in self._repositories:
            if await repository.index.count(programme, BY_UPDATE):
                return True
        # Tombstones are in no index. Spend never outlives the record or tombstone that made it.
        for repository in self._repositories:
            if await anext(self._store.scan(repository.keys.record(programme, "*")), None):
                return True
        return False

    async def _connection_has_records(self, connection: str) -> bool:
        if await self._store.call("EXISTS", ImportClaims(self._store).key(connection)):
            return True
        examined = 0
        for programme in self._registry.partitions:
            for repository in self._repositories:
                async for batch in RawRecords(repository).scan(programme):
                    examined += len(batch)
                    found = (repository.codec.decode(programme, *each) for each in batch.items())
                    if examined > MOST_EXAMINED or any(_went_to(connection, it) for it in found):
                        return True
        return False


def _went_to(connection: str, found: Versioned[Any] | Tombstoned | None) -> bool:
    if isinstance(found, Tombstoned):
        return any(connection in found_at for found_at in found.tombstone.sent_to.values())
    return found is not None and any(part.provider == connection for part in found.record.parts)
