"""Held orders: why an order is not sent yet, and the decisions on those that need approval."""

from datetime import datetime
from enum import StrEnum

import msgspec

from schemas.money import Money
from schemas.text import Label, Paragraph


class HoldReason(StrEnum):
    """What a held order waits for."""

    APPROVAL = "approval"  # its total is over the programme's `approval.above`
    SCHEDULED = "scheduled"  # its `send_at`
    UNDO_WINDOW = "undo_window"  # the programme's `hold_for`
    RESTORED = "restored"  # an operator's word, since it may have been cancelled after the backup


class ApprovalDecision(StrEnum):
    APPROVED = "approved"
    REJECTED = "rejected"
    EXPIRED = "expired"


class Approval(msgspec.Struct, kw_only=True):
    """A held order's need for approval, and the decision on it.

    `total` is what is to be approved: the order never costs more.

    `decision` is null until there is one. `by` and `reason` say who made it, and why.
    """

    total: Money
    expires_at: datetime
    decision: ApprovalDecision | None
    decided_at: datetime | None
    by: str | None
    reason: str | None


class ApprovalRequest(msgspec.Struct, frozen=True, kw_only=True):
    """A decision to approve or reject an order.

    It is recorded with the name of the key that made it. `by` adds the person behind a shared key.
    """

    reason: Paragraph | None = None
    by: Label | None = None
