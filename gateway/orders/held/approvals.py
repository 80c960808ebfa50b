"""Approving or rejecting an order that is over its programme's threshold."""

import contextlib
from collections.abc import Callable

import structlog

from gateway.audit import AuditTrail
from gateway.auth import actor_name
from gateway.config import Config
from gateway.ledger.values import Versioned
from gateway.lib.errors import Conflict, Forbidden, NotFound
from gateway.lib.ids import key_in
from gateway.orders.held.placing import key_hash
from gateway.orders.held.release import Releaser, end_hold, expire_if_due
from gateway.orders.model.records import ORDER_PREFIX, ApprovalRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.store import StoreUnavailable
from gateway.telemetry.links import name_order
from schemas.audit import AuditAction
from schemas.holds import ApprovalDecision, ApprovalRequest
from schemas.lifecycle import Status
from schemas.orders import Reason

log = structlog.get_logger()


class Approvals:
    """Approves or rejects orders that await approval. Repeating a decision changes nothing."""

    def __init__(
        self,
        repository: OrderRepository,
        releaser: Releaser,
        audit: AuditTrail,
        config: Callable[[], Config],
    ) -> None:
        self._repository = repository
        self._releaser = releaser
        self._audit = audit
        self._config = config

    async def approve(
        self, programme: str, order_id: str, request: ApprovalRequest, *, client: str
    ) -> OrderRecord:
        versioned = await self._load(programme, order_id)
        if self.was_placed_by(versioned.record, client):
            detail = "The client that placed an order cannot approve it. Use another client's key."
            raise Forbidden("own_order", detail)
        versioned = await self._decide(versioned, ApprovalDecision.APPROVED, request, client)
        with contextlib.suppress(StoreUnavailable):  # the approval has queued its release too
            versioned = await self._releaser.release(versioned)
        return versioned.record

    async def reject(
        self, programme: str, order_id: str, request: ApprovalRequest, *, client: str
    ) -> OrderRecord:
        versioned = await self._load(programme, order_id)
        return (await self._decide(versioned, ApprovalDecision.REJECTED, request, client)).record

    def was_placed_by(self, order: OrderRecord, client: str) -> bool:
        """Whether this client placed the order, even if its name or its key has changed since."""
        key = key_hash(self._config().clients.get(client), self._repository.store.encryptor)
        return client == order.client or bool(order.hold and order.hold.placed_with == key)

    async def _load(self, programme: str, order_id: str) -> Versioned[OrderRecord]:
        # Not `get`: a repeat commits nothing, and its answer must outlast a failover all the same.
        key = key_in(order_id, ORDER_PREFIX)
        found = await self._repository.look_up(programme, key) if key else None
        if not isinstance(found, Versioned):
            raise NotFound("order")
        name_order(found.record.id)
        return found

    async def _decide(
        self,
        versioned: Versioned[OrderRecord],
        decision: ApprovalDecision,
        request: ApprovalRequest,
        client: str,
    ) -> Versioned[OrderRecord]:
        versioned = await self._repository.change(versioned, expire_if_due)
        order, by = versioned.record, actor_name(client, request.by)
        if _undecided(order, decision) is None:
            return versioned
        action = "approve" if decision is ApprovalDecision.APPROVED else "reject"
        await self._audit.record(
            AuditAction.DECISION,
            client,
            detail=action,
            programme=order.programme,
            order_id=order.id,
        )

        def edit(record: OrderRecord, now: float) -> None:
            # If the approval has just expired, `_undecided` raises and nothing is stored. The
            # release queue then stores the expiry.
            expire_if_due(record, now)
            if (approval := _undecided(record, decision)) is None:
                return
            approval.decision, approval.decided_at = decision, now
            approval.by, approval.reason = by, request.reason
            record.note(None, now, type="review", code=action, message=request.reason, by=by)
            if decision is ApprovalDecision.REJECTED:
                reason = Reason("approval_rejected", request.reason)
                end_hold(record, Status.CANCELLED, reason, now, by=by)

        versioned = await self._repository.change(versioned, edit)
        log.info("approval_decided", order_id=order.id, action=action, client=client)
        return versioned


def _undecided(order: OrderRecord, wanted: ApprovalDecision) -> ApprovalRecord | None:
    """The approval to decide, or None if it is already so decided. Otherwise raises Conflict."""
    approval = order.hold and order.hold.approval
    if not approval:
        raise Conflict(
            "approval_not_needed", "This order needs no approval. To stop it, cancel it."
        )
    if approval.decision is wanted:
        return None
    match approval.decision:
        case ApprovalDecision.APPROVED:
            raise Conflict("already_approved", "This order was approved. To stop it, cancel it.")
        case ApprovalDecision.REJECTED:
            raise Conflict("already_rejected", "This order was rejected. Place a new one.")
        case ApprovalDecision.EXPIRED:
            raise Conflict("approval_expired", "Nobody decided in time. Place a new order.")
    if order.status is Status.UNCONFIRMED:
        detail = "A provider may have this order already. An operator must settle that first."
        raise Conflict("order_unconfirmed", detail)
    if not order.held_parts:
        raise Conflict("order_closed", f"This order is {order.status}, and needs no decision.")
    return approval
