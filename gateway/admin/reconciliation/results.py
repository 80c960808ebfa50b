"""Gathering a result, and keeping each connection's last one.

A result is stored unencrypted, so it contains ids and our own words, and none of a provider's text.
"""

from collections import Counter

import msgspec

from gateway.store import Store
from schemas.reconciliation import (
    MAX_DISCREPANCIES,
    Discrepancy,
    DiscrepancyCounts,
    DiscrepancyKind,
    Reconciliation,
    Verdict,
)

_KINDS = DiscrepancyCounts.__struct_fields__


class Tally:
    """Counts one reconciliation's discrepancies, lists some of each kind, and gives a verdict."""

    def __init__(self) -> None:
        self.problem: str | None = None
        self.compared = self.in_flight = 0
        self._counts: Counter[DiscrepancyKind] = Counter()
        self._kept: list[Discrepancy] = []
        self._kept_of: Counter[DiscrepancyKind] = Counter()
        self._has_open_case = False

    def add(self, discrepancy: Discrepancy) -> None:
        self.count(discrepancy.kind)
        self._has_open_case |= discrepancy.case == "open"
        if self._kept_of[discrepancy.kind] < MAX_DISCREPANCIES:
            self._kept_of[discrepancy.kind] += 1
            self._kept.append(discrepancy)

    def count(self, kind: DiscrepancyKind) -> None:
        """Counts a discrepancy without listing it."""
        self._counts[kind] += 1

    @property
    def counts(self) -> DiscrepancyCounts:
        return msgspec.convert(dict(self._counts), DiscrepancyCounts)

    @property
    def discrepancies(self) -> list[Discrepancy]:
        """The gravest first."""
        return sorted(
            self._kept,
            key=lambda it: (it.case != "open", _KINDS.index(it.kind), it.provider_order_id),
        )

    @property
    def verdict(self) -> Verdict:
        if self._has_open_case:
            return "needs_review"
        if self.problem:
            return "could_not_check"
        return "differs" if self._counts else "agrees"


class LastResults:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def save(self, result: Reconciliation) -> None:
        await self._store.write("SET", self._key(result.connection), msgspec.json.encode(result))

    async def of(self, connection: str) -> Reconciliation | None:
        stored = await self._store.call("GET", self._key(connection))
        return msgspec.json.decode(stored, type=Reconciliation) if stored else None

    def _key(self, connection: str) -> str:
        return self._store.key("reconciliation", connection)
