"""Copying a live store.

It is not a snapshot. Each record is whole and no older than the backup's beginning; whatever
follows from the records is left out, and a restore derives it again.
"""

from collections.abc import AsyncIterator
from typing import Any, BinaryIO

from gateway.admin.data.import_claims import ImportClaims
from gateway.admin.recovery.restore_marker import last_restore
from gateway.bootstrap import Gateway
from gateway.ledger.raw import RawRecords
from gateway.ledger.records import PAUSED_BY_RESTORE
from gateway.store import Store, StoreRefused, StoreSettings
from gateway.store.encryption import key_id
from gateway.store.folder import DataFolder
from gateway.tools.backup.archive import Header, Records, Writer, Writes
from gateway.webhooks.store_keys import WebhookKeys
from schemas.audit import AuditAction

_AT_ONCE = 200


async def back_up(
    gateway: Gateway, file: BinaryIO, *, with_keys: bool, as_of: float | None = None
) -> int:
    """Returns the number of records and tombstones.

    `as_of` is for the copy at `backup.url`: the time up to which this store has every change.
    """
    store, registry = gateway.store, gateway.registry
    began_at = as_of or store.now()
    await gateway.maintenance.apply_restore_marker()
    await registry.read()
    if not (registry.programmes or registry.connections):
        raise StoreRefused("No gateway has used this store. Check --config and its [store].")
    if as_of is None:
        # A store that can no longer write is when a backup is needed most.
        kind = "backup" if with_keys else "backup_without_key"
        await gateway.audit.record_if_possible(AuditAction.EXPORT, None, detail=kind)
    header = Header(began_at=began_at, meta=await _meta(store), keys=[])
    doubts = (await _restored_since(gateway), *await _open_gaps(gateway))
    header.restored_since = min(filter(None, doubts), default=None)
    if with_keys:
        header.keys = [key for key in keys_of(store.settings) if key_id(key) in header.key_ids]
    writer, count = Writer(file), 0
    writer.add(header)

    async def copy(*keys: str) -> None:
        for key in keys:
            async for writes in contents_of(store, key):
                writer.add(writes)

    # Cursors come before what they point into, so that a restore repeats work and skips none.
    await copy(*(store.key(name) for name in ("programmes", "connections", "names", "paused")))
    await copy(*(store.key("feed", name) for name in registry.connections))
    for programme in registry.partitions:
        await copy(*await _webhook_keys(gateway, programme))
        journal = gateway.finance.journal
        await copy(journal.state_key(programme), gateway.finance.budgets.announced_key(programme))
        for repository in gateway.repositories:
            async for values in RawRecords(repository).scan(programme):
                writer.add(Records(repository.name, programme, values))
                count += len(values)
        # After the records, so that no change in the backup lacks its event.
        await copy(gateway.events.key(programme), gateway.events.trimmed_key(programme))
        await copy(journal.key(programme), journal.labels.key(programme))
    await copy(*map(ImportClaims(store).key, registry.connections))
    await copy(gateway.audit.key, gateway.orders.lookalikes.key)
    if await _meta(store) != header.meta:
        raise StoreRefused("The encryption keys changed during the backup. Run it again.")
    writer.finish()
    return count


def keys_of(settings: StoreSettings) -> list[str]:
    in_file = DataFolder(settings.data_dir).read_key() if settings.embedded else None
    return [str(key) for key in (*settings.encryption_keys, in_file) if key]


async def contents_of(store: Store, key: str) -> AsyncIterator[Writes]:
    """The commands that would make the key again."""
    name = key.removeprefix(store.key(""))
    match await store.call("TYPE", key):
        case b"string":
            if (value := await store.call("GET", key)) is not None:
                yield Writes(name, "SET", [[value]])
        case b"set":
            async for members in _scanned(store, "SSCAN", key):
                yield Writes(name, "SADD", [members])
        case b"hash":
            async for fields in _scanned(store, "HSCAN", key):
                yield Writes(name, "HSET", [fields])
        case b"zset":
            async for pairs in _scanned(store, "ZSCAN", key):
                yield Writes(name, "ZADD", [pairs[::-1]])  # ZADD takes the score first
        case b"stream":
            # Copy only up to the stream's present end, or a busy stream would never finish.
            for last, _ in await store.call("XREVRANGE", key, "+", "-", "COUNT", 1):
                start = b"-"
                while entries := await store.call("XRANGE", key, start, last, "COUNT", _AT_ONCE):
                    yield Writes(name, "XADD", [[at, *fields] for at, fields in entries])
                    start = b"(" + entries[-1][0]


async def _scanned(store: Store, command: str, key: str) -> AsyncIterator[list[Any]]:
    cursor = None
    while cursor != b"0":
        cursor, found = await store.call(command, key, cursor or 0, "COUNT", _AT_ONCE)
        if found:
            yield found


async def _restored_since(gateway: Gateway) -> float | None:
    """For a restored store that is still paused, when its backup began.

    Otherwise None. Until a connection has been resumed, no listing is known to have been complete.
    """
    await gateway.connections.read_pauses()
    pauses = map(gateway.connections.pause_of, gateway.registry.connections)
    restored = await last_restore(gateway.store)
    is_still_paused = all(pause and pause.by == PAUSED_BY_RESTORE for pause in pauses)
    return restored.since if restored and is_still_paused else None


async def _open_gaps(gateway: Gateway) -> list[float]:
    """The times since which the store is known to lack changes, or has yet to be checked."""
    gap = await gateway.connections.gaps.stored()
    names = map(gateway.store.names.to_stored.connection, gateway.config.providers)
    return [gap.old_since, *(gap.unlisted.get(name, 0) for name in names)]


async def _meta(store: Store) -> dict[str, bytes]:
    fields = await store.call("HGETALL", store.key("meta"))
    return {name.decode(): value for name, value in zip(fields[::2], fields[1::2], strict=True)}


async def _webhook_keys(gateway: Gateway, programme: str) -> list[str]:
    keys = WebhookKeys(gateway.store, gateway.events)
    names = [keys.endpoint_ids(programme), keys.changes(programme)]
    for endpoint in await gateway.store.call("ZRANGE", keys.endpoint_ids(programme), 0, -1):
        own = keys.of(programme, endpoint.decode())
        names += (own.state, own.due, own.ages, own.claims, own.attempts)
    return names
