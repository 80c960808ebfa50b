"""Committing a record under a rule that depends on other records."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

from gateway.ledger.transaction import OverLimit, ReadSet, ReadSetOutdated, Stale, Transaction
from gateway.ledger.values import token_of
from gateway.lib.errors import ApiError
from schemas.reading import Invalid

Judged = TypeVar("Judged", contravariant=True)


class Rule(Protocol[Judged]):
    def applies_to(self, record: Judged, /) -> bool: ...

    async def check(self, before: Judged | None, after: Judged) -> ReadSet:
        """Returns what it read. Raises OverLimit or, for a new record, an error for the caller."""
        ...


async def commit_if_allowed(
    transaction: Transaction,
    expected: bytes,
    *,
    check: Callable[[], Awaitable[ReadSet]],
    read_stored: Callable[[], Awaitable[bytes | None]],
) -> None:
    """Checks again whenever another commit has changed what the check read."""
    while True:
        try:
            read_set = await check()
        except (OverLimit, ApiError, Invalid):
            # The refusal applies only to the expected version. If the key now has another, raise
            # Stale instead, so that a used key still replays.
            if token_of(stored := await read_stored() or b"") != expected:
                raise Stale(stored) from None
            raise
        with contextlib.suppress(ReadSetOutdated):
            return await transaction.commit(expected=expected, provided=read_set)
