"""Taking a store over from an earlier release, whose gateways must not work beside ours.

They would drop the fields that they do not know from any record that they changed. So we wait until
they have gone, and then raise the store's format, on which none will start. One that only seemed to
have gone cannot read, and so cannot change or send, a record that we have written.
"""

import asyncio
import contextlib

import structlog

from gateway.admin.key_usage import KeyUsage, format_of
from gateway.ledger.journal_backfill import JournalBackfill
from gateway.ledger.registry import Registry
from gateway.orders.tracking.feed_state import FeedStates
from gateway.store import Store, StoreUnavailable

# An earlier release announces itself every 2 s.
SILENCE = 6.0
WATCH_INTERVAL = 2.0
WATCH_FOR = 24 * 3600

log = structlog.get_logger()


class EarlierReleaseRunning(StoreUnavailable):
    summary = "This gateway is waiting for those of an earlier release to stop."


class Upgrade:
    """Takes a store over from an earlier release, and catches up after any of its gateways."""

    def __init__(
        self, store: Store, key_usage: KeyUsage, registry: Registry, backfill: JournalBackfill
    ) -> None:
        self._store = store
        self._key_usage = key_usage
        self._registry = registry
        self._backfill = backfill

    async def take_over(self) -> None:
        """Comes before any record is written. Raises EarlierReleaseRunning."""
        if not self._store.has_earlier_format:
            return
        seen = await self._key_usage.by_earlier_releases()
        while self._is_recent(seen):
            await asyncio.sleep(0.2)
            if (await self._key_usage.by_earlier_releases()).items() - seen.items():
                raise EarlierReleaseRunning(
                    "A gateway of an earlier release is using this store. Stop them all: "
                    "this release cannot work beside them."
                )
        # A gateway older than the store outlived the previous upgrade, so `watch` must catch up.
        await self._key_usage.forget(
            {name: at for name, at in seen.items() if format_of(name) >= self._store.format}
        )
        await self._store.raise_format()
        log.info("store_upgraded")

    async def watch(self) -> None:
        """Looks out for a gateway that was only frozen or cut off: at start, and for a day."""
        reported = False
        while True:
            with contextlib.suppress(StoreUnavailable):
                seen = await self._key_usage.by_earlier_releases()
                if not seen:
                    if self._store.now() > self._store.upgraded_at + WATCH_FOR:
                        return
                elif not self._is_recent(seen):
                    await self._catch_up(seen)
                    reported = False
                elif not reported:
                    detail = "Stop it. It takes orders without this release's rules and records."
                    log.error("earlier_release_running", detail=detail)
                    reported = True
            await asyncio.sleep(WATCH_INTERVAL)

    async def _catch_up(self, seen: dict[str, float]) -> None:
        for programme in self._registry.programmes:
            await self._backfill.enter_missed(programme)
        # The earlier release's polls moved each feed past changes to orders that it could not read.
        now = self._store.now()
        since = max(self._store.upgraded_at, now - WATCH_FOR)
        for connection in self._registry.connections:
            await FeedStates(self._store).rewind(connection, since=since, until=now)
        await self._key_usage.forget(seen)
        log.info("earlier_release_gone")

    def _is_recent(self, seen: dict[str, float]) -> bool:
        return any(at > self._store.now() - SILENCE for at in seen.values())
