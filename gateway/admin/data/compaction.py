"""Ridding the embedded store's files of overwritten values, which its append-only log keeps.

Any other server's files are its operator's: the gateway's ACL user may not ask for a rewrite.
"""

import asyncio
import contextlib

from gateway.store import CommandRejected, Store, StoreFull

_POLL_INTERVAL = 0.05


async def scrub_files(store: Store) -> None:
    """Returns once the log has been written afresh from what the store contains now."""
    if not store.settings.embedded:
        return
    # A rewrite that is already under way began from older values.
    await _rewritten(store)
    # If another caller has started a rewrite meanwhile, that one serves as well.
    with contextlib.suppress(CommandRejected):
        await store.call("BGREWRITEAOF")
    if not await _rewritten(store):
        raise StoreFull("The store could not rewrite its files. Make room on its disk.")


async def _rewritten(store: Store) -> bool:
    """Waits until no rewrite is under way. Returns whether the last one succeeded."""
    while True:
        info = await store.call("INFO", "persistence")
        if b"aof_rewrite_in_progress:0" in info and b"aof_rewrite_scheduled:0" in info:
            return b"aof_last_bgrewrite_status:ok" in info
        await asyncio.sleep(_POLL_INTERVAL)
