"""Correcting the people on a held order, of which no provider knows yet. No I/O."""

import copy

from gateway.catalogue import View
from gateway.connections import Connections
from gateway.lib.errors import Conflict, Unprocessable
from gateway.orders import corrections
from gateway.orders.held.routing import route_again
from gateway.orders.model.records import OrderRecord
from schemas.lifecycle import Status
from schemas.reading import Invalid
from schemas.requests import OrderUpdate


def correct_held(
    update: OrderUpdate,
    view: View,
    connections: Connections,
    by: str,
    order: OrderRecord,
    now: float,
) -> None:
    live = (part for part in order.parts if not part.status.costs_nothing)
    if order.status is not Status.HELD or not all(part.send_state.on_hold for part in live):
        raise Conflict("order_not_placed", "This order is no longer held. Read it, and try again.")
    corrections.refuse_if_under_approval(order)
    corrections.refuse_another_country(order, update)
    corrections.correct(order, update)
    try:
        route_again(copy.deepcopy(order), view, connections, now)
    except Invalid as invalid:
        # Faults in its items or its price are left for the daily check to report.
        if faults := [fault for fault in invalid.faults if not fault.field.startswith("items")]:
            raise Invalid(*faults) from None
    except Unprocessable:
        pass
    order.note(None, now, type="operation", code="details_updated", by=by)
