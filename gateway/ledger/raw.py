"""A repository's values exactly as stored, for backup, restore and key rotation."""

from collections.abc import AsyncIterator
from typing import Generic

from gateway.ledger.records import Indexes
from gateway.ledger.repository import Repository
from gateway.ledger.transaction import Stale
from gateway.ledger.values import ABSENT, R, Tombstoned, Versioned, token_of
from gateway.lib.tasks import in_batches


class RawRecords(Generic[R]):
    """Reads, re-encrypts and imports a repository's records as the bytes that are stored."""

    def __init__(self, repository: Repository[R]) -> None:
        self._repository = repository

    async def scan(self, programme: str) -> AsyncIterator[dict[str, bytes]]:
        """Every record and tombstone, by key, a batch at a time; some perhaps twice."""
        store, prefix = self._repository.store, self._repository.keys.record(programme, "")
        async for names in in_batches(store.scan(f"{prefix}*"), 200):
            pairs = zip(names, await store.call("MGET", *names), strict=True)
            yield {name.decode().removeprefix(prefix): value for name, value in pairs if value}

    async def reencrypt(self, programme: str, key: str, value: bytes) -> bool:
        """Encrypts a value from `scan` under the current key. False if it already was."""
        if (renewed := self._repository.codec.reencrypt(programme, key, value)) is None:
            return False
        # The token stays, so work in progress on the record is not disturbed.
        transaction = self._repository.transaction(programme, key, renewed)
        try:
            await transaction.commit(expected=token_of(value))
        except Stale as stale:
            await self.reencrypt(programme, key, stale.value)
        return True

    async def import_raw(
        self, programme: str, key: str, value: bytes
    ) -> Versioned[R] | Tombstoned | None:
        """Stores and indexes a value from another store's `scan`. None if the key is taken."""
        repository = self._repository
        if (found := repository.codec.decode(programme, key, value)) is None:
            return None
        if isinstance(found, Versioned):
            indexes = repository.indexes_for(found.record)
        else:
            indexes = Indexes(spend=found.tombstone.spend)
        transaction = repository.transaction(programme, key, value)
        transaction.reindex(Indexes(), indexes)
        transaction.spend({}, indexes.spend)
        # A backup of a running store can show two records, an old and a new, owning one lock.
        transaction.lock(indexes.locks, repository.id_prefix + key, force=True)
        try:
            await transaction.commit(expected=ABSENT)
        except Stale:
            return None
        return found
