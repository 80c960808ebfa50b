"""Withdrawing an operation before it is sent.

A withdrawal and a sender's claim each commit only over the record that they read, so exactly one of
them wins. A cancel of a queued order makes no claim: it ends the order here. That race is decided
in the same way, on the order's record.
"""

from gateway.ledger.records import as_datetime
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Versioned
from gateway.lib.errors import Conflict
from gateway.operations.records import WITHDRAWN, OperationRecord, Step
from gateway.operations.repository import OperationRepository
from gateway.operations.unsent import add_split_steps, covered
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
    order = await _stop_cancelling(orders, operation) if operation.cancel else None
    fulfilments = order.parts if order else []
    cancelled = {part.id for part in fulfilments if part.withdrawn_by == operation.id}

    def edit(record: OperationRecord, now: float) -> None:
        for step in record.parts:
            if step.send_state.never_sent and step.fulfilment_id in cancelled:
                step.succeed(now)
            elif step.send_state.never_sent:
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
            add_split_steps(record, order, now)

    operation = (await operations.change(versioned, edit)).record
    steps = operation.parts
    if any(step.was_withdrawn for step in steps) or all(map(_ended_without_effect, steps)):
        return operation
    raise Conflict(
        "operation_sent",
        f"Operation {operation.id} has been sent, or may have been, so it cannot be withdrawn. "
        "Read it to learn the outcome.",
    )


async def _stop_cancelling(orders: OrderRepository, operation: OperationRecord) -> OrderRecord:
    """Marks the order so that the cancel can end no more of its unsent fulfilments."""

    def edit(order: OrderRecord, _: float) -> None:
        for fulfilment in covered(operation, order, [it.fulfilment_id for it in operation.parts]):
            state = fulfilment.send_state
            if (state.is_waiting or state.on_hold) and operation.id not in fulfilment.kept_from:
                fulfilment.kept_from.append(operation.id)

    stored = await orders.get(operation.programme, str(operation.order_id))
    return (await orders.change(stored, edit)).record


def _ended_without_effect(step: Step) -> bool:
    state = step.send_state
    return state.phase is Phase.SETTLED and not (step.succeeded or state.attempts)
