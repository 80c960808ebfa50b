"""Lets parts of one record that change at about the same time share a commit.

A commit rewrites the whole record and announces it, so one for each part would cost the square of
their number. An edit therefore waits a little for others, and longer in a larger record.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic

from gateway.ledger.repository import Repository
from gateway.ledger.values import R, Versioned

# Seconds that a batch waits for each part of its record. Even for the largest record, the wait is
# well within a claim's LAPSE_AFTER.
WAIT_PER_PART = 0.01


@dataclass(eq=False)
class _Batch(Generic[R]):
    edits: list[Callable[[R, float], None]] = field(default_factory=list)
    is_full: asyncio.Event = field(default_factory=asyncio.Event)
    has_ended: asyncio.Event = field(default_factory=asyncio.Event)
    stored: Versioned[R] | None = None

    def apply(self, record: R, now: float) -> None:
        for edit in self.edits:
            edit(record, now)


class EditBatches(Generic[R]):
    """Collects edits to different parts of one record, and commits them together."""

    def __init__(self, repository: Repository[R], expected: Callable[[R], int]) -> None:
        """`expected` counts the parts of a record that may soon have an edit."""
        self._repository = repository
        self._expected = expected
        self._open: dict[str, _Batch[R]] = {}

    async def join(
        self, versioned: Versioned[R], edit: Callable[[R, float], None]
    ) -> Versioned[R] | None:
        """Commits the edit together with others. After None, the caller must commit it alone.

        That is when there are no others, or the shared commit failed. Each caller then meets its
        own error, and one bad edit delays no other.
        """
        record = versioned.record
        if len(record.parts) == 1:
            return None
        expected = self._expected(self._repository.writers_of(record.key).newest(versioned).record)
        if batch := self._open.get(record.key):
            batch.edits.append(edit)
            if len(batch.edits) >= expected:
                batch.is_full.set()
            await batch.has_ended.wait()
            return batch.stored
        if expected <= 1:
            return None
        batch = self._open[record.key] = _Batch([edit])
        try:
            try:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(batch.is_full.wait(), len(record.parts) * WAIT_PER_PART)
            finally:
                del self._open[record.key]
            with contextlib.suppress(Exception):
                batch.stored = await self._repository.change(versioned, batch.apply)
        finally:
            batch.has_ended.set()
        return batch.stored
