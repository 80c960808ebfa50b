"""Sealing everything under the first encryption key, so that the others can be dropped."""

import asyncio

from gateway.admin.compaction import scrub_files
from gateway.admin.key_usage import Sealers
from gateway.bootstrap import Gateway
from gateway.store import StoreRefused

_FIX = "Put the new key first on every gateway, restart each, and run this again."


async def rotate_keys(gateway: Gateway) -> int:
    """Returns how many values were sealed again. Raises StoreRefused, having retired nothing."""
    sealers = Sealers(gateway.store)
    await _refuse_if_in_use(sealers)
    resealed = await reseal_all(gateway)
    if late := await reseal_all(gateway):
        raise StoreRefused(f"{late} values were sealed with an old key meanwhile. {_FIX}")
    await _refuse_if_in_use(sealers)
    await gateway.store.retire_old_keys()
    await scrub_files(gateway.store)
    return resealed


async def reseal_all(gateway: Gateway) -> int:
    await gateway.roster.read()
    count = 0
    for programme in gateway.roster.programmes:
        for book in (gateway.orders.book, gateway.operations.book):
            async for batch in book.stored(programme):
                changes = (book.reseal(programme, *each) for each in batch.items())
                count += sum(await asyncio.gather(*changes))
        count += await gateway.webhooks.reseal(programme)
    return count


async def _refuse_if_in_use(sealers: Sealers) -> None:
    if in_use := await sealers.others():
        raise StoreRefused(f"A running gateway still seals with key {', '.join(in_use)}. {_FIX}")
