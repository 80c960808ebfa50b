"""Which orders a reconciliation is about. Times are epoch seconds on the store's clock."""

from dataclasses import dataclass
from datetime import datetime

from gateway.admin.reconciliation.owners import Owner
from gateway.ledger.records import as_datetime
from providers.matching import CLOCK_SLACK
from providers.orders import ProviderOrder


@dataclass(frozen=True, slots=True)
class Period:
    """The stretch of time that a reconciliation covers, and which orders fall within it."""

    since: float
    # An order that was placed later may not be in a list yet.
    until: float

    @property
    def list_from(self) -> datetime:
        """Where the list starts: a little early, since the provider filters by its own clock."""
        return as_datetime(self.since) - CLOCK_SLACK

    def covers_theirs(self, seen: ProviderOrder) -> bool:
        # A provider's times may be in whole seconds.
        return seen.created_at is None or seen.created_at.timestamp() >= int(self.since)

    def covers_ours(self, owner: Owner) -> bool:
        sent_at = owner.part.send_state.last_sent_at or owner.part.placed_at
        return (sent_at or owner.order.created_at) >= self.since

    def expects(self, owner: Owner) -> bool:
        """Whether it is covered, and the provider must have it by now."""
        placed_at = owner.part.placed_at
        return placed_at is not None and placed_at < self.until and self.covers_ours(owner)

    def must_list(self, owner: Owner) -> bool:
        """Whether an expected order must be listed: an import or a manual link may be far older."""
        is_ours_to_date = not (owner.order.imported or owner.part.linked_by_operator)
        return is_ours_to_date and owner.first_sent_at.timestamp() >= self.since
