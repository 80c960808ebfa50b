"""A row of an order list, and what has become of it."""

from dataclasses import dataclass, field
from datetime import date, datetime
from enum import StrEnum
from typing import Any

from schemas.handover import PlannedHandover
from schemas.lifecycle import Status
from schemas.money import Money
from schemas.orders import Allowance, Hold
from schemas.reading import Fault

Body = dict[str, Any]


class RowOutcome(StrEnum):
    NOT_SENT = "not_sent"
    UNKNOWN = "unknown"  # may have been sent; running again settles it
    PLACED = "placed"  # by this run
    ALREADY_PLACED = "already_placed"  # by an earlier run
    CONFLICT = "conflict"  # an earlier run sent this reference with other details
    INVALID = "invalid"
    REFUSED = "refused"  # passed the checks, but not when its turn came; nothing was recorded


@dataclass(slots=True)
class BatchEntry:
    """One row of an order list: its order, its faults and its outcome so far."""

    row: int
    reference: str
    # The order as it is sent. The gateway cleans it, because only the gateway knows by which
    # release's rules a key's first request was cleaned.
    body: Body = field(default_factory=dict)
    # The order with its text exactly as in the file, as an earlier release may have sent it.
    literal_body: Body | None = None
    outcome: RowOutcome = RowOutcome.NOT_SENT
    faults: list[Fault] = field(default_factory=list)
    order_id: str | None = None
    status: Status | None = None
    total: Money | None = None
    # An order from outside this batch that has the same reference.
    repeats: str | None = None
    # Why the row's order is held, or would be.
    hold: Hold | None = None
    # What the programme's spend limits allow on the day that a new row is due.
    spendable: Money | None = None
    # What the programme's limits leave a new row's recipient, without any row of this list.
    allowances: list[Allowance] = field(default_factory=list)
    # Who would hand over each item of a new row.
    handovers: list[PlannedHandover] = field(default_factory=list)
    # The request that placed its order, if a release that recorded no batches did so.
    to_replay: Body | None = None

    def reject(self, outcome: RowOutcome, *faults: Fault) -> None:
        self.faults += faults
        self.outcome = outcome

    @property
    def send_at(self) -> datetime | None:
        """In the programme's time zone."""
        return self.body.get("send_at")

    @property
    def later_day(self) -> date | None:
        """The day of `send_at`, if that is after today."""
        at = self.send_at
        return at.date() if at and at.date() > datetime.now(at.tzinfo).date() else None

    @property
    def settled(self) -> bool:
        """Whether a provider took its order or the gateway holds it, which leaves nothing to do."""
        if self.status is Status.CANCELLED and self.hold and not self.hold.released_at:
            return False
        troubled = self.status in (Status.QUEUED, Status.UNCONFIRMED, Status.FAILED)
        return self.outcome in (RowOutcome.PLACED, RowOutcome.ALREADY_PLACED) and not troubled
