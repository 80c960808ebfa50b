"""What the gateway's own decisions do to a fulfilment. Plain edits of a record: no I/O."""

from collections.abc import Callable, Sequence

from gateway.catalogue.pricing import price_basket
from gateway.ledger.records import RESTORED
from gateway.ledger.send_state import CancelWish
from gateway.lib.errors import Unprocessable
from gateway.orders.model.records import FulfilmentRecord, OrderRecord, Sourcing
from gateway.orders.rules.ceilings import check_ceilings
from schemas.lifecycle import CodesState, Status
from schemas.orders import Reason
from schemas.review import DOUBTS, ReviewReason

CANCELLED_BY_CALLER = "cancelled_by_caller"


def set_status(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    statuses: Status | list[Status],
    now: float,
    *,
    by: str | None = None,
) -> None:
    """Every change of status comes through here: one for all the items, or one for each."""
    before = fulfilment.status
    if isinstance(statuses, Status):
        statuses = [statuses] * len(fulfilment.items)
    for item, status in zip(fulfilment.items, statuses, strict=True):
        item.status = status
        if status.costs_nothing or status is Status.RETURNED:  # no more codes will come
            item.codes = CodesState.READY if item.assets else CodesState.NONE
        elif item.codes is CodesState.NONE:
            item.codes = item.sourcing.codes
    if (after := fulfilment.status) is not before:
        fulfilment.finished_at = None if after.under_way else now
        fulfilment.moved_at = now if after.under_way else None
        set_flag(order, fulfilment, ReviewReason.OVERDUE, False, now)
        reason = fulfilment.reason
        code, message = (reason.code, reason.message) if reason else (None, None)
        order.note(fulfilment, now, type="status", status=after, code=code, message=message, by=by)


def raise_flag(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    reason: ReviewReason,
    now: float,
    message: str | None = None,
) -> None:
    if fulfilment.flag(reason):
        order.note(fulfilment, now, type="review", code=reason.value, message=message)


def set_flag(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    reason: ReviewReason,
    applies: bool,
    now: float,
    message: str | None = None,
) -> None:
    """For a flag that lasts as long as its cause. Dismissed, it stays down until that recurs."""
    if not applies:
        fulfilment.unflag(reason)
        fulfilment.dismissed = [each for each in fulfilment.dismissed if each != reason]
    elif reason not in fulfilment.dismissed:
        raise_flag(order, fulfilment, reason, now, message)


def mark_unconfirmed(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    reason: Reason,
    now: float,
    *,
    since: float | None = None,
) -> None:
    fulfilment.send_state.mark_unconfirmed(since or now)
    fulfilment.reason, fulfilment.lookup_at = reason, now
    fulfilment.unconfirmed_at, fulfilment.missed_at = now, None
    _forget_fallbacks(fulfilment)
    set_status(order, fulfilment, Status.UNCONFIRMED, now)


def presume_sent(
    order: OrderRecord, fulfilment: FulfilmentRecord, since: float, now: float
) -> None:
    # Even a fulfilment that was unconfirmed in the backup may have been resent since.
    fulfilment.sent_to_account = None
    fulfilment.price_in_doubt |= fulfilment.send_state.outcome_unknown
    if fulfilment.send_state.is_waiting:
        mark_unconfirmed_by_restore(order, fulfilment, since, now)


def mark_unconfirmed_by_restore(
    order: OrderRecord, fulfilment: FulfilmentRecord, since: float, now: float
) -> None:
    routes = fulfilment.items[0].fallbacks
    mark_unconfirmed(order, fulfilment, RESTORED, now, since=since)
    fulfilment.price_in_doubt = True
    # The other routes are kept for `reroute`. Nothing fails over while it is unconfirmed.
    fulfilment.items[0].fallbacks = routes


def reroute(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    found_at: Sequence[str],
    now: float,
    *,
    current_name: Callable[[str], str],
) -> None:
    """After a restore: follows a reward to the route on which it was found to have been bought."""
    item = fulfilment.items[0]
    # What had our reference before we sent it may be a stranger's, which is for an operator to say.
    if fulfilment.send_state.outcome_unknown and not fulfilment.found_before_send:
        fulfilment.found_at = list(found_at)
    if fulfilment.provider in found_at:
        return
    sourcing = next((each for each in item.fallbacks if each.provider in found_at), None)
    if sourcing and fulfilment.send_state.outcome_unknown:
        item.sourcing, item.codes, fulfilment.provider = sourcing, sourcing.codes, sourcing.provider
        fulfilment.lookup_at, fulfilment.sent_to_account = now, None
        fulfilment.earlier_prices = []
        order.reprice()
        _note_route(order, fulfilment, sourcing.provider, Reason("failed_over"), now)
        return
    report_bought_elsewhere(order, fulfilment, current_name(found_at[0]), now)


def report_bought_elsewhere(
    order: OrderRecord, fulfilment: FulfilmentRecord, connection: str, now: float
) -> None:
    """Flags a fulfilment as bought through another `connection`, given by its current name."""
    reason = Reason("sent_elsewhere", f"{connection} has an order with this fulfilment's id")
    if fulfilment.send_state.outcome_unknown:
        fulfilment.reason, flag = reason, ReviewReason.NOT_FOUND
        fulfilment.sent_to_account = None
    elif fulfilment.provider_order_id is None:
        flag = ReviewReason.FOUND_AFTER_END
    else:
        flag = ReviewReason.DUPLICATE
    if flag not in fulfilment.dismissed:
        raise_flag(order, fulfilment, flag, now, reason.message)


def give_up(order: OrderRecord, fulfilment: FulfilmentRecord, reason: Reason, now: float) -> None:
    """Fails a fulfilment after a refusal or the queue's deadline. A resend stays unconfirmed."""
    fulfilment.send_state.give_up()
    fulfilment.reason = reason
    if fulfilment.send_state.outcome_unknown:
        raise_flag(order, fulfilment, ReviewReason.RESEND_UNSUCCESSFUL, now, reason.message)
    else:
        end(order, fulfilment, Status.FAILED, reason, now)


def end(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    status: Status,
    reason: Reason,
    now: float,
    *,
    by: str | None = None,
) -> None:
    """Ends a fulfilment that has no provider order. Any look-ups for one go on.

    One that would fail is cancelled instead, if its caller has asked for that.
    """
    wish = fulfilment.send_state.cancel
    if wish and status is Status.FAILED and not fulfilment.is_bought_elsewhere:
        end_as_cancelled(order, fulfilment, wish, now)
        return
    fulfilment.send_state.settle()
    fulfilment.reason = reason
    fulfilment.unflag(*DOUBTS)
    _forget_fallbacks(fulfilment)
    set_status(order, fulfilment, status, now, by=by)


def end_as_cancelled(
    order: OrderRecord, fulfilment: FulfilmentRecord, wish: CancelWish, now: float
) -> None:
    reason = Reason(CANCELLED_BY_CALLER, wish.reason)
    end(order, fulfilment, Status.CANCELLED, reason, now, by=wish.by)


def fail_over(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    reason: Reason,
    now: float,
    *,
    may_use: Callable[[Sourcing], bool],
    may_return: bool,
) -> bool:
    """Moves a reward to its next route that fits the order's ceilings. False if it has none.

    Only for a try that is known to have had no effect, and never once any attempt is unconfirmed.
    """
    item = fulfilment.items[0]
    state = fulfilment.send_state
    if state.outcome_unknown or state.cancel or not item.fallbacks:
        return False
    _note_route(order, fulfilment, fulfilment.provider, reason, now)
    others = [other.priced() for other in order.items if other is not item]
    for sourcing in filter(may_use, item.fallbacks):
        try:
            total = price_basket([*others, item.priced(sourcing)], order.terms).total
            check_ceilings(total, order.terms)
        except Unprocessable as refusal:
            _note_route(
                order, fulfilment, sourcing.provider, Reason(refusal.code, refusal.detail), now
            )
            continue
        item.fallbacks.remove(sourcing)
        if may_return:
            item.fallbacks.append(item.sourcing)
        item.sourcing, item.codes, fulfilment.provider = sourcing, sourcing.codes, sourcing.provider
        order.reprice()
        _note_route(order, fulfilment, sourcing.provider, Reason("failed_over"), now)
        return True
    return False


def drop_route(
    order: OrderRecord, fulfilment: FulfilmentRecord, sourcing: Sourcing, reason: Reason, now: float
) -> None:
    if sourcing in (fallbacks := fulfilment.items[0].fallbacks):
        fallbacks.remove(sourcing)
        _note_route(order, fulfilment, sourcing.provider, reason, now)


def has_tried(order: OrderRecord, fulfilment: FulfilmentRecord, provider: str) -> bool:
    told = ("route", fulfilment.id, provider)
    return any((entry.type, entry.fulfilment_id, entry.provider) == told for entry in order.history)


def _note_route(
    order: OrderRecord, fulfilment: FulfilmentRecord, provider: str, reason: Reason, now: float
) -> None:
    """Notes each route and reason only once: while all are down, an order tries them often."""
    told = (fulfilment.id, provider, reason.code)
    if all((entry.fulfilment_id, entry.provider, entry.code) != told for entry in order.history):
        code, message = reason.code, reason.message
        order.note(fulfilment, now, type="route", provider=provider, code=code, message=message)


def _forget_fallbacks(fulfilment: FulfilmentRecord) -> None:
    fulfilment.items[0].fallbacks = []
