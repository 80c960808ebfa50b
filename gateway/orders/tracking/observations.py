"""What a provider's word does to a fulfilment. Plain edits of a record: no I/O.

The create reply, a poll, a pingback's poll, a look-up and an operator's link all end in `observe`.
"""

import hashlib
from collections import Counter

import msgspec

from gateway.ledger.send_state import Phase
from gateway.orders.model import attempt_prices, handover, identity, parcels
from gateway.orders.model.codes import mark_codes
from gateway.orders.model.records import FulfilmentRecord, ItemRecord, OrderRecord
from gateway.orders.tracking import recovered
from gateway.orders.tracking.comparison import compare
from gateway.orders.transitions import mark_unconfirmed, raise_flag, set_flag, set_status
from providers.orders import Concern, Note, ProviderLine, ProviderOrder
from schemas.lifecycle import CodesState, Status, roll_up
from schemas.orders import Reason
from schemas.review import DOUBTS, Candidate, ReviewReason

# A create reply shows the order as it was made, so anything else that shows it is newer.
AT_CREATION = 0.0
MAX_CANDIDATES = 20

_CONCERNS = [ReviewReason(concern.value) for concern in Concern]


def digest_of(seen: ProviderOrder) -> bytes:
    return hashlib.blake2b(msgspec.msgpack.encode(seen), digest_size=8).digest()


def observe(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder,
    taken_at: float,
    now: float,
) -> None:
    """Applies a provider order that is known to be this fulfilment's.

    `taken_at` is when the request for it began, so a slow reply never undoes a newer one.
    """
    if fulfilment.provider_order_id is None and fulfilment.send_state.phase is not Phase.SETTLED:
        if seen.id in fulfilment.found_before_send:
            return
        if fulfilment.send_state.is_unsent or ReviewReason.FOUND_BEFORE_SEND in fulfilment.flags:
            _report_found_before_send(order, fulfilment, seen, now)
            return
        link(fulfilment, seen.id, now)
    if fulfilment.provider_order_id != seen.id:
        _report_unexpected(order, fulfilment, seen, now)
        return
    # A create reply, and the observation that linked the order, need no check of identity.
    if fulfilment.observed_at is not None and taken_at != AT_CREATION:
        if difference := identity.difference(order, fulfilment, seen):
            message = f"provider order {seen.id} {difference}"
            set_flag(order, fulfilment, ReviewReason.MISMATCH, True, now, message)
            return
        if identity.shows_too_little(order, fulfilment, seen):
            return
        set_flag(order, fulfilment, ReviewReason.MISMATCH, False, now)
        set_flag(order, fulfilment, ReviewReason.MISSING, False, now)
    attempt_prices.follow(order, fulfilment, seen, now, is_create_reply=taken_at == AT_CREATION)
    identity.remember(order, fulfilment, seen)
    if fulfilment.unknown:
        recovered.fill_in(order, fulfilment, seen, now)
    fulfilment.provider_order_number = seen.number or fulfilment.provider_order_number
    had = [handover.valid_assets(item) for item in fulfilment.items]
    for item in fulfilment.items:
        _keep_codes(item, _rows_of(item, seen))
    _keep_notes(order, fulfilment, seen.notes, now)
    if fulfilment.observed_at is None or taken_at > fulfilment.observed_at:
        _apply_status(order, fulfilment, seen, now, first=fulfilment.observed_at is None)
        fulfilment.observed_at, fulfilment.observed = taken_at, digest_of(seen)
    for item, assets in zip(fulfilment.items, had, strict=True):
        if order.recovery:
            handover.infer_plan(item)
        handover.follow(item, assets, now)


def link(fulfilment: FulfilmentRecord, provider_order_id: str, now: float) -> None:
    """Ties a fulfilment to a provider order. Follow it with `observe`, which sets the statuses."""
    fulfilment.send_state.settle()
    fulfilment.provider_order_id, fulfilment.placed_at = provider_order_id, now
    fulfilment.reason = fulfilment.sent_to_account = None
    fulfilment.unflag(*DOUBTS, ReviewReason.FOUND_AFTER_END)
    fulfilment.items[0].fallbacks, fulfilment.found_at = [], []
    fulfilment.candidates = [
        candidate
        for candidate in fulfilment.candidates
        if candidate.has_our_reference and candidate.provider_order_id != provider_order_id
    ]
    if not fulfilment.unaccounted_attempts:
        fulfilment.lookup_at = None


def as_candidate(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder,
    *,
    has_our_reference: bool,
) -> Candidate:
    return Candidate(
        provider_order_id=seen.id,
        has_our_reference=has_our_reference,
        provider_status=seen.provider_status,
        created_at=seen.created_at,
        comparison=compare(
            seen, order.placement(fulfilment), order.placed_no_earlier_than(fulfilment)
        ),
    )


def offer_candidate(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder, now: float
) -> None:
    """Keeps a likely match for an operator to see. It changes nothing else."""
    known = {fulfilment.provider_order_id, *(c.provider_order_id for c in fulfilment.candidates)}
    if seen.id in known or len(fulfilment.candidates) >= MAX_CANDIDATES:
        return
    fulfilment.candidates.append(as_candidate(order, fulfilment, seen, has_our_reference=False))
    if fulfilment.send_state.phase is Phase.SETTLED:
        _flag_unexpected(order, fulfilment, f"provider order {seen.id} looks like this one", now)


def is_readable(fulfilment: FulfilmentRecord, seen: ProviderOrder) -> bool:
    """Whether the provider's order gives a status, familiar or not, for every item."""
    on_each = seen.status is not None or all(_rows_of(item, seen) for item in fulfilment.items)
    return not seen.partial and (on_each or bool(seen.concerns))


def _report_found_before_send(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder, now: float
) -> None:
    """Raises a case for a provider order that had our reference before we sent anything.

    A copy of the store makes the same references, perhaps for another request altogether. To link
    that order could serve a stranger's codes, and to send ours could buy twice.
    """
    reason = Reason("found_before_send", f"provider order {seen.id} has our reference")
    if fulfilment.send_state.is_unsent:
        since = seen.created_at.timestamp() if seen.created_at else order.created_at
        mark_unconfirmed(order, fulfilment, reason, now, since=min(since, order.created_at))
    fulfilment.found_before_send.append(seen.id)
    fulfilment.sent_to_account = None  # only an operator sends it now
    fulfilment.price_in_doubt = True
    # Each counts as an attempt, so that none of them accounts for a later one of ours.
    fulfilment.send_state.attempts = len(fulfilment.found_before_send)
    fulfilment.candidates.append(as_candidate(order, fulfilment, seen, has_our_reference=True))
    raise_flag(order, fulfilment, ReviewReason.FOUND_BEFORE_SEND, now, reason.message)


def _report_unexpected(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder, now: float
) -> None:
    """Money has been spent that the record does not account for, and only a person can fix it."""
    if any(c.has_our_reference and c.provider_order_id == seen.id for c in fulfilment.candidates):
        return
    others = [c for c in fulfilment.candidates if c.provider_order_id != seen.id]
    fulfilment.candidates = [*others, as_candidate(order, fulfilment, seen, has_our_reference=True)]
    _flag_unexpected(order, fulfilment, f"provider order {seen.id} has our reference", now)


def _flag_unexpected(
    order: OrderRecord, fulfilment: FulfilmentRecord, message: str, now: float
) -> None:
    linked = fulfilment.provider_order_id is not None
    reason = ReviewReason.DUPLICATE if linked else ReviewReason.FOUND_AFTER_END
    raise_flag(order, fulfilment, reason, now, message)


def _apply_status(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder,
    now: float,
    *,
    first: bool,
) -> None:
    void_before = [item.void_quantity for item in fulfilment.items]
    statuses = [_update_item(item, seen, first=first) for item in fulfilment.items]
    _update_reason(order, fulfilment, seen, statuses)
    set_status(order, fulfilment, statuses, now)
    if not first:
        _flag_if_revived(order, fulfilment, void_before, now)
    has_moved = _update_provider_status(fulfilment, seen)
    _update_payment_and_bill(order, fulfilment, seen, is_news=first or has_moved)
    if seen.dispatch_due is not None:
        fulfilment.dispatch_due = seen.dispatch_due
    _flag_concerns(order, fulfilment, seen, now)


def _update_item(item: ItemRecord, seen: ProviderOrder, *, first: bool) -> Status:
    """Notes its void units, withdrawn codes and parcels. Returns the status that it is to take."""
    rows = _rows_of(item, seen)
    status = _status_shown(item, rows, seen) or (Status.ACCEPTED if first else item.status)
    if rows and all(row.status is not None for row in rows):
        void = sum(row.quantity or 1 for row in rows if _is_void(row))
        item.void_units = min(void, item.quantity)
    mark_codes(item, rows)
    if shown := parcels.distinct(row.tracking for row in rows if row.tracking):
        item.tracking, *item.more_parcels = shown
    return status


def _status_shown(item: ItemRecord, rows: list[ProviderLine], seen: ProviderOrder) -> Status | None:
    """None if the reply does not settle it."""
    words = [row.status for row in rows] or [seen.status]
    if None in words:
        return None
    status = roll_up(filter(None, words))
    # Only rows show which units are void, so a reply without them cannot bring any back.
    return None if not rows and item.void_units and not status.costs_nothing else status


def _update_reason(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder, statuses: list[Status]
) -> None:
    if seen.reason or roll_up(statuses) is not fulfilment.status:
        failed = Status.FAILED in statuses
        reason = seen.reason or (Reason("rejected_by_provider") if failed else None)
        fulfilment.reason = Reason(reason.code) if reason and order.erased else reason


def _flag_if_revived(
    order: OrderRecord, fulfilment: FulfilmentRecord, void_before: list[int], now: float
) -> None:
    voids = zip(fulfilment.items, void_before, strict=True)
    if any(item.void_quantity < before for item, before in voids):
        message = "the provider has gone back on ending it, so it is to be paid for after all"
        raise_flag(order, fulfilment, ReviewReason.REVIVED, now, message)


def _update_provider_status(fulfilment: FulfilmentRecord, seen: ProviderOrder) -> bool:
    """Returns whether it changed. If so, a concern that was dismissed may be raised again."""
    if seen.provider_status in (None, fulfilment.provider_status):
        return False
    fulfilment.provider_status = seen.provider_status
    fulfilment.dismissed = [each for each in fulfilment.dismissed if each not in _CONCERNS]
    return True


def _update_payment_and_bill(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder, *, is_news: bool
) -> None:
    fulfilment.payment_status = seen.payment_status or fulfilment.payment_status
    # A bill that an earlier release left unread waits for news, or an upgrade would announce each.
    if is_news or fulfilment.provider_cost or order.terms.rates is not None:
        fulfilment.provider_cost = seen.cost or fulfilment.provider_cost


def _flag_concerns(
    order: OrderRecord, fulfilment: FulfilmentRecord, seen: ProviderOrder, now: float
) -> None:
    """A partial reply can raise a concern, but cannot clear one."""
    for concern in _CONCERNS:
        if (reported := concern.value in seen.concerns) or not seen.partial:
            set_flag(order, fulfilment, concern, reported, now, seen.provider_status)


def _rows_of(item: ItemRecord, seen: ProviderOrder) -> list[ProviderLine]:
    return [row for row in seen.lines if row.sku == item.sourcing.sku]


def _keep_codes(item: ItemRecord, rows: list[ProviderLine]) -> None:
    """Codes are only ever added: an empty reply erases none, and a stale one may bring some."""
    # Counted, not merely compared: two cards of one item may well have the same PIN.
    unmatched = Counter((asset.type, asset.value) for asset in item.assets)
    for asset in (asset for row in rows for asset in row.assets):
        unmatched[asset.type, asset.value] -= 1
        if unmatched[asset.type, asset.value] < 0:
            item.assets.append(asset)
    settled = [row for row in rows if row.assets or row.codes_sent or _is_void(row)]
    units = sum(_units_settled(row, item) for row in settled)
    if item.codes is not CodesState.READY and len(settled) == len(rows) and units >= item.quantity:
        if item.assets:
            item.codes = CodesState.READY
        elif any(row.codes_sent for row in rows):
            item.codes = CodesState.SENT_BY_PROVIDER
    elif item.assets and item.codes is CodesState.NONE:
        item.codes = CodesState.PENDING


def _units_settled(row: ProviderLine, item: ItemRecord) -> int:
    """A row that does not state its quantity may be one unit or all, so its codes are counted."""
    if row.quantity:
        return row.quantity
    return max(Counter(asset.type for asset in row.assets).values(), default=item.quantity)


def _is_void(row: ProviderLine) -> bool:
    return row.status is not None and row.status.costs_nothing


def _keep_notes(
    order: OrderRecord, fulfilment: FulfilmentRecord, notes: list[Note], now: float
) -> None:
    for note in notes:
        key = hashlib.blake2b(note.key.encode(), digest_size=6).digest()
        if key not in fulfilment.notes_seen:
            fulfilment.notes_seen.append(key)
            at = note.at.timestamp() if note.at else now
            text = None if order.erased else note.text
            order.note(fulfilment, at, type=note.type, message=text, amount=note.amount)
