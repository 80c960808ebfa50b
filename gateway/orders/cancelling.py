"""What a cancel means for a fulfilment that no provider is known to have. Plain edits: no I/O.

A cancel is recorded on the fulfilment as a wish. The claim refuses while a wish stands, and every
commit of an order runs `apply_wishes`, so whatever queues or holds a fulfilment need not ask.
"""

from msgspec.structs import replace

from gateway.ledger.send_state import CancelWish, Phase
from gateway.orders import transitions
from gateway.orders.model.records import FulfilmentRecord, OrderRecord, Recovery
from schemas.review import ReviewReason


def apply_wishes(order: OrderRecord, now: float) -> None:
    """Cancels what is known to be unsent or absent, and takes back any other waiting resend."""
    for fulfilment in order.parts:
        state = fulfilment.send_state
        if not state.cancel or state.phase not in (Phase.HELD, Phase.QUEUED):
            continue
        # `absent_after` queues a resend only once it has proved the earlier attempts absent.
        if state.is_unsent or state.is_automatic:
            transitions.end_as_cancelled(order, fulfilment, state.cancel, now)
        else:
            state.give_up()
            message = "the resend was withdrawn: a cancel was asked for"
            transitions.raise_flag(order, fulfilment, ReviewReason.NOT_FOUND, now, message)


def add_wish(fulfilment: FulfilmentRecord, wish: CancelWish) -> None:
    """Does nothing if that cancel is already recorded, or if no purchase can begin any more."""
    state = fulfilment.send_state
    if state.phase is not Phase.SETTLED and state.wish_of(wish.operation) is None:
        state.cancels.append(wish)


def add_wish_for_unknown_parts(order: OrderRecord, recovery: Recovery, wish: CancelWish) -> None:
    """Covers the fulfilments that a replay adds to a recovered order, or has just added."""
    if order.lacks_request and all(each.operation != wish.operation for each in recovery.cancels):
        recovery.cancels.append(wish)
    for fulfilment in order.parts:
        add_wish(fulfilment, replace(wish))


def override(order: OrderRecord, fulfilment: FulfilmentRecord, now: float, *, by: str) -> None:
    """Lifts every standing wish, on an operator's forced decision."""
    for wish in fulfilment.send_state.cancels:
        if not wish.lifted:
            wish.lifted = "overridden"
            entry = {"code": "cancel_overridden", "message": wish.operation, "by": by}
            order.note(fulfilment, now, type="review", **entry)
