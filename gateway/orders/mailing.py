"""Which e-mail an order calls for. Plain edits of a record: no I/O.

`plan` runs in every commit of an order. So the commit that stores a code also queues its e-mail,
and the one that voids a code or erases a person takes that e-mail back. `gateway.mail` sends it.
"""

from collections.abc import Iterable, Iterator

import structlog

from gateway.ledger.records import NO_CONNECTION, Indexes, Job, QueueKind
from gateway.ledger.send_state import Phase, SendState
from gateway.orders.model.emails import Content, EmailRecord, MailRecord
from gateway.orders.model.handover import handover_of, mark, own_email
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, OrderRecord
from gateway.orders.model.vouchers import vouchers_of
from gateway.telemetry import metrics
from schemas.codes import IssuedStatus
from schemas.handover import HandoverBy, HandoverMode, HandoverStatus
from schemas.lifecycle import CodesState, Status
from schemas.mail import EmailStatus
from schemas.orders import Reason, Tracking

# Seconds for which an e-mail waits for the rest of its order's codes, so that they arrive as one.
WAIT_FOR_CODES = 120.0

ERASED = Reason("erased", "the recipient's details have been erased")
NO_ADDRESS = Reason("no_address", "the order has no e-mail address of the recipient's own")
RESTORED = Reason("restored", "it may have been sent after the backup was made")

_SHIPPED = (Status.FULFILLED, Status.DELIVERED, Status.PARTIALLY_FULFILLED)
_BEING_TAKEN_BACK = (Status.CANCEL_REQUESTED, Status.RETURN_REQUESTED, Status.RETURNED)

log = structlog.get_logger()


def plan(before: OrderRecord | None, order: OrderRecord, now: float) -> None:
    """Brings the order's e-mails, and its items' hand-overs, into line with the rest of it."""
    if order.mail is None and not any(map(_is_under_email, order.items)):
        return
    mail = order.mail or MailRecord()
    # A corrected address is later news than the one that a request gave.
    if order.erased or (before and before.recipient.email != order.recipient.email):
        mail.address = None
    _add_owed(order, mail, now)
    if not mail.emails:
        return
    order.mail = mail
    _review_waiting(order, mail, now)
    _mark_handovers(order, mail, now)


def add_job(indexes: Indexes, order: OrderRecord) -> None:
    """Mail is queued under no connection, since it goes on when one is paused or removed."""
    if order.mail and (due_at := order.mail.due_at) is not None:
        indexes.due[Job(QueueKind.MAIL, NO_CONNECTION, order.parts[0].id)] = due_at


def failed_notices(order: OrderRecord) -> list[float]:
    """When each message or parcel's notice failed that is still worth sending.

    An item's hand-over does not show these, since its provider has sent the reward itself.
    """
    if order.mail is None:
        return []
    latest = _latest_by_content(order.mail)
    emails = (
        latest.get(content)
        for item in order.items
        for content, *_ in _groups(item)
        if content.kind == "message"
        or (content.kind == "parcel" and item.status is not Status.DELIVERED)
    )
    failed = (email for email in emails if email and email.status is EmailStatus.FAILED)
    return [email.ended_at or 0 for email in failed if email.reason != RESTORED]


def note_restore(order: OrderRecord, now: float) -> None:
    """Leaves to a person whatever the lost store may have mailed since its backup."""
    if any(part.is_open and any(map(_is_under_email, part.items)) for part in order.parts):
        order.mail = order.mail or MailRecord()
        order.mail.restored_at = now
    for email in order.mail.waiting if order.mail else ():
        end(order, email, EmailStatus.FAILED, now, RESTORED)


def report(before: OrderRecord | None, after: OrderRecord) -> None:
    """Counts and logs the e-mails that a commit has ended."""
    earlier = before.mail.emails if before and before.mail else []
    for index, email in enumerate(after.mail.emails if after.mail else ()):
        if email.ended_at is None or (index < len(earlier) and earlier[index].ended_at):
            continue
        metrics.EMAILS.labels(after.programme, email.status).inc()
        if email.status is EmailStatus.SENT:
            metrics.EMAIL_LAG.labels(after.programme).observe(email.ended_at - email.created_at)
        elif email.reason:
            log.warning("email_failed", order_id=after.id, reason=email.reason.code)


def new_email(contents: Iterable[Content], now: float) -> EmailRecord:
    return EmailRecord(contents=list(contents), created_at=now, send_state=SendState(due_at=now))


def end(
    order: OrderRecord,
    email: EmailRecord,
    status: EmailStatus,
    now: float,
    reason: Reason | None = None,
) -> None:
    email.status, email.reason, email.ended_at = status, reason, now
    # What timed its tries is of no more use, and would be stored for as long as the order.
    email.send_state, email.first_tried_at = SendState(phase=Phase.SETTLED), None
    if status is not EmailStatus.CANCELLED:
        order.note(None, now, type="operation", code=f"email_{status}")


def address_of(order: OrderRecord) -> str | None:
    return (order.mail and order.mail.address) or own_email(order)


def mailable(order: OrderRecord) -> list[Content]:
    """All that an e-mail could rightly tell of the order now."""
    return [content for item in order.items for group in _groups(item) for content in group]


def parcel_key(parcel: Tracking) -> str:
    return parcel.number or parcel.url or ""


def _is_under_email(item: ItemRecord) -> bool:
    handover = item.sourcing.handover
    return handover is not None and handover.mode is HandoverMode.EMAIL


def _is_ours_to_mail(item: ItemRecord) -> bool:
    handover = handover_of(item)
    return _is_under_email(item) and handover is not None and handover.by is HandoverBy.GATEWAY


def _groups(item: ItemRecord) -> Iterator[list[Content]]:
    """What could be told of an item, in groups that make sense only together."""
    if item.status.costs_nothing or item.status in _BEING_TAKEN_BACK:
        return
    for voucher in vouchers_of(item):
        yield [Content(item.position, "asset", index) for index in voucher]
    if (handover := item.sourcing.handover) is None or not _is_under_email(item):
        return
    has_gone = item.status in _SHIPPED
    if handover.posted:
        keys = [parcel_key(each) for each in item.parcels if has_gone or each.dispatched_at]
        for key in keys or [""] * has_gone:
            yield [Content(item.position, "parcel", key)]
    elif has_gone and handover.mails_message and item.message and not _is_ours_to_mail(item):
        yield [Content(item.position, "message")]


def _add_owed(order: OrderRecord, mail: MailRecord, now: float) -> None:
    """Puts whatever is in no e-mail yet into one."""
    latest = _latest_by_content(mail)
    owed: list[Content] = []
    in_doubt: list[Content] = []
    for part in order.parts:
        for item in part.items:
            for group in _groups(item):
                is_wanted = _is_ours_to_mail(item) if group[0].kind == "asset" else not order.erased
                if is_wanted and any(content not in latest for content in group):
                    doubted = _may_have_been_mailed(mail, part, item, group[0])
                    (in_doubt if doubted else owed).extend(group)
    if in_doubt:
        mail.emails.append(email := new_email(in_doubt, now))
        end(order, email, EmailStatus.FAILED, now, RESTORED)
    if not owed:
        return
    # Mail programs hide a second message with one Message-ID, so one that may have arrived takes
    # no more contents.
    if mail.emails and (last := mail.emails[-1]).send_state.never_sent:
        last.contents += [content for content in owed if content not in last.contents]
    else:
        mail.emails.append(new_email(owed, now))


def _may_have_been_mailed(
    mail: MailRecord, part: FulfilmentRecord, item: ItemRecord, content: Content
) -> bool:
    """Whether a store that has been lost, or a copy of this one, may have sent it already."""
    if content.kind == "asset" and IssuedStatus.REPLACED in item.withdrawn_assets.values():
        return False  # a replacement, without which the recipient has only a dead code
    if part.provider_order_id in part.found_before_send:
        return True
    if mail.restored_at is None or (part.send_state.last_sent_at or 0) > mail.restored_at:
        return False
    parcel = next((each for each in item.parcels if parcel_key(each) == content.key), None)
    shipped_at = parcel and parcel.dispatched_at
    return not (shipped_at and shipped_at.timestamp() > mail.restored_at)


def _review_waiting(order: OrderRecord, mail: MailRecord, now: float) -> None:
    """Trims, ends or times each e-mail that is waiting and not at the relay this moment."""
    queued = [email for email in mail.waiting if email.send_state.phase is Phase.QUEUED]
    if not queued:
        return
    current, latest = set(mailable(order)), _latest_by_content(mail)
    more_to_come = any(
        item.codes is CodesState.PENDING and _is_ours_to_mail(item) for item in order.items
    )
    for email in queued:
        kept = [each for each in email.contents if each in current and latest[each] is email]
        if not kept:
            end(order, email, EmailStatus.CANCELLED, now)
            continue
        email.contents = kept
        if not address_of(order):
            end(order, email, EmailStatus.FAILED, now, ERASED if order.erased else NO_ADDRESS)
        elif email.first_tried_at is None and email.requested_by is None:
            email.send_state.due_at = email.created_at + WAIT_FOR_CODES * more_to_come


def _mark_handovers(order: OrderRecord, mail: MailRecord, now: float) -> None:
    latest = _latest_by_content(mail)
    for item in order.items:
        handover = item.handover
        if handover is None or handover.by is HandoverBy.PROVIDER:
            continue
        assets = (Content(item.position, "asset", i) for unit in vouchers_of(item) for i in unit)
        statuses = {latest[a].status if a in latest else EmailStatus.WAITING for a in assets}
        if not statuses or handover.status is HandoverStatus.COLLECTED:
            continue
        if statuses == {EmailStatus.SENT}:
            status = HandoverStatus.SENT
        elif not _is_ours_to_mail(item):
            continue  # it is still the platform's to collect
        elif EmailStatus.WAITING in statuses:
            status = HandoverStatus.WAITING
        else:
            status = HandoverStatus.FAILED
        if status is not handover.status:
            mark(item, HandoverBy.GATEWAY, status, now)


def _latest_by_content(mail: MailRecord) -> dict[Content, EmailRecord]:
    return {
        content: email
        for email in mail.emails
        if email.status is not EmailStatus.CANCELLED
        for content in email.contents
    }
