"""Whether a new order is held, and until when. Plain functions: no I/O."""

from msgspec.structs import replace

from gateway.config import ClientSettings, ProgrammeSettings
from gateway.ledger.send_state import Phase, SendState
from gateway.lib.days import day_at
from gateway.orders.model.records import ApprovalRecord, HoldRecord, OrderRecord
from gateway.store import Encryptor
from providers.port import DAY
from schemas.lifecycle import Status
from schemas.money import Money
from schemas.reading import Fault, Invalid
from schemas.requests import OrderRequest

# A year, even one with a leap day in it.
MOST_AHEAD = 366 * DAY


def hold_for(
    request: OrderRequest, total: Money, programme: ProgrammeSettings, now: float
) -> HoldRecord | None:
    """None for an order that is to be sent at once. Raises Invalid."""
    send_at = request.send_at.timestamp() if request.send_at else now
    if send_at > now + MOST_AHEAD:
        raise Invalid(Fault("send_at", "must be at most a year ahead"))
    hold = HoldRecord(
        send_at=send_at if send_at > now else None,
        undo_until=now + programme.hold_for if programme.hold_for else None,
        approval=approval_for(total, programme, now),
    )
    return hold if hold.until or hold.approval else None


def approval_for(total: Money, programme: ProgrammeSettings, now: float) -> ApprovalRecord | None:
    settings = programme.approval
    if settings is None or total.amount <= settings.above:
        return None
    return ApprovalRecord(total=total, expires_at=now + settings.expires_after)


def apply_hold(
    order: OrderRecord, request: OrderRequest, programme: ProgrammeSettings, *, placed_with: bytes
) -> None:
    """Puts a new, unstored order on hold, if the request or programme says so. Raises Invalid."""
    now = order.created_at
    order.hold = hold = hold_for(request, order.total, programme, now)
    limit_to_approved(order, programme)
    if hold is None:
        return
    hold.placed_with = placed_with
    order.local_day = day_at(hold.until or now, programme.time_zone)
    for fulfilment in order.parts:
        fulfilment.send_state = SendState(phase=Phase.HELD)
    for item in order.items:
        item.status = Status.HELD
    order.note(None, now, type="status", status=Status.HELD)


def limit_to_approved(order: OrderRecord, programme: ProgrammeSettings) -> None:
    """Caps an order at its approved total, or else at the programme's approval threshold.

    No failover or change of price can then take it past what was allowed.
    """
    if order.hold and order.hold.approval:
        order.terms = replace(order.terms, approved=order.hold.approval.total)
    elif programme.approval:
        most = Money.rounded(programme.approval.above, order.total.currency)
        order.terms = replace(order.terms, approved=most)


def key_hash(client: ClientSettings | None, encryptor: Encryptor) -> bytes:
    """A hash of the client's key, which still identifies the client after a rename."""
    return encryptor.digest("client key", client.digest)[:8] if client else b""
