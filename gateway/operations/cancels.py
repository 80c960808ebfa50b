"""Recording a cancel on its order, as a wish on each fulfilment that it names.

The operation is stored first, with its steps queued. Then the order takes the wishes, and only then
may a step end or the caller be answered. So a process that dies in between leaves a queued cancel,
which its sender or a replay records, and no wish is ever without an operation to withdraw.
"""

from collections.abc import Iterable
from functools import partial

from gateway.ledger.records import BacklogState, open_at
from gateway.ledger.send_state import CancelWish, SendState
from gateway.ledger.values import Versioned
from gateway.lib.ids import key_in, part_id
from gateway.operations.records import STEP_PREFIX, WITHDRAWN, OperationRecord, Step
from gateway.operations.repository import OperationRepository
from gateway.orders import cancelling
from gateway.orders.model.records import ORDER_PREFIX, FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.transitions import CANCELLED_BY_CALLER
from schemas.orders import Reason

UNCONFIRMED = Reason(
    "order_unconfirmed",
    "it may have been placed, and will not be sent again; if it is found, cancel it again",
)
SPLIT_OFF = Reason(
    "split_off", "it was split off and sent just as the cancel was made; cancel it again"
)
_LIFTED = {
    "withdrawn": WITHDRAWN,
    "overridden": Reason("overridden", "an operator decided to send the order all the same"),
}


class Cancels:
    """Puts cancels on their orders, and ends the steps that then need no call to a provider."""

    def __init__(self, operations: OperationRepository, orders: OrderRepository) -> None:
        self._operations = operations
        self._orders = orders

    async def record(self, versioned: Versioned[OperationRecord]) -> Versioned[OperationRecord]:
        """May be repeated at any time: a wish that has been lifted is not made again."""
        operation = versioned.record
        key = str(key_in(str(operation.order_id), ORDER_PREFIX))
        # Not `get`: a repeat commits nothing, and its answer must outlast a failover all the same.
        stored = await self._orders.look_up(operation.programme, key)
        if not isinstance(stored, Versioned):  # retention has removed the order
            return versioned
        order = (await self._orders.change(stored, partial(_add_wishes, operation))).record
        return await self._operations.change(versioned, partial(settle_steps, order))

    async def record_missing(self, programmes: Iterable[str], connections: Iterable[str]) -> None:
        """Records the cancels that an earlier release, or a backup, has only as operations."""
        operations, names = self._operations, list(connections)
        for programme in programmes:
            found: list[Versioned[OperationRecord]] = []
            for name in names:
                unconfirmed = open_at(name, BacklogState.UNCONFIRMED)
                for prefix in (open_at(name, BacklogState.QUEUED), unconfirmed):
                    found += [each async for each, _ in operations.walk_parts(programme, prefix)]
                async for order, _ in self._orders.walk_parts(programme, unconfirmed):
                    found += await operations.of_order(programme, order.record.id)
            for versioned in found:
                if versioned.record.cancel:
                    await self.record(versioned)


def wish_for(operation: OperationRecord) -> CancelWish:
    reason = operation.cancel.reason if operation.cancel else None
    return CancelWish(operation=operation.id, by=operation.client, reason=reason)


def has_cancelled(operation: OperationRecord, fulfilment: FulfilmentRecord) -> bool:
    """Whether the fulfilment ended with no provider order, while this cancel stood."""
    reason, state = fulfilment.reason, fulfilment.send_state
    if fulfilment.provider_order_id is not None or not reason or reason.code != CANCELLED_BY_CALLER:
        return False
    if wish := state.wish_of(operation.id):
        return not wish.lifted
    # An earlier release recorded no wish, and may have died before it ended the step.
    steps = (step for step in operation.parts if step.fulfilment_id == fulfilment.id)
    return not state.cancels and any(step.send_state.never_sent for step in steps)


def settle_steps(order: OrderRecord, operation: OperationRecord, now: float) -> None:
    """Ends each queued step whose outcome the order already shows."""
    for step in operation.parts:
        fulfilment = order.part(str(step.fulfilment_id))
        if fulfilment is None or not step.send_state.never_sent:
            continue
        step.provider = fulfilment.provider  # a reward may have moved to another route
        wish = fulfilment.send_state.wish_of(operation.id)
        if has_cancelled(operation, fulfilment):
            step.succeed(now)
        elif wish and wish.lifted:
            step.refuse(_LIFTED[wish.lifted], now)
        elif wish and fulfilment.send_state.outcome_unknown:
            step.refuse(UNCONFIRMED, now)
    _add_split_steps(operation, order, now)


def _add_wishes(operation: OperationRecord, order: OrderRecord, _: float) -> None:
    for fulfilment in _covered(operation, order):
        cancelling.add_wish(fulfilment, wish_for(operation))
    is_whole = operation.cancel and not operation.cancel.fulfilments
    if order.recovery and is_whole and not any(step.was_withdrawn for step in operation.parts):
        cancelling.add_wish_for_unknown_parts(order, order.recovery, wish_for(operation))


def _covered(operation: OperationRecord, order: OrderRecord) -> list[FulfilmentRecord]:
    """What it names and was not withdrawn from, and any split from that since it read the order."""
    named = {step.fulfilment_id for step in operation.parts if not step.was_withdrawn}
    seen = operation.fulfilments_seen or len(order.parts)
    covered: dict[str | None, FulfilmentRecord] = {}
    for at, fulfilment in enumerate(order.parts):
        wish = fulfilment.send_state.wish_of(operation.id)
        is_named = fulfilment.id in named or (at >= seen and fulfilment.split_from in covered)
        if is_named and not (wish and wish.lifted):
            covered[fulfilment.id] = fulfilment
    return list(covered.values())


def _add_split_steps(operation: OperationRecord, order: OrderRecord, now: float) -> None:
    """Gives a cancel a step for each fulfilment that was split from one of its targets.

    Otherwise the cancel could read as wholly done while some of its items are bought.
    """
    known = {step.fulfilment_id for step in operation.parts}
    for fulfilment in _covered(operation, order):
        was_cancelled = has_cancelled(operation, fulfilment)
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
            step.refuse(SPLIT_OFF, now)
