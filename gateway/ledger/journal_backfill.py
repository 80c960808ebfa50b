"""Opening entries for the records that were stored before the journal was kept.

Any commit of such a record writes them, and marks it, so each gets them exactly once. This only
sees to it that every record has a commit: it may be cut short, or run by many gateways at once.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any

import structlog

from gateway.ledger.journal import Journal
from gateway.ledger.records import BY_UPDATE, name_in
from gateway.ledger.repository import Repository
from gateway.ledger.values import Versioned
from gateway.lib.errors import NotFound, Unavailable
from gateway.lib.tasks import in_batches
from gateway.store import Store

AT_ONCE = 200
_DONE = b"done"

log = structlog.get_logger()


class JournalBackfill:
    """Enters in the journal every record that was stored before the journal was kept."""

    def __init__(
        self, store: Store, journal: Journal, repositories: Sequence[Repository[Any]]
    ) -> None:
        self._store = store
        self._journal = journal
        self._repositories = repositories
        self._complete: set[str] = set()

    async def require(self, programme: str) -> None:
        """Does one step, and raises Unavailable if records remain: totals would be too low."""
        if not await self.step(programme):
            detail = "Earlier orders are still being entered in the journal. Try again shortly."
            raise Unavailable("journal_opening", detail, retry_after=5)

    async def complete(self, programme: str) -> None:
        while not await self.step(programme):
            pass

    async def enter_missed(self, programme: str) -> None:
        """Goes through every record again, for those that an earlier release has added since."""
        for repository in self._repositories:
            async for batch in in_batches(repository.walk(programme, BY_UPDATE), AT_ONCE):
                await _enter_all(repository, programme, batch)

    async def step(self, programme: str) -> bool:
        """Enters one batch of each kind of record. Returns whether the backfill is complete."""
        if programme not in self._complete and all(
            [await self._step(programme, repository) for repository in self._repositories]
        ):
            self._complete.add(programme)
        return programme in self._complete

    async def _step(self, programme: str, repository: Repository[Any]) -> bool:
        key, field = self._journal.state_key(programme), f"{repository.name} opened"
        if (reached := await self._store.call("HGET", key, field)) == _DONE:
            return True
        positions = await repository.index.positions(
            programme, BY_UPDATE, after=reached and reached.decode(), limit=AT_ONCE
        )
        loaded = await repository.load_many(programme, list(map(name_in, positions)))
        await _enter_all(repository, programme, loaded)
        is_last = len(positions) < AT_ONCE
        await self._store.write("HSET", key, field, _DONE if is_last else positions[-1])
        return is_last


async def _enter_all(
    repository: Repository[Any], programme: str, loaded: list[Versioned[Any]]
) -> None:
    if due := [each for each in loaded if not each.record.journaled]:
        await asyncio.gather(*(_enter(repository, each) for each in due))
        log.debug("journal_opening", programme=programme, kind=repository.name, count=len(due))


async def _enter(repository: Repository[Any], versioned: Versioned[Any]) -> None:
    with contextlib.suppress(NotFound):  # retention got there first
        await repository.ensure_journaled(versioned)
