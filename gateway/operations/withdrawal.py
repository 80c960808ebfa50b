"""Withdrawing an operation before it is sent.

A withdrawal and a sender's claim each commit only over the record that they read, so exactly one of
them wins. A cancel also has a wish on its order, which is lifted first. Its race with whatever
would cancel the order is decided in the same way, on the order's record.
"""

from gateway.ledger.records import as_datetime
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Versioned
from gateway.lib.errors import Conflict
from gateway.operations.cancels import has_cancelled, settle_steps, wish_for
from gateway.operations.records import WITHDRAWN, OperationRecord, Step
from gateway.operations.repository import OperationRepository
from gateway.orders.cancelling import add_wish
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from schemas.orders import HistoryEntry


async def withdraw(
    operations: OperationRepository,
    orders: OrderRepository,
    versioned: Versioned[OperationRecord],
    *,
    by: str,
) -> OperationRecord:
    """Ends each step that was never sent. Raises Conflict if it is too late for all of them."""
    operation = versioned.record
    order = await _lift_wishes(orders, operation, by) if operation.cancel else None
    cancelled = {p.id for p in order.parts if has_cancelled(operation, p)} if order else set()

    def edit(record: OperationRecord, now: float) -> None:
        for step in record.parts:
            if step.send_state.never_sent and step.fulfilment_id not in cancelled:
                step.refuse(WITHDRAWN, now)
                entry = HistoryEntry(
                    at=as_datetime(now),
                    type="operation",
                    fulfilment_id=step.fulfilment_id,
                    provider=step.provider,
                    code=WITHDRAWN.code,
                    by=by,
                )
                record.history.append(entry)
        if order and cancelled:
            settle_steps(order, record, now)

    operation = (await operations.change(versioned, edit)).record
    steps = operation.parts
    had_no_effect = not cancelled and all(map(_ended_without_effect, steps))
    # A sender may have claimed the refund after its wish was lifted, so the step must agree.
    unsent = {step.fulfilment_id for step in steps if _ended_without_effect(step)}
    parts = order.parts if order else []
    wishes = (part.send_state.wish_of(operation.id) for part in parts if part.id in unsent)
    was_lifted = any(wish and wish.lifted == "withdrawn" for wish in wishes)
    if had_no_effect or was_lifted or any(step.was_withdrawn for step in steps):
        return operation
    raise Conflict(
        "operation_sent",
        f"Operation {operation.id} has been sent, or may have been, so it cannot be withdrawn. "
        "Read it to learn the outcome.",
    )


async def _lift_wishes(orders: OrderRepository, operation: OperationRecord, by: str) -> OrderRecord:
    """Lifts the wish of each step that is queued or was refused, unless it is too late."""
    steps = (s for s in operation.parts if s.send_state.never_sent or _ended_without_effect(s))
    named = {step.fulfilment_id for step in steps}

    def edit(order: OrderRecord, now: float) -> None:
        for fulfilment in order.parts:
            if fulfilment.id not in named or has_cancelled(operation, fulfilment):
                continue
            # A wish that the cancel has yet to record is added, so that it is never made later.
            add_wish(fulfilment, wish_for(operation))
            if (wish := fulfilment.send_state.wish_of(operation.id)) and not wish.lifted:
                wish.lifted = "withdrawn"
                entry = {"code": "cancel_withdrawn", "message": operation.id, "by": by}
                order.note(fulfilment, now, type="operation", **entry)

    stored = await orders.get(operation.programme, str(operation.order_id))
    return (await orders.change(stored, edit)).record


def _ended_without_effect(step: Step) -> bool:
    state = step.send_state
    return state.phase is Phase.SETTLED and not (step.succeeded or state.attempts)
