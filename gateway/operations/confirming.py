"""Reading an order or a code, to learn what has become of an operation's step."""

import contextlib
from dataclasses import dataclass, field

from gateway.connections import Connection, in_background
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Versioned
from gateway.lib.errors import NotFound
from gateway.operations.cancels import has_cancelled
from gateway.operations.records import OperationRecord, Step
from gateway.operations.repository import OperationRepository
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking.poll_schedule import is_overdue, next_lookup
from gateway.orders.tracking.poller import Tracker
from providers.errors import ProviderError
from providers.port import ConnectionSettings
from schemas.codes import BalanceEvent
from schemas.lifecycle import Status
from schemas.review import ReviewReason

MOST_EVIDENCE = 20


@dataclass(frozen=True, slots=True)
class _Reading:
    # Whether the order was read just now, and whether it shows the step's effect.
    is_fresh: bool = False
    happened: bool = False
    # A code's latest events, and those among them that could be this step's and no other's.
    events: list[BalanceEvent] = field(default_factory=list)
    alike: list[BalanceEvent] = field(default_factory=list)


class Confirmer:
    """Learns whether an operation's step took effect, by reading its order or its code."""

    def __init__(
        self, repository: OperationRepository, orders: OrderRepository, tracker: Tracker
    ) -> None:
        self._repository = repository
        self._orders = orders
        self._tracker = tracker

    async def look_up(self, programme: str, connection: Connection, step_ids: list[str]) -> None:
        for versioned, step in await self._repository.load_parts(programme, step_ids):
            with in_background():
                await self.confirm(versioned, step, connection)

    async def confirm(
        self, versioned: Versioned[OperationRecord], step: Step, connection: Connection
    ) -> Versioned[OperationRecord]:
        operation = versioned.record
        if operation.is_suppliers:
            return await self._repository.change(versioned, _leave_to_a_person)
        if operation.code is None:
            reading = await self._read_order(operation, step, connection)
        else:
            reading = await self._read_code(operation, operation.code, connection)

        def apply(record: OperationRecord, now: float) -> None:
            part = record.get_part(step.id)
            if part.send_state.sequence == step.send_state.sequence:
                _apply_reading(record, part, reading, connection.settings, now)
            elif part.lookup_at is not None:  # the step moved on meanwhile, so the reading is stale
                part.lookup_at = now

        return await self._repository.change(versioned, apply)

    async def _read_order(
        self, operation: OperationRecord, step: Step, connection: Connection
    ) -> _Reading:
        began, fulfilment_id = self._repository.store.now(), str(step.fulfilment_id)
        try:
            order = await self._orders.get(operation.programme, str(operation.order_id))
        except NotFound:
            return _Reading(is_fresh=True)
        fulfilment = order.record.get_part(fulfilment_id)
        if fulfilment.provider_order_id is None:
            # A cancel that a restore left unconfirmed has happened once its wish ends the order.
            is_open = step.send_state.outcome_unknown
            return _Reading(True, is_open and has_cancelled(operation, fulfilment))
        order = await self._tracker.refresh(order, fulfilment, connection)
        fulfilment = order.record.get_part(fulfilment_id)
        if (fulfilment.observed_at or 0) < began:
            return _Reading()
        if operation.payment:
            return _Reading(True, fulfilment.payment_status == operation.payment.status)
        # A supplier can cancel too, so `cancelled` confirms only a call that was acknowledged.
        cancelled = step.acknowledged and fulfilment.status is Status.CANCELLED
        return _Reading(True, cancelled or fulfilment.status is Status.REFUNDED)

    async def _read_code(
        self, operation: OperationRecord, code: str, connection: Connection
    ) -> _Reading:
        with contextlib.suppress(ProviderError):
            if details := await connection.adapter.look_up_code(code):
                events = details.history[-MOST_EVIDENCE:]
                return _Reading(
                    events=events, alike=await self._repository.unclaimed(operation, events)
                )
        return _Reading()


def _leave_to_a_person(record: OperationRecord, _: float) -> None:
    (step,) = record.parts
    if step.send_state.phase is Phase.UNCONFIRMED:
        step.flag(ReviewReason.NOT_FOUND)
    step.lookup_at = None


def _apply_reading(
    record: OperationRecord, step: Step, reading: _Reading, settings: ConnectionSettings, now: float
) -> None:
    if reading.happened and step.send_state.awaits_operator:
        step.succeed(now)
    if step.send_state.phase is Phase.UNCONFIRMED:
        step.evidence = reading.events or step.evidence
        if record.code is not None or is_overdue(step.send_state, settings, now):
            step.flag(ReviewReason.NOT_FOUND)
    elif step.send_state.phase is Phase.SETTLED and not _is_still_sought(record, step, reading):
        step.lookup_at = None
        return
    step.lookup_at = next_lookup(step.send_state, settings, now)


def _is_still_sought(record: OperationRecord, step: Step, reading: _Reading) -> bool:
    """Whether a settled step needs another look-up.

    Flags the step if one of its attempts has taken effect since an operator decided it.
    """
    if not step.unaccounted_attempts:
        # The order is read once more, so that it shows what has become of it.
        return record.code is None and step.succeeded and not reading.is_fresh
    since_decided = [event for event in reading.alike if event not in step.evidence]
    if since_decided or (reading.happened and not step.succeeded):
        step.evidence = reading.events
        step.flag(ReviewReason.DUPLICATE if step.succeeded else ReviewReason.FOUND_AFTER_END)
        return False
    # An order shows that it was refunded or paid, and not how often.
    return not reading.happened
