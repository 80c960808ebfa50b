"""Erasing one customer's personal details. What the accounts need stays."""

import contextlib
from collections.abc import Callable

import structlog
from msgspec.structs import replace

from gateway.admin.data.compaction import scrub_files
from gateway.audit import AuditTrail
from gateway.config import Config
from gateway.ledger.registry import SUPPLIERS
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Versioned
from gateway.lib.errors import NotFound
from gateway.operations.records import OperationRecord
from gateway.operations.repository import OperationRepository
from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import TO_FORGET, OrderRepository
from gateway.orders.rules.recipient_limits import counts_until
from schemas.audit import AuditAction
from schemas.custody import Erasure, Obstacle, SkippedOrder
from schemas.orders import Reason
from schemas.requests import Customer, Recipient
from schemas.supplier import Member

log = structlog.get_logger()


class Eraser:
    """Removes one customer's personal details from orders, operations and suppliers' sales."""

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        audit: AuditTrail,
        config: Callable[[], Config],
    ) -> None:
        self._orders = orders
        self._operations = operations
        self._audit = audit
        self._config = config

    async def erase(self, programme: str, customer_id: str, *, by: str) -> Erasure:
        await self._audit.record(AuditAction.ERASURE, by, programme=programme)
        result = Erasure()
        async for versioned in self._orders.walk(programme, self._orders.for_customer(customer_id)):
            with contextlib.suppress(NotFound):  # retention got there first
                if obstacle := await self._erase(versioned, by):
                    result.skipped.append(SkippedOrder(versioned.record.id, obstacle))
                else:
                    result.erased.append(versioned.record.id)
        await self._erase_sales(customer_id, result)
        # Even if this call erased nothing: it may be the repeat of one that was cut short.
        await scrub_files(self._orders.store)
        counts = {"erased": len(result.erased), "skipped": len(result.skipped)}
        log.info("erasure_done", programme=programme, client=by, **counts)
        return result

    async def forget_recipients(self, programme: str, now: float) -> None:
        """Removes each hash that an erasure kept for a limit whose period has now ended."""
        async for versioned in self._orders.walk(programme, TO_FORGET, until=now):
            with contextlib.suppress(NotFound):
                await self._orders.change(versioned, _forget_recipient)

    async def _erase_sales(self, member_id: str, result: Erasure) -> None:
        """Erases the member's sales on every connection, since a sale names no programme."""
        operations = self._operations
        async for versioned in operations.walk(SUPPLIERS, operations.for_member(member_id)):
            with contextlib.suppress(NotFound):
                sale = (await operations.change(versioned, clear_sale)).record
                if sale.erased:
                    result.erased.append(sale.id)
                else:
                    result.skipped.append(SkippedOrder(sale.id, "operation_unresolved"))

    async def _erase(self, versioned: Versioned[OrderRecord], by: str) -> Obstacle | None:
        if obstacle := _obstacle(versioned.record):
            return obstacle
        operations = await self._operations.of_order(
            versioned.record.programme, versioned.record.id
        )
        if any(s.send_state.phase is not Phase.SETTLED for o in operations for s in o.record.parts):
            return "operation_unresolved"
        # The order goes last: once it is erased, nothing leads from the customer to its operations.
        for operation in operations:
            with contextlib.suppress(NotFound):
                await self._operations.change(operation, lambda each, _: _clear_operation(each))

        top_ups_at = [each.record.created_at for each in operations if each.record.counted]

        def edit(order: OrderRecord, now: float) -> None:
            if not order.erased and not _obstacle(order):
                self._keep_allowance_used(order, top_ups_at, now)
                _clear_order(order)
                order.note(None, now, type="operation", code="erased", by=by)

        order = (await self._orders.change(versioned, edit)).record
        return None if order.erased else _obstacle(order)

    def _keep_allowance_used(self, order: OrderRecord, top_ups_at: list[float], now: float) -> None:
        """Keeps a hash of the recipient while a limit counts the order, so erasure resets none."""
        programme = self._config().programmes.get(order.programme)
        until = counts_until(order, top_ups_at, programme.limits.per_recipient if programme else ())
        if until > now and (recipient := self._orders.recipient_of(order)):
            order.erased_recipient, order.erased_recipient_until = recipient, until


def _forget_recipient(order: OrderRecord, _: float) -> None:
    order.erased_recipient, order.erased_recipient_until = None, 0


def _obstacle(order: OrderRecord) -> Obstacle | None:
    # A finished order can be erased while look-ups go on, since they need only our reference.
    if any(p.send_state.outcome_unknown or (p.lookup_at and p.is_open) for p in order.parts):
        return "being_looked_for"
    if any(part.send_state.phase is not Phase.SETTLED for part in order.parts):
        return "not_placed"
    return None


def _clear_order(order: OrderRecord) -> None:
    order.erased, order.metadata = True, {}
    order.customer, order.recipient, order.payment_notes = Customer(), Recipient(), None
    order.options = replace(order.options, delivery_instructions=None, billing_address=None)
    for wish in order.recovery.cancels if order.recovery else ():
        wish.reason = None
    if order.hold:
        order.hold.warning = None
        if order.hold.approval:
            order.hold.approval.reason = None
    for item in order.items:
        item.message = None
        item.sourcing = replace(item.sourcing, options={})
    _clear_free_text(order)


def _clear_operation(operation: OperationRecord) -> None:
    if operation.cancel:
        operation.cancel = replace(operation.cancel, reason=None)
    if operation.payment and operation.payment.notes:
        # Not None: a change of notes alone cannot be read back without any.
        operation.payment = replace(operation.payment, notes="erased")
    _clear_free_text(operation)


def clear_sale(operation: OperationRecord, _: float) -> None:
    """Erases the member from a supplier's sale, unless the sale is unresolved or in review."""
    (step,) = operation.parts
    if operation.sale is None or step.send_state.phase is not Phase.SETTLED or step.flags:
        return
    operation.erased = True
    operation.sale = replace(operation.sale, member=Member(id="erased", name="erased"))
    if made := step.supplier_order:
        step.supplier_order = replace(
            made, customer=Customer(), recipient=Recipient(), delivery_instructions=None
        )
    _clear_free_text(operation)


def _clear_free_text(record: OrderRecord | OperationRecord) -> None:
    record.history = [replace(entry, message=None) for entry in record.history]
    for part in record.parts:
        part.reason = Reason(part.reason.code) if part.reason else None
        for wish in part.send_state.cancels:
            wish.reason = None
