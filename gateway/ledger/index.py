"""Queries on a programme's index: one sorted set, ordered by the text of its entries.

An entry is a prefix, which names a list such as "orders with this status", and a position in it.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import NamedTuple

from gateway.ledger.keys import LedgerKeys
from gateway.store import Store

BATCH_SIZE = 200


class Entry(NamedTuple):
    """A position in one programme's index."""

    position: str
    programme: str


class IndexReader:
    """Lists, walks and counts the entries under a prefix of a programme's index."""

    def __init__(self, store: Store, keys: LedgerKeys) -> None:
        self._store = store
        self._keys = keys

    async def positions(
        self,
        programme: str,
        prefix: str,
        *,
        after: str | None = None,
        limit: int,
        newest_first: bool = False,
    ) -> list[str]:
        """What follows `prefix` in the entries that have it, in order."""
        low, high = bounds(prefix)
        if newest_first:
            span = [f"({prefix}{after}" if after else high, low, "BYLEX", "REV"]
        else:
            span = [f"({prefix}{after}" if after else low, high, "BYLEX"]
        key = self._keys.index(programme)
        entries = await self._store.call("ZRANGE", key, *span, "LIMIT", 0, limit)
        return [entry.decode().removeprefix(prefix) for entry in entries]

    async def merge(
        self,
        programmes: Iterable[str],
        prefixes: Sequence[str],
        *,
        after: str | None = None,
        limit: int,
        newest_first: bool = False,
    ) -> list[Entry]:
        """As `positions`, over several programmes and prefixes, as if they were one list."""

        async def listed(programme: str, prefix: str) -> list[Entry]:
            positions = await self.positions(
                programme, prefix, after=after, limit=limit, newest_first=newest_first
            )
            return [Entry(position, programme) for position in positions]

        lists = await asyncio.gather(
            *(listed(name, each) for name in programmes for each in prefixes)
        )
        return sorted({entry for each in lists for entry in each}, reverse=newest_first)[:limit]

    async def batches(
        self, programme: str, prefix: str, *, after: str | None = None
    ) -> AsyncIterator[list[str]]:
        """All of `positions`, oldest first. For the records themselves, see `Repository.walk`."""
        while batch := await self.positions(programme, prefix, after=after, limit=BATCH_SIZE):
            yield batch
            after = batch[-1]

    async def count(self, programme: str, prefix: str, *, before: str | None = None) -> int:
        key, (low, high) = self._keys.index(programme), bounds(prefix)
        high = f"({prefix}{before}" if before else high
        return int(await self._store.call("ZLEXCOUNT", key, low, high))


def bounds(prefix: str) -> tuple[str, str]:
    return f"[{prefix}", f"({prefix}~"
