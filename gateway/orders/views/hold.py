"""An order's hold as callers, and as webhooks, see it."""

from datetime import datetime

from gateway.ledger.records import as_datetime
from gateway.orders.model.records import ApprovalRecord, HoldRecord, OrderRecord
from schemas.events import HoldEvent
from schemas.holds import Approval, HoldReason
from schemas.orders import Hold
from schemas.review import ReviewReason


def hold_view(hold: HoldRecord, order: OrderRecord | None = None) -> Hold:
    """Without an order, it is the hold that a new one would have."""
    is_held = order is None or bool(order.held_parts)
    flags = (flag for part in (order.parts if order else ()) for flag in part.flags)
    approval = hold.approval
    applies = {
        HoldReason.APPROVAL: approval and approval.decision is None,
        HoldReason.SCHEDULED: hold.send_at,
        HoldReason.UNDO_WINDOW: hold.undo_until,
        HoldReason.RESTORED: ReviewReason.HELD_AT_RESTORE in flags,
    }
    return Hold(
        reasons=[reason for reason in HoldReason if is_held and applies[reason]],
        until=_time(hold.until),
        approval=_approval_view(approval) if approval else None,
        warning=hold.warning if is_held else None,
        released_at=_time(hold.released_at),
    )


def hold_event(hold: HoldRecord, order: OrderRecord) -> HoldEvent:
    view = hold_view(hold, order)
    return HoldEvent(
        reasons=view.reasons,
        until=view.until,
        expires_at=view.approval.expires_at if view.approval else None,
        decision=view.approval.decision if view.approval else None,
        warning=view.warning.code if view.warning else None,
        released_at=view.released_at,
    )


def _approval_view(approval: ApprovalRecord) -> Approval:
    return Approval(
        total=approval.total,
        expires_at=as_datetime(approval.expires_at),
        decision=approval.decision,
        decided_at=_time(approval.decided_at),
        by=approval.by,
        reason=approval.reason,
    )


def _time(moment: float | None) -> datetime | None:
    return None if moment is None else as_datetime(moment)
