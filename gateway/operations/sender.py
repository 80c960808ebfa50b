"""Sending an operation's steps, and the checks that come before each is sent."""

from typing import Any

from gateway.connections import Connection, Connections
from gateway.ledger.records import PAUSED_BY_RESTORE, RESTORED
from gateway.ledger.send_state import Phase
from gateway.ledger.sender import GuardedSender, PresumedSent
from gateway.ledger.values import Versioned
from gateway.operations import suppliers
from gateway.operations.cancels import UNCONFIRMED, Cancels, has_cancelled
from gateway.operations.confirming import Confirmer
from gateway.operations.records import OperationRecord, Step, longest_wait
from gateway.operations.repository import OperationRepository
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking.poller import Tracker
from gateway.orders.views.masking import codes_in, masking_errors, masking_reply
from providers.errors import NotSent, ProviderError, Refused
from providers.http import Write
from schemas.codes import BalanceEvent, CodeStatus
from schemas.features import Feature
from schemas.lifecycle import PaymentStatus
from schemas.operations import CancelRequest, OperationKind, PaymentRequest
from schemas.orders import Reason
from schemas.review import ReviewReason

DEFAULT_CANCEL_REASON = "Cancelled by the programme"

# After a restore, a paused operation's code is looked up on this many of its first tries.
_CHECKS_WHILE_PAUSED = 3

_DEAD_CODES = (CodeStatus.VOID, CodeStatus.CHARGEBACK, CodeStatus.EXPIRED)


def cancel_refusal(
    fulfilment: FulfilmentRecord, request: CancelRequest, connection: Connection
) -> Refused | None:
    """Why this fulfilment cannot be cancelled. None also while it is waiting to be sent."""
    if (status := fulfilment.status).costs_nothing:
        return Refused(f"already_{status}", f"this fulfilment is already {status}")
    if fulfilment.send_state.outcome_unknown:
        return Refused(UNCONFIRMED.code, str(UNCONFIRMED.message))
    if fulfilment.provider_order_id is not None:
        for feature in features_to_cancel(request):
            if not connection.supports(feature):
                return unsupported(connection, feature)
    return None


def payment_refusal(fulfilment: FulfilmentRecord, request: PaymentRequest) -> Refused | None:
    """Why a placed fulfilment's payment cannot be changed, if it cannot.

    A payment that has ended is final, because its spend was released then.
    """
    if (payment := fulfilment.payment_status) not in (PaymentStatus.PENDING, PaymentStatus.PAID):
        return Refused(f"already_{payment}", f"this payment is already {payment}")
    is_done = payment is PaymentStatus.PAID and not fulfilment.status.under_way
    if is_done and request.status == "rejected":
        return Refused("invalid_transition", f"it is paid and {fulfilment.status}; refund it")
    return None


def features_to_cancel(request: CancelRequest) -> list[Feature]:
    return [Feature.CANCEL, Feature.RELEASE_CODES] if request.release_codes else [Feature.CANCEL]


def unsupported(connection: Connection, feature: Feature) -> Refused:
    return Refused(
        "not_supported", f"provider {connection.current_name} does not support {feature}"
    )


class OperationSender(GuardedSender[OperationRecord, Step, Any]):
    """Sends an operation's steps under the send guard, and records what each outcome means."""

    def __init__(
        self,
        repository: OperationRepository,
        connections: Connections,
        orders: OrderRepository,
        tracker: Tracker,
        cancels: Cancels,
    ) -> None:
        super().__init__(repository, connections)
        self._operations = repository
        self._orders = orders
        self._tracker = tracker
        self._cancels = cancels
        self.confirmer = Confirmer(repository, orders, tracker)

    def order_id(self, record: OperationRecord) -> str | None:
        return record.order_id

    def may_be_sent_late(self, record: OperationRecord) -> bool:
        return record.kind is not OperationKind.REDEEM  # its customer has left the till

    async def send(
        self, versioned: Versioned[OperationRecord], part_id: str
    ) -> Versioned[OperationRecord]:
        record, step = versioned.record, versioned.record.get_part(part_id)
        if step.send_state.never_sent and record.cancel:
            versioned = await self._cancels.record(versioned)
        elif step.send_state.never_sent and (connection := self.connections.get(step.provider)):
            versioned = await self._before_first_send(versioned, step, connection)
        versioned = await super().send(versioned, part_id)
        step = versioned.record.get_part(part_id)
        if step.lookup_at is not None and (connection := self.connections.get(step.provider)):
            versioned = await self.confirmer.confirm(versioned, step, connection)
        return versioned

    async def prepare(
        self, record: OperationRecord, part: Step, connection: Connection
    ) -> Write[Any]:
        adapter = connection.adapter
        if record.is_suppliers:
            return await suppliers.prepare(record, connection)
        if record.code is not None:
            with masking_errors([record.code]):
                write = await self._prepare_for_code(record, record.code, connection)
            return masking_reply(write, [record.code])
        order, fulfilment = await self._target(record, part)
        unverified = None
        if fulfilment.provider_order_id is not None and fulfilment.provider == connection.name:
            order, unverified = await self._tracker.verify(order, fulfilment, connection)
            fulfilment = order.record.get_part(fulfilment.id)
        if fulfilment.is_mismatched:
            raise Refused("order_mismatch", "the provider shows another order under its id")
        if part.send_state.never_sent and record.cancel and has_cancelled(record, fulfilment):
            raise NotSent("waiting", "the order has just been cancelled; the next try says so")
        if record.cancel and (refusal := cancel_refusal(fulfilment, record.cancel, connection)):
            raise refusal
        if fulfilment.provider_order_id is None or fulfilment.provider != connection.name:
            raise NotSent("waiting", "the order is being sent at this moment")
        # The order may not show a refund that was made, so our own record of it is asked too.
        if await self._operations.has_refunded(record, fulfilment.id):
            raise Refused("already_refunded", "an earlier operation has refunded this fulfilment")
        if unverified:
            raise unverified
        codes = codes_in(order.record)
        if cancel := record.cancel:
            refund = await adapter.prepare_cancel(
                fulfilment.provider_order_id,
                reason=cancel.reason or DEFAULT_CANCEL_REASON,
                release_codes=cancel.release_codes,
            )
            return masking_reply(refund, codes)
        assert record.payment is not None, "an operation has a code, a cancel or a payment"
        if refusal := payment_refusal(fulfilment, record.payment):
            raise refusal
        status = record.payment.status
        payment = await adapter.prepare_payment(
            fulfilment.provider_order_id,
            status=PaymentStatus(status) if status else None,
            notes=record.payment.notes,
        )
        return masking_reply(payment, codes)

    def on_done(self, record: OperationRecord, part: Step, result: Any, now: float) -> None:
        if record.is_suppliers:
            suppliers.on_done(part, result, now)
            return
        event = result if isinstance(result, BalanceEvent) else None
        if part.send_state.phase is not Phase.SETTLED:
            if record.cancel:
                part.acknowledged = True
                part.mark_unconfirmed(
                    Reason("awaiting_confirmation", "the order does not show it yet"), now
                )
            else:
                part.balance_event = event
                part.succeed(now)
        elif not part.succeeded:
            part.evidence += [event] if event and event not in part.evidence else []
            part.flag(ReviewReason.FOUND_AFTER_END)
        elif event and part.balance_event != event and part.send_state.attempts > 1:
            part.evidence += [event] if event not in part.evidence else []
            part.flag(ReviewReason.DUPLICATE)

    def on_refused(self, record: OperationRecord, part: Step, reason: Reason, now: float) -> None:
        part.give_up(reason, now)

    def on_not_sent(
        self, record: OperationRecord, part: Step, reason: Reason, delay: float, now: float
    ) -> None:
        part.reason = reason
        part.send_state.retry(now + delay)

    def on_unknown(self, record: OperationRecord, part: Step, reason: Reason, now: float) -> None:
        part.mark_unconfirmed(reason, now)
        # A call on a code, or for a supplier, has no reference of ours for a look-up to find.
        if record.code is not None or record.is_suppliers:
            part.flag(ReviewReason.NOT_FOUND)

    def on_expired(self, record: OperationRecord, part: Step, reason: Reason, now: float) -> None:
        part.give_up(reason, now)

    async def _prepare_for_code(
        self, record: OperationRecord, code: str, connection: Connection
    ) -> Write[BalanceEvent]:
        # Topping up a code that the provider has not seen would bring it into being.
        details = await connection.adapter.look_up_code(code)
        if details is None:
            raise Refused("code_not_found", "the provider does not know this code")
        # Only a first send is checked for being a repeat: an operator has decided on any resend.
        if record.parts[0].send_state.never_sent and await self._operations.may_repeat(
            record, details.history
        ):
            raise PresumedSent(RESTORED.code, str(RESTORED.message))
        amount, balance = record.amount, details.balance
        if amount and (balance is None or balance.currency != amount.currency):
            currency = balance.currency if balance else "a currency that the provider did not state"
            raise Refused("currency_mismatch", f"the code's balance is in {currency}")
        if record.kind is OperationKind.TOP_UP and amount and details.status not in _DEAD_CODES:
            return await connection.adapter.prepare_top_up(code, amount)
        if details.location_allowed is False:
            raise Refused("location_not_allowed", "the code cannot be spent at this location")
        if not details.spendable:
            raise Refused("code_not_spendable", f"the code is {details.status}")
        if amount and balance and amount.amount > balance.amount:
            raise Refused("insufficient_balance", f"the code's balance is {balance}")
        if amount and amount != balance and details.partially_redeemable is False:
            raise Refused("whole_balance_only", "this code cannot be spent in part")
        return await connection.adapter.prepare_redeem(code, amount)

    async def _before_first_send(
        self, versioned: Versioned[OperationRecord], step: Step, connection: Connection
    ) -> Versioned[OperationRecord]:
        operation = versioned.record
        is_repeat = await self._is_replay_while_paused(operation, step, connection)
        # An earlier release gave a redeem as long as an order.
        latest = operation.created_at + longest_wait(operation.kind, connection.settings)

        def edit(record: OperationRecord, now: float) -> None:
            part = record.get_part(step.id)
            if part.send_state.never_sent and is_repeat:
                self.on_unknown(record, part, RESTORED, now)
            elif part.send_state.never_sent and record.kind is OperationKind.REDEEM:
                part.send_state.expires_at = min(part.send_state.expires_at or latest, latest)

        return await self.repository.change(versioned, edit)

    async def _is_replay_while_paused(
        self, record: OperationRecord, step: Step, connection: Connection
    ) -> bool:
        """Whether this may repeat an operation that was sent before the store was restored.

        Callers replay while a restored store is paused, and `prepare` runs only after the resume.
        Left until then, a redeem that the lost store had sent would expire as never sent.
        """
        pause = self.connections.pause_of(connection.name)
        if not (self._operations.forgotten and pause):
            return False
        if record.is_suppliers:  # nothing tells a replay from a new one
            return pause.by == PAUSED_BY_RESTORE
        if record.code is None or step.send_state.failed_tries >= _CHECKS_WHILE_PAUSED:
            return False
        try:
            details = await connection.adapter.look_up_code(record.code)
        except ProviderError:
            return False
        return details is not None and await self._operations.may_repeat(record, details.history)

    async def _target(
        self, operation: OperationRecord, step: Step
    ) -> tuple[Versioned[OrderRecord], FulfilmentRecord]:
        versioned = await self._orders.get(operation.programme, str(operation.order_id))
        return versioned, versioned.record.get_part(str(step.fulfilment_id))
