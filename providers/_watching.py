"""Lets `rewards-gateway probe` see what an adapter sends and reads, with no help from it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import httpx

from providers._reply import Reply


class Watcher(Protocol):
    def exchanged(self, operation: str, request: httpx.Request, reply: Reply) -> None:
        """A call was answered, with whatever status."""

    def read_keys(self, data: Mapping[str, object], keys: Iterable[str]) -> None:
        """These keys of an object in a reply were read by name."""

    def read_pages(self, count: int) -> None:
        """A numbered list was read to its end, and this many pages had entries."""


current_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = current_watcher.set(watcher)
    try:
        yield
    finally:
        current_watcher.reset(token)
