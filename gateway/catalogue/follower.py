"""Keeps this process's copy of a catalogue at the published version."""

import asyncio
from collections.abc import Callable

from gateway.catalogue.repository import CatalogueRepository, Head, IncompleteVersion, RefreshState
from gateway.catalogue.snapshot import Catalogue


class Follower:
    """This process's copy of one connection's catalogue, kept at the published version."""

    def __init__(self, repository: CatalogueRepository, on_swap: Callable[[], None]) -> None:
        self.repository = repository
        self.catalogue: Catalogue | None = None
        self.state = RefreshState()
        # The published version, if it cannot be read from the store.
        self.unreadable: str | None = None
        # Locked while the copy is changing, so that an older version never replaces a newer one.
        self.changing = asyncio.Lock()
        self._on_swap = on_swap

    @property
    def settled(self) -> bool:
        """Whether the catalogue has been loaded, or has failed to load."""
        return self.catalogue is not None or self.state.error is not None

    async def sync(self) -> Head:
        async with self.changing:
            head = await self.repository.head()
            version, catalogue = head.state.version, self.catalogue
            if version and version != (catalogue and catalogue.version):
                try:
                    catalogue = await self.repository.load(catalogue)
                except IncompleteVersion:
                    self.unreadable = version
                    if catalogue is None:
                        self.state = head.state
                    return head
            self.swap_in(head.state, catalogue)
            return head

    def swap_in(self, state: RefreshState, catalogue: Catalogue | None) -> None:
        self.unreadable = None
        # A store that lost the catalogue says nothing of the age of the copy in service.
        if state.version or self.catalogue is None:
            self.state = state
        if catalogue is not self.catalogue:
            self.catalogue = catalogue
            self._on_swap()
