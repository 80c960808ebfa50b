"""`absent_after`: when an order that cannot be found is resent with no person's decision.

The setting is the operator's word that an order which the provider does not show after that time
was not made. An empty look-up counts only if it was complete and also showed a control: an order
of ours, sent later, that the provider is known to have. Plain functions of a record: no I/O.
"""

from gateway.ledger.send_state import Phase
from gateway.orders import transitions
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from providers.orders import Finding
from providers.port import ConnectionSettings
from schemas.review import DOUBTS, ReviewReason

MAX_RESENDS = 3
# Stands in the history where an operator's name would.
DECIDED_BY = "absent_after"


def note_claim(fulfilment: FulfilmentRecord, account: bytes) -> None:
    """Notes the account that an attempt goes to, or None if attempts have gone to several.

    It is noted with the claim, since a reload may change the account before the outcome is known.
    """
    is_only = fulfilment.send_state.attempts == 1 or fulfilment.sent_to_account == account
    fulfilment.sent_to_account = account if is_only else None


def is_in_question(
    fulfilment: FulfilmentRecord, settings: ConnectionSettings, account: bytes, now: float
) -> bool:
    """Whether a look-up that begins now could count towards a resend."""
    absent_at = _absent_at(fulfilment, settings)
    return absent_at is not None and now >= absent_at and fulfilment.sent_to_account == account


def shows(finding: Finding, control: FulfilmentRecord) -> bool:
    expected = (control.provider_order_id, control.id)
    return finding.complete and any((x.id, x.reference) == expected for x in finding.matches)


def note_missed(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    settings: ConnectionSettings,
    taken_at: float,
    now: float,
) -> None:
    """Notes a look-up that proved the order absent. A second, begun after the first, resends.

    If a cancel was asked for, the second look-up cancels the order instead.
    """
    if _absent_at(fulfilment, settings) is None:
        return
    if fulfilment.missed_at is None:
        fulfilment.missed_at = now
    elif taken_at > fulfilment.missed_at:
        send_state = fulfilment.send_state
        proof = (
            f"two complete look-ups, over {settings.absent_after:g} s after it was sent, showed a "
            "later order and not this one"
        )
        if wish := send_state.cancel:
            order.note(fulfilment, now, type="review", code="absent", message=proof, by=DECIDED_BY)
            transitions.end_as_cancelled(order, fulfilment, wish, now)
            return
        send_state.resend(now=now, expires_at=now + settings.queue_deadline, automatic=True)
        fulfilment.unflag(*DOUBTS)
        message = f"{proof}; resend {send_state.automatic_resends} of {MAX_RESENDS}"
        order.note(fulfilment, now, type="review", code="resend", message=message, by=DECIDED_BY)


def withdraw_if_unfounded(
    order: OrderRecord, fulfilment: FulfilmentRecord, settings: ConnectionSettings, now: float
) -> None:
    """Withdraws a queued automatic resend if a likely match appears, or `absent_after` is off."""
    if not fulfilment.send_state.is_automatic or fulfilment.send_state.phase is not Phase.QUEUED:
        return
    if fulfilment.candidates or settings.absent_after is None:
        fulfilment.send_state.give_up()
        why = "a likely match turned up" if fulfilment.candidates else "absent_after is now off"
        fulfilment.flag(ReviewReason.NOT_FOUND)
        message = f"the resend was withdrawn: {why}"
        order.note(fulfilment, now, type="review", code="not_found", message=message)


def next_check(
    fulfilment: FulfilmentRecord, settings: ConnectionSettings, taken_at: float
) -> float | None:
    """When a look-up is wanted ahead of the usual schedule, after one that began at `taken_at`."""
    wanted = _absent_at(fulfilment, settings)
    if wanted is not None and fulfilment.missed_at is not None:
        wanted = fulfilment.missed_at + settings.poll_interval
    return wanted if wanted is not None and taken_at < wanted else None


def _absent_at(fulfilment: FulfilmentRecord, settings: ConnectionSettings) -> float | None:
    """From when empty look-ups count towards a resend. None if a person must decide."""
    send_state = fulfilment.send_state
    if (
        settings.absent_after is None
        or fulfilment.unconfirmed_at is None
        or fulfilment.sent_to_account is None
        or send_state.phase is not Phase.UNCONFIRMED
        or send_state.automatic_resends >= MAX_RESENDS
        or fulfilment.candidates
        or ReviewReason.RESEND_UNSUCCESSFUL in fulfilment.flags
    ):
        return None
    return fulfilment.unconfirmed_at + settings.absent_after
