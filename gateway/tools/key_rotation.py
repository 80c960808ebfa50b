"""Encrypting everything under the first encryption key, so that the others can be dropped."""

import asyncio

from gateway.admin.data.compaction import scrub_files
from gateway.admin.key_usage import KeyUsage
from gateway.bootstrap import Gateway
from gateway.ledger.raw import RawRecords
from gateway.store import StoreRefused

_FIX = "Put the new key first on every gateway, restart each, and run this again."


async def rotate_keys(gateway: Gateway) -> int:
    """Returns how many values were encrypted again. Raises StoreRefused, having retired nothing."""
    key_usage = KeyUsage(gateway.store)
    await _refuse_if_in_use(key_usage)
    reencrypted = await reencrypt_all(gateway)
    if late := await reencrypt_all(gateway):
        raise StoreRefused(f"{late} values were encrypted with an old key meanwhile. {_FIX}")
    await _refuse_if_in_use(key_usage)
    await gateway.store.retire_old_keys()
    await scrub_files(gateway.store)
    return reencrypted


async def reencrypt_all(gateway: Gateway) -> int:
    await gateway.registry.read()
    count = 0
    for programme in gateway.registry.partitions:
        for raw in map(RawRecords, gateway.repositories):
            async for batch in raw.scan(programme):
                changes = (raw.reencrypt(programme, *each) for each in batch.items())
                count += sum(await asyncio.gather(*changes))
        count += await gateway.finance.journal.labels.reencrypt(programme)
        count += await gateway.webhooks.reencrypt(programme)
    return count


async def _refuse_if_in_use(key_usage: KeyUsage) -> None:
    if in_use := await key_usage.others():
        raise StoreRefused(f"A running gateway still encrypts with key {', '.join(in_use)}. {_FIX}")
