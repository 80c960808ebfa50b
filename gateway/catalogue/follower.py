"""Keeps this process's copy of a catalogue at the published version."""

import asyncio
from collections.abc import Callable

from gateway.catalogue.repository import Head, Incomplete, Shelf, State
from gateway.catalogue.snapshot import Catalogue


class Follower:
    def __init__(self, shelf: Shelf, on_swap: Callable[[], None]) -> None:
        self.shelf = shelf
        self.catalogue: Catalogue | None = None
        self.state = State()
        # The published version, if it cannot be read from the store.
        self.unreadable: str | None = None
        # Held while the copy is changing, so that an older version never replaces a newer one.
        self.changing = asyncio.Lock()
        self._on_swap = on_swap

    @property
    def settled(self) -> bool:
        """Loaded, or tried in vain."""
        return self.catalogue is not None or self.state.error is not None

    async def follow(self) -> Head:
        async with self.changing:
            head = await self.shelf.head()
            version, catalogue = head.state.version, self.catalogue
            if version and version != (catalogue and catalogue.version):
                try:
                    catalogue = await self.shelf.load(catalogue)
                except Incomplete:
                    self.unreadable = version
                    if catalogue is None:
                        self.state = head.state
                    return head
            self.adopt(head.state, catalogue)
            return head

    def adopt(self, state: State, catalogue: Catalogue | None) -> None:
        self.unreadable = None
        # A store that lost the catalogue says nothing of the age of the copy in service.
        if state.version or self.catalogue is None:
            self.state = state
        if catalogue is not self.catalogue:
            self.catalogue = catalogue
            self._on_swap()
