"""What a store remembers of the restore that filled it."""

import msgspec

from gateway.store import Store, StoreRefused

# Keeps versions within 32 bits for decades.
_VERSION_EPOCH = 1_700_000_000


class KnownOrder(msgspec.Struct, frozen=True, kw_only=True):
    """A provider's order that is in the backup, and that a full listing must show."""

    id: str
    reference: str | None
    sent_at: float


class RestoreMarker(msgspec.Struct, frozen=True, kw_only=True):
    # When the backup began: whatever happened later may be missing from it.
    since: float
    at: float
    complete: bool = False
    # Each connection's newest order in the backup, to check its listing by.
    newest: dict[str, KnownOrder] = {}
    # Connections that an operator has vouched for: with no listing, or with one that is unproven.
    trusted_unlisted: frozenset[str] = frozenset()
    trusted_unproven: frozenset[str] = frozenset()

    @property
    def min_version(self) -> int:
        """The lowest version for new events, above any that the lost store gave out.

        It comes from the clock, since nothing else outlives a store.
        """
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
    """The last restore, if any. Raises StoreRefused if it is unfinished: keys may be missing."""
    restored = await last_restore(store)
    if restored and not restored.complete:
        raise StoreRefused(
            "A restore into this store has not finished. Wait for it, or run "
            "`rewards-gateway restore` again."
        )
    return restored
