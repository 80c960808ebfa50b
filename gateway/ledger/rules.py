"""Committing a record only if its repository's rules allow that."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gateway.ledger.records import Record
from gateway.ledger.transaction import OverLimit, ReadSet, ReadSetOutdated, Stale, Transaction
from gateway.ledger.values import token_of
from gateway.lib.errors import ApiError, Unprocessable
from schemas.reading import Invalid


class Refusal(Unprocessable):
    """A rule does not allow a change. Nothing has been written.

    `passes_at` is when the same change may be allowed with nothing else done, as when a full day
    ends. It is None if waiting cannot help.
    """

    # The record that was not committed. The repository sets it.
    rejected: Record[Any]

    def __init__(self, code: str, detail: str, *, passes_at: float | None = None) -> None:
        super().__init__(code, detail)
        self.passes_at = passes_at


class Limit(NamedTuple):
    """The most minor units that a commit may raise a spend counter to."""

    most: int
    # Makes the refusal, from what the counter already has.
    refusal: Callable[[int], Refusal]


@dataclass(slots=True)
class Conditions:
    """What rules leave for the store to check, atomically with the commit."""

    read_set: ReadSet = field(default_factory=ReadSet)
    # By the counter's name.
    limits: dict[str, Limit] = field(default_factory=dict)


async def commit_if_allowed(
    transaction: Transaction,
    expected: bytes,
    *,
    check: Callable[[], Awaitable[Conditions]],
    read_stored: Callable[[], Awaitable[bytes | None]],
) -> None:
    """Checks again whenever another commit has changed what the check read."""
    while True:
        try:
            conditions = await check()
        except (ApiError, Invalid):
            # The refusal applies only to the expected version. If the key now has another, raise
            # Stale instead, so that a used key still replays.
            if token_of(stored := await read_stored() or b"") != expected:
                raise Stale(stored) from None
            raise
        at_most = {counter: limit.most for counter, limit in conditions.limits.items()}
        try:
            return await transaction.commit(
                expected=expected, provided=conditions.read_set, at_most=at_most
            )
        except ReadSetOutdated:
            continue
        except OverLimit as over:
            raise conditions.limits[over.counter].refusal(over.spent) from None
