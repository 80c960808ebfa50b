"""Correcting the people on a held or queued order, of which no provider knows yet. No I/O."""

import copy

from gateway.catalogue import View
from gateway.connections import Connections
from gateway.ledger.records import RESTORED
from gateway.lib.errors import Conflict, Unprocessable
from gateway.orders import corrections
from gateway.orders.held.routing import route_again
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from schemas.reading import Invalid
from schemas.requests import OrderUpdate

_IF_ALREADY_SENT = (
    "if it was sent before the restore, the provider has the details that it had then"
)


def may_be_unsent(order: OrderRecord) -> bool:
    """Whether a correction is for our record alone, and will go out with the order.

    Queued orders count: a scheduled order that is replayed after its time is not held again, and
    its corrections are replayed after it.
    """
    if order.is_unreleased:
        return order.may_still_be_held
    live = [part for part in order.parts if not part.status.costs_nothing]
    return bool(live) and all(map(_may_be_queued, live))


def _may_be_queued(part: FulfilmentRecord) -> bool:
    is_in_doubt = part.reason == RESTORED and part.send_state.awaits_operator
    return part.send_state.never_sent or (is_in_doubt and not part.is_bought_elsewhere)


def correct_unsent(
    update: OrderUpdate,
    view: View,
    connections: Connections,
    by: str,
    order: OrderRecord,
    now: float,
) -> None:
    """Also takes a correction that is replayed after a restore, while the order is looked for."""
    if not may_be_unsent(order):
        raise Conflict("order_not_placed", "This order has just been sent. Read it, and try again.")
    corrections.refuse_if_under_approval(order)
    corrections.refuse_another_country(order, update)
    corrections.correct(order, update)
    for part in order.parts:
        if part.send_state.is_waiting:  # a sender may have prepared its call with the old details
            part.send_state.amend()
    in_doubt = any(part.send_state.outcome_unknown for part in order.parts)
    as_held = copy.deepcopy(order)
    for part in as_held.parts:
        if part.send_state.outcome_unknown or part.send_state.never_sent:
            part.send_state.hold_again()
    try:
        route_again(as_held, view, connections, now)
    except Invalid as invalid:
        # Faults in its items or its price are left for the daily check to report.
        if faults := [fault for fault in invalid.faults if not fault.field.startswith("items")]:
            raise Invalid(*faults) from None
    except Unprocessable:
        pass
    message = _IF_ALREADY_SENT if in_doubt else None
    order.note(None, now, type="operation", code="details_updated", message=message, by=by)
