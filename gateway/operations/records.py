"""An operation as it is stored. Field names here are stored data: add to them, never rename one."""

from datetime import date

import msgspec

from gateway.ledger.records import Part, Record, as_datetime
from gateway.ledger.registry import SUPPLIERS
from gateway.ledger.send_state import Phase
from providers.port import ConnectionSettings
from schemas.codes import BalanceEvent
from schemas.events import OperationEvent, OperationResultEvent
from schemas.money import Money
from schemas.operations import (
    CancelRequest,
    Operation,
    OperationKind,
    OperationResult,
    OperationStatus,
    PaymentRequest,
)
from schemas.orders import HistoryEntry, Reason
from schemas.review import DOUBTS, ReviewReason
from schemas.supplier import ItemUpdate, SupplierOrder, SupplierOrderRequest

OPERATION_PREFIX = "op_"
STEP_PREFIX = "stp"

WITHDRAWN = Reason("withdrawn", "it was withdrawn before it was sent")


def longest_wait(kind: OperationKind, settings: ConnectionSettings) -> float:
    """How long an operation may stay queued. A redeem gets less: someone is waiting at a till."""
    if kind is OperationKind.REDEEM:
        return min(settings.redeem_deadline, settings.queue_deadline)
    return settings.queue_deadline


class Step(Part, kw_only=True):
    """The operation's call for one fulfilment, for its code, or for a supplier."""

    # Locked until the step is settled, so that a fulfilment, a code or a supplier's item has only
    # one unresolved operation at a time.
    lock: str
    fulfilment_id: str | None = None
    succeeded: bool = False
    # The provider said that it took the call, so it must never be sent again.
    acknowledged: bool = False
    balance_event: BalanceEvent | None = None
    # The code's latest balance events, for an operator.
    evidence: list[BalanceEvent] = []
    # What a supplier's sale made.
    supplier_order: SupplierOrder | None = None

    @property
    def status(self) -> OperationStatus:
        if self.send_state.phase is Phase.SETTLED:
            return OperationStatus.SUCCEEDED if self.succeeded else OperationStatus.REFUSED
        return (
            OperationStatus.UNCONFIRMED
            if self.send_state.outcome_unknown
            else OperationStatus.QUEUED
        )

    @property
    def unaccounted_attempts(self) -> bool:
        """Whether an attempt may have taken effect, besides the one that is known to have."""
        return self.send_state.attempts > self.succeeded

    @property
    def was_withdrawn(self) -> bool:
        return self.reason is not None and self.reason.code == WITHDRAWN.code

    def succeed(self, now: float) -> None:
        self.succeeded = True
        self._settle(None, now)

    def refuse(self, reason: Reason, now: float) -> None:
        self._settle(reason, now)

    def mark_unconfirmed(self, reason: Reason, now: float, *, since: float | None = None) -> None:
        self.send_state.mark_unconfirmed(since or now)
        self.reason, self.lookup_at = reason, now

    def give_up(self, reason: Reason, now: float) -> None:
        """Stops trying after a refusal or the queue's deadline. A resend stays unconfirmed."""
        self.send_state.give_up()
        if self.send_state.outcome_unknown:
            self.reason = reason
            self.flag(ReviewReason.RESEND_UNSUCCESSFUL)
        else:
            self.refuse(reason, now)

    def _settle(self, reason: Reason | None, now: float) -> None:
        self.send_state.settle()
        self.reason = reason
        self.unflag(*DOUBTS)
        self.lookup_at = now if self.fulfilment_id or self.unaccounted_attempts else None


class ItemAdjustment(msgspec.Struct, frozen=True):
    """A supplier's change to one item of an order, named by the provider's ids."""

    order_id: str
    item_id: str
    update: ItemUpdate


class OperationRecord(Record[Step], kw_only=True):
    """A stored cancel, payment change, redeem, top-up, or supplier's sale or adjustment."""

    kind: OperationKind
    order_id: str | None = None
    cancel: CancelRequest | None = None
    # For a cancel of an order not yet released: how many fulfilments the order then had.
    fulfilments_seen: int | None = None
    payment: PaymentRequest | None = None
    code: str | None = None
    # None for a redeem of the whole balance.
    amount: Money | None = None
    # Of a top-up: its amount in the programme's currency, where there was a rate to say.
    charged: Money | None = None
    # Of a top-up made under `limits.include_top_ups`: the day whose limits it counts against.
    local_day: date | None = None
    sale: SupplierOrderRequest | None = None
    adjustment: ItemAdjustment | None = None
    # The sale's member has been erased.
    erased: bool = False
    # Withdrawals, and operators' decisions.
    history: list[HistoryEntry] = []
    # The version that its latest event carried.
    version: int = 0

    def __repr__(self) -> str:
        return f"OperationRecord({self.id})"  # never the code

    @property
    def id(self) -> str:
        return OPERATION_PREFIX + self.key

    @property
    def status(self) -> OperationStatus:
        present = {step.status for step in self.parts}
        for unresolved in (OperationStatus.UNCONFIRMED, OperationStatus.QUEUED):
            if unresolved in present:
                return unresolved
        return present.pop() if len(present) == 1 else OperationStatus.PARTIALLY_SUCCEEDED

    @property
    def counted(self) -> Money | None:
        """What a top-up uses of the limits: all of it, until it is known not to have been made."""
        is_counted = self.local_day and self.status is not OperationStatus.REFUSED
        return self.charged if is_counted else None

    @property
    def is_suppliers(self) -> bool:
        return self.programme == SUPPLIERS

    @property
    def is_refund(self) -> bool:
        return bool(self.cancel or (self.payment and self.payment.status == "refunded"))

    def view(self) -> Operation:
        return Operation(
            id=self.id,
            programme=self.programme,
            kind=self.kind,
            status=self.status,
            reason=next((step.reason for step in self.parts if step.reason), None),
            needs_review=self.needs_review,
            order_id=self.order_id,
            results=[
                OperationResult(
                    id=step.id,
                    fulfilment_id=step.fulfilment_id,
                    provider=step.provider,
                    status=step.status,
                    reason=step.reason,
                    balance_event=step.balance_event,
                )
                for step in self.parts
            ],
            history=self.history,
            created_at=as_datetime(self.created_at),
            updated_at=as_datetime(self.updated_at),
            version=self.version,
        )

    def event_view(self) -> OperationEvent:
        applied = self.parts[0].balance_event
        return OperationEvent(
            id=self.id,
            programme=self.programme,
            kind=self.kind,
            version=self.version,
            status=self.status,
            needs_review=self.needs_review,
            order_id=self.order_id,
            amount=self.amount or (applied.amount if applied else None),
            results=[
                OperationResultEvent(
                    id=step.id,
                    fulfilment_id=step.fulfilment_id,
                    provider=step.provider,
                    status=step.status,
                    # Why it waits changes with every try, and is no outcome.
                    reason=step.reason.code
                    if step.reason and step.status is not OperationStatus.QUEUED
                    else None,
                )
                for step in self.parts
            ],
        )
