"""What a store remembers of the restore that filled it."""

import msgspec

from gateway.store import Store, StoreRefused

# Keeps versions within 32 bits for decades.
_VERSION_EPOCH = 1_700_000_000


class KnownOrder(msgspec.Struct, frozen=True, kw_only=True):
    """A provider's order that the backup holds, and so a full listing must show."""

    id: str
    reference: str | None
    sent_at: float


class RestoreMarker(msgspec.Struct, frozen=True, kw_only=True):
    # When the backup began: whatever happened later may be missing from it.
    since: float
    at: float
    complete: bool = False
    # By connection.
    newest: dict[str, KnownOrder] = {}
    # Connections that an operator has vouched for: with no listing, or with one that is unproven.
    trusted_unlisted: frozenset[str] = frozenset()
    trusted_unproven: frozenset[str] = frozenset()

    @property
    def min_version(self) -> int:
        """From the clock, since nothing else outlives a store: it rises with every restore."""
        return int(self.at) - _VERSION_EPOCH

    async def save(self, store: Store) -> None:
        await store.write("SET", store.key("restored"), msgspec.json.encode(self))


async def last_restore(store: Store) -> RestoreMarker | None:
    stored = await store.call("GET", store.key("restored"))
    return msgspec.json.decode(stored, type=RestoreMarker) if stored else None


async def finish_restore(store: Store) -> None:
    if restored := await last_restore(store):
        await msgspec.structs.replace(restored, complete=True).save(store)


async def finished_restore(store: Store) -> RestoreMarker | None:
    """Raises StoreRefused for half a store, which would not know every idempotency key."""
    restored = await last_restore(store)
    if restored and not restored.complete:
        raise StoreRefused(
            "A restore into this store has not finished. Wait for it, or run "
            "`rewards-gateway restore` again."
        )
    return restored
