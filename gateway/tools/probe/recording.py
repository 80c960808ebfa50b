"""Keeps what an adapter sent and read during a probe. It stays in memory."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import httpx

from providers.http import Reply
from providers.probing import Exchange


class Recording:
    def __init__(self) -> None:
        self.exchanges: list[Exchange] = []
        # The number of pages in each list that was read to its end.
        self.page_counts: list[int] = []
        # The keys that were read from each JSON object. An object may be parsed several times, so
        # it is known by the keys that it has.
        self.keys_read: defaultdict[frozenset[str], set[str]] = defaultdict(set)
        # The same, less what only the adapter's own probes read.
        self.keys_used: Mapping[frozenset[str], set[str]] = self.keys_read

    def end_normal_reading(self) -> None:
        self.keys_used = {had: set(read) for had, read in self.keys_read.items()}

    def exchanged(self, operation: str, request: httpx.Request, reply: Reply) -> None:
        self.exchanges.append(Exchange(operation, request, reply, datetime.now(UTC)))

    def read_keys(self, data: Mapping[str, object], keys: Iterable[str]) -> None:
        if found := set(keys):
            self.keys_read[frozenset(data)] |= found

    def read_pages(self, count: int) -> None:
        self.page_counts.append(count)
