"""Encoded pages, so that a repeated query costs one look-up."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

from isal import igzip

from gateway.catalogue.chunks import digest

# Allowed for each entry's key and bookkeeping, beyond the query's own length.
_OVERHEAD = 600


class CachedPage(NamedTuple):
    body: bytes
    etag: str
    gzipped: bool = False

    @classmethod
    def of(cls, body: bytes, *, gzip: bool, identity: bytes | None = None) -> "CachedPage":
        """The ETag is a digest of `identity`, where that is shorter than the body."""
        tag = digest(identity or body)
        if not gzip:
            return cls(body, f'"{tag}"')
        # The gzipped body needs its own ETag. With `mtime=0`, every gateway makes the same bytes.
        return cls(igzip.compress(body, 1, mtime=0), f'"{tag}-gzip"', gzipped=True)


class PageCache:
    """Encoded pages, up to a limit on their size. When full, it drops the least recently used."""

    def __init__(self, max_bytes: int) -> None:
        self.size = 0
        self._max_bytes = max_bytes
        self._pages: OrderedDict[Hashable, tuple[CachedPage, int]] = OrderedDict()

    def get(self, key: Hashable) -> CachedPage | None:
        entry = self._pages.get(key)
        if entry is None:
            return None
        self._pages.move_to_end(key)
        return entry[0]

    def add(self, key: Hashable, page: CachedPage, *, key_bytes: int) -> None:
        size = len(page.body) + key_bytes + _OVERHEAD
        if size <= self._max_bytes:
            self._pages[key] = page, size
            self.size += size
            while self.size > self._max_bytes:
                self.size -= self._pages.popitem(last=False)[1][1]
