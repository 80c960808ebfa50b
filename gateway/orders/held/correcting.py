"""Correcting the people on a held order, of which no provider knows yet. No I/O."""

import copy

from gateway.catalogue import View
from gateway.connections import Connections
from gateway.lib.errors import Conflict, Unprocessable
from gateway.orders import corrections
from gateway.orders.held.routing import route_again
from gateway.orders.model.records import OrderRecord
from schemas.reading import Invalid
from schemas.requests import OrderUpdate

_IF_ALREADY_SENT = (
    "if it was sent before the restore, the provider has the details that it had then"
)


def correct_held(
    update: OrderUpdate,
    view: View,
    connections: Connections,
    by: str,
    order: OrderRecord,
    now: float,
) -> None:
    """Also takes a correction that is replayed after a restore, while the order is looked for."""
    if not order.may_still_be_held:
        raise Conflict("order_not_placed", "This order is no longer held. Read it, and try again.")
    corrections.refuse_if_under_approval(order)
    corrections.refuse_another_country(order, update)
    corrections.correct(order, update)
    as_held = copy.deepcopy(order)
    in_doubt = [part for part in as_held.parts if part.send_state.outcome_unknown]
    for part in in_doubt:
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
