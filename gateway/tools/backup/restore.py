"""Filling an empty store from a backup, so that nothing sent since is bought again."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection
from typing import Any

from msgspec.structs import replace

from gateway.admin.recovery.balances import VOUCHERS_READ, BalanceCheck
from gateway.admin.recovery.restore_check import RestoreReport
from gateway.admin.recovery.restore_marker import (
    KnownOrder,
    RestoreMarker,
    finish_restore,
    finished_restore,
    last_restore,
)
from gateway.admin.recovery.restored_state import keep_newest, pause_connections
from gateway.bootstrap import Gateway
from gateway.config import Config
from gateway.config.renaming import renamed
from gateway.ledger.raw import RawRecords
from gateway.ledger.records import PAUSED_BY_RESTORE
from gateway.ledger.repository import Repository
from gateway.ledger.values import Versioned
from gateway.lib.tasks import in_batches
from gateway.orders.model.records import OrderRecord
from gateway.store import Store, StoreRefused, StoreSettings, open_store
from gateway.store.encryption import key_id
from gateway.store.folder import DataFolder
from gateway.store.names import Translation
from gateway.tools.backup.archive import Archive, BadBackup, Header, Records, Writes
from gateway.tools.backup.backup import keys_of
from gateway.tools.backup.journal import restore_journals
from gateway.tools.key_rotation import reencrypt_all
from schemas.audit import AuditAction


async def restore(
    config: Config,
    archive: Archive,
    *,
    drill: bool = False,
    trust: Collection[str] = (),
    vouchers: int = VOUCHERS_READ,
) -> RestoreReport:
    """No gateway starts on the store until this has returned. If it fails, run it again."""
    _check_names(config, trust)
    settings = await asyncio.to_thread(_with_keys, config.store, archive.header)
    settings = replace(settings, id=None)  # `store.id` names the store that was lost
    async with open_store(settings, restoring=True) as store:
        restored = await _begin(store, archive.header)
        await store.identity.record_in_folder()
        if drill:
            await store.mark_as_drill()
    # Opened again, to hash with the backup's secret: order ids follow from it.
    async with _gateway(replace(config, store=settings)) as gateway:
        await gateway.upgrade.take_over()
        gateway.orders.repository.min_version = restored.min_version
        gateway.operations.repository.min_version = restored.min_version
        await _copy_keys(gateway.store, archive)
        await gateway.orders.lookalikes.renew()  # a backup holds no key's expiry
        await gateway.audit.rebuild_index()
        await gateway.audit.record(AuditAction.RESTORE, None, detail="drill" if drill else None)
        await restore_journals(gateway, archive)
        gateway.renames.store_is_behind = True
        # Importing a record can make entries, dated in the zone of its programme's stored name.
        match = await gateway.renames.match(config, checked=True)
        gateway.config = renamed(config, Translation(match.stored_names))
        restored = replace(restored, newest=await _import_records(gateway, archive, restored.since))
        # After the records, since the configuration may leave out a table that has records.
        gateway.connections.configure(await gateway.renames.register(config))
        await _pause_all(gateway)
        await gateway.record_missing_cancels()
        # The store then needs its own key alone, and none that only the backup carried.
        await reencrypt_all(gateway)
        await gateway.store.retire_old_keys()
        await restored.save(gateway.store)
        report = await _check(gateway, restored, trust, vouchers)
        await finish_restore(gateway.store)
    return report


async def check_again(
    config: Config, *, trust: Collection[str] = (), vouchers: int = VOUCHERS_READ
) -> RestoreReport:
    _check_names(config, trust)
    async with _gateway(config) as gateway:
        if (restored := await finished_restore(gateway.store)) is None:
            raise StoreRefused(
                "This store was not restored, so there is no restore to check. "
                "To compare orders with the providers, run `rewards-gateway reconcile`."
            )
        await gateway.maintenance.apply_restore_marker()
        gateway.config = await gateway.renames.check(config)
        await gateway.upgrade.take_over()
        gateway.connections.configure(gateway.config)
        return await _check(gateway, restored, trust, vouchers)


async def _check(
    gateway: Gateway, restored: RestoreMarker, trust: Collection[str], vouchers: int
) -> RestoreReport:
    report = await gateway.restore_check.run(restored, trust=trust)
    orders, operations = gateway.orders.repository, gateway.operations.repository
    balances = BalanceCheck(orders, operations, gateway.connections, gateway.registry)
    report.balances = await balances.run(restored.since, most=vouchers)
    return report


def _check_names(config: Config, trust: Collection[str]) -> None:
    for name in trust:
        if name not in config.providers:
            known = ", ".join(config.providers)
            raise StoreRefused(f"--trust {name} names no connection. There are: {known}.")


@contextlib.asynccontextmanager
async def _gateway(config: Config) -> AsyncIterator[Gateway]:
    """A gateway on the store that runs no background work."""
    async with open_store(config.store) as store:
        gateway = Gateway(config, store)
        async with contextlib.aclosing(gateway.connections):
            yield gateway


def _with_keys(settings: StoreSettings, header: Header) -> StoreSettings:
    """The store's own keys, then those that the backup carries."""
    keys = list(dict.fromkeys([*keys_of(settings), *header.keys]))
    if missing := sorted(set(header.key_ids) - set(map(key_id, keys))):
        fix = "Add it to store.encryption_keys"
        if settings.embedded:
            fix += f", or put it in {DataFolder(settings.data_dir).key_file}"
        raise BadBackup(
            f"This backup needs key {', '.join(missing)}, and does not carry it. {fix}."
        )
    if not keys_of(settings):
        DataFolder(settings.data_dir).create_key(keys[0])
    return replace(settings, encryption_keys=keys)


async def _begin(store: Store, header: Header) -> RestoreMarker:
    earlier = await last_restore(store)
    in_programmes = store.key("{*")
    if earlier is None or earlier.complete:
        # Any gateway that has started leaves one of these keys. One that kept running after its
        # data was lost leaves only the last.
        traces = ("programmes", "connections", "sealers")
        used = [await store.call("EXISTS", store.key(name)) for name in traces]
        used.append(await anext(store.scan(in_programmes), b""))
        if any(used):
            raise StoreRefused(
                "This store is not empty. Restore into a new store.data_dir, server or "
                "store.key_prefix, before any gateway has started on it."
            )
    elif earlier.since != header.since:
        raise StoreRefused(
            "This store holds part of another backup. Restore that one again, or use a new store."
        )
    restored = RestoreMarker(since=header.since, at=store.now())
    await restored.save(store)
    # Delete what an interrupted restore left. No gateway can have added to it.
    async for keys in in_batches(store.scan(in_programmes), 200):
        await asyncio.gather(*(store.write("UNLINK", key) for key in keys))
    await store.write("HSET", store.key("meta"), *(x for pair in header.meta.items() for x in pair))
    return restored


async def _copy_keys(store: Store, archive: Archive) -> None:
    for entry in archive:
        if isinstance(entry, Writes):
            # One connection carries them all, so a stream's entries arrive in order.
            key = store.key(entry.key)
            await asyncio.gather(*(store.write(entry.command, key, *call) for call in entry.calls))


async def _pause_all(gateway: Gateway) -> None:
    reason = "Restored from a backup. Resume once this is the only gateway that serves."
    await gateway.webhooks.pause.set(by=PAUSED_BY_RESTORE, reason=reason)
    await pause_connections(gateway.connections, gateway.registry.connections, reason)


async def _import_records(
    gateway: Gateway, archive: Archive, since: float
) -> dict[str, KnownOrder]:
    """Returns each connection's newest order."""
    newest: dict[str, KnownOrder] = {}
    repositories: dict[str, Repository[Any]] = {
        repository.name: repository for repository in gateway.repositories
    }

    async def import_raw(
        repository: Repository[Any], programme: str, key: str, stored: bytes
    ) -> None:
        if isinstance(
            versioned := await RawRecords(repository).import_raw(programme, key, stored), Versioned
        ):
            if isinstance(versioned.record, OrderRecord):
                keep_newest(newest, versioned.record)
            await repository.change(
                versioned, lambda record, _: repository.presume_sent(record, since)
            )

    for entry in archive:
        if isinstance(entry, Records):
            repository, values = repositories[entry.repository], entry.values
            await asyncio.gather(
                *(import_raw(repository, entry.programme, *each) for each in values.items())
            )
    return newest
