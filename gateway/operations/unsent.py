"""What a cancel does to fulfilments that no provider has. Plain edits of a record: no I/O.

A cancel, a release and a sender's claim each commit only over the order that they read, so exactly
one of them wins.
"""

from collections.abc import Collection

from gateway.ledger.send_state import SendState
from gateway.lib.ids import part_id
from gateway.operations.records import STEP_PREFIX, WITHDRAWN, OperationRecord, Step
from gateway.orders import transitions
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from schemas.lifecycle import Status
from schemas.orders import Reason

SPLIT_OFF = Reason(
    "split_off", "it was split off and sent just as the cancel was made; cancel it again"
)


def covered(
    operation: OperationRecord, order: OrderRecord, ids: Collection[str | None]
) -> list[FulfilmentRecord]:
    """The fulfilments in `ids`, and any split from them after the cancel had read the order."""
    wanted = set(ids)
    for fulfilment in order.parts[operation.fulfilments_seen or len(order.parts) :]:
        if fulfilment.split_from in wanted:
            wanted.add(fulfilment.id)
    return [fulfilment for fulfilment in order.parts if fulfilment.id in wanted]


def cancel_unsent(
    operation: OperationRecord, ids: Collection[str | None], order: OrderRecord, now: float
) -> None:
    why = operation.cancel.reason if operation.cancel else None
    reason = Reason(transitions.CANCELLED_BY_CALLER, why)
    for fulfilment in covered(operation, order, ids):
        if fulfilment.send_state.is_unsent and operation.id not in fulfilment.kept_from:
            fulfilment.withdrawn_by = operation.id
            transitions.end(order, fulfilment, Status.CANCELLED, reason, now, by=operation.client)


def cancel_held(operation: OperationRecord, order: OrderRecord, now: float) -> None:
    """Cancels a held order's fulfilments in one commit, so that no release can come between."""
    waiting = [step.fulfilment_id for step in operation.parts if step.send_state.never_sent]
    cancel_unsent(operation, waiting, order, now)
    # An unconfirmed fulfilment cannot be cancelled yet. Noting the request keeps it from going back
    # on hold if it proves never to have been sent.
    for step in operation.parts:
        fulfilment = order.get_part(str(step.fulfilment_id))
        if order.is_unreleased and fulfilment.send_state.outcome_unknown:
            fulfilment.cancel_asked_by = operation.client


def add_split_steps(operation: OperationRecord, order: OrderRecord, now: float) -> None:
    """Gives a cancel a step for each fulfilment that was split from one of its targets.

    Otherwise the cancel could read as wholly done while some of its items are bought.
    """
    known = {step.fulfilment_id for step in operation.parts}
    for fulfilment in covered(operation, order, known):
        was_cancelled = fulfilment.withdrawn_by == operation.id
        if fulfilment.id in known or (fulfilment.status.costs_nothing and not was_cancelled):
            continue
        step = Step(
            id=part_id(STEP_PREFIX, operation.key, len(operation.parts)),
            provider=fulfilment.provider,
            send_state=SendState(),
            lock=fulfilment.id,
            fulfilment_id=fulfilment.id,
        )
        operation.parts.append(step)
        if was_cancelled:
            step.succeed(now)
        else:
            step.refuse(WITHDRAWN if operation.id in fulfilment.kept_from else SPLIT_OFF, now)
