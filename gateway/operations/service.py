"""What callers can ask beyond an order: cancel it, change its payment, work with its codes."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from gateway.audit import AuditTrail
from gateway.config import Config
from gateway.connections import Connection, Connections
from gateway.ledger.idempotency import NO_EARLIER_READING, EarlierReading, fingerprint, record_once
from gateway.ledger.records import QueueKind
from gateway.ledger.registry import SUPPLIERS
from gateway.ledger.scheduler import LEASE, JobHandler, Scheduler
from gateway.ledger.send_state import Phase, SendState
from gateway.ledger.sender import reason_for
from gateway.ledger.transaction import Locked
from gateway.ledger.values import Versioned
from gateway.lib.errors import Conflict, NotFound
from gateway.lib.ids import key_in, part_id
from gateway.operations.cancels import Cancels
from gateway.operations.records import (
    OPERATION_PREFIX,
    STEP_PREFIX,
    ItemAdjustment,
    OperationRecord,
    Step,
    longest_wait,
)
from gateway.operations.repository import OperationRepository
from gateway.operations.sender import (
    OperationSender,
    cancel_refusal,
    features_to_cancel,
    unsupported,
)
from gateway.operations.top_ups import charge_for, day_counted
from gateway.operations.typed_codes import other_spellings
from gateway.operations.withdrawal import withdraw
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.service import OrderService, not_placed
from gateway.store import StoreUnavailable
from gateway.telemetry.links import current_traceparent
from providers.errors import Refused
from schemas.audit import AuditAction
from schemas.codes import CodeDetails, CodeRequest, RedeemRequest, TopUpRequest
from schemas.features import Feature
from schemas.lifecycle import Status
from schemas.operations import CancelRequest, OperationKind, PaymentRequest
from schemas.reading import Fault, Invalid, suggestion
from schemas.supplier import SupplierOrderRequest

_CODE_FEATURE = {
    OperationKind.REDEEM: Feature.CODE_REDEEM,
    OperationKind.TOP_UP: Feature.CODE_TOP_UP,
}


@dataclass(frozen=True, slots=True)
class OperationContext:
    """Who asks for an operation, and how long they will wait for its outcome."""

    programme: str
    client: str
    idempotency_key: str
    wait: float

    @classmethod
    def of_supplier(cls, connection: str, client: str, idempotency_key: str, wait: float) -> Self:
        """The context of a supplier's operation, whose idempotency key is per connection."""
        return cls(SUPPLIERS, client, f"{connection} {idempotency_key}", wait)


@dataclass(frozen=True, slots=True)
class _Target:
    connection: Connection
    lock: str
    fulfilment_id: str | None = None
    # A refusal that is known without asking the provider, so nothing is sent for this target.
    refusal: Refused | None = None


# What an operation acts on, and the fields of its record that say what to do.
_Plan = tuple[list[_Target], dict[str, Any]]


class OperationService:
    """Starts and withdraws operations, and looks up codes.

    Each method that starts an operation returns it, and whether this call made it.
    """

    def __init__(
        self,
        repository: OperationRepository,
        orders: OrderService,
        connections: Connections,
        scheduler: Scheduler,
        audit: AuditTrail,
        config: Callable[[], Config],
    ) -> None:
        self.repository = repository
        self.cancels = Cancels(repository, orders.repository)
        self.sender = OperationSender(
            repository, connections, orders.repository, orders.tracker, self.cancels
        )
        self._orders = orders.repository
        self._connections = connections
        self._scheduler = scheduler
        self._audit = audit
        self._config = config
        self._sending = scheduler.assign(
            JobHandler(repository, QueueKind.SEND, self.sender.send_due, writes=self.sender.kind)
        )
        scheduler.assign(JobHandler(repository, QueueKind.LOOKUP, self.sender.confirmer.look_up))

    async def cancel(
        self, context: OperationContext, order_id: str, request: CancelRequest
    ) -> tuple[OperationRecord, bool]:
        def refusal(part: FulfilmentRecord, connection: Connection) -> Refused | None:
            # While a purchase could begin, the step stays queued until the order has the cancel.
            is_settled = part.send_state.phase is Phase.SETTLED
            return cancel_refusal(part, request, connection) if is_settled else None

        async def plan() -> _Plan:
            order = (await self._orders.get(context.programme, order_id)).record
            targets = self._targets(
                _named(order, request.fulfilments) or _unless_all(order, lambda s: s.costs_nothing),
                refusal,
                features_to_cancel(request),
            )
            seen = len(order.parts) if order.is_unreleased else None
            return targets, {"order_id": order_id, "cancel": request, "fulfilments_seen": seen}

        return await self._start(context, OperationKind.CANCEL, (order_id, request), plan)

    async def set_payment(
        self, context: OperationContext, order_id: str, request: PaymentRequest
    ) -> tuple[OperationRecord, bool]:
        def refusal(part: FulfilmentRecord, connection: Connection) -> Refused | None:
            if not connection.supports(Feature.PAYMENT):
                return unsupported(connection, Feature.PAYMENT)
            if part.provider_order_id is not None:
                return None
            if part.status.under_way:
                raise not_placed()
            return Refused(f"already_{part.status}", "the provider never had this fulfilment")

        async def plan() -> _Plan:
            order = (await self._orders.get(context.programme, order_id)).record
            parts = _unless_all(order, lambda status: status is Status.FAILED)
            targets = self._targets(parts, refusal, [Feature.PAYMENT])
            return targets, {"order_id": order_id, "payment": request}

        return await self._start(context, OperationKind.PAYMENT, (order_id, request), plan)

    async def move_balance(
        self, context: OperationContext, request: RedeemRequest | TopUpRequest
    ) -> tuple[OperationRecord, bool]:
        kind = OperationKind.TOP_UP if isinstance(request, TopUpRequest) else OperationKind.REDEEM

        async def plan() -> _Plan:
            connection, code, order_id = await self._find_code(
                context.programme, request, _CODE_FEATURE[kind]
            )
            target = _Target(connection, self._orders.with_code(code))
            details: dict[str, Any] = {"order_id": order_id, "code": code, "amount": request.amount}
            if isinstance(request, TopUpRequest):
                settings = self._config().programme(context.programme)
                details["charged"] = charged = charge_for(request.amount, settings)
                details["local_day"] = day_counted(charged, settings, self.repository.store.now())
            return [target], details

        return await self._start(context, kind, (request,), plan)

    async def report_sale(
        self,
        context: OperationContext,
        connection: Connection,
        sale: SupplierOrderRequest,
        earlier: EarlierReading = NO_EARLIER_READING,
    ) -> tuple[OperationRecord, bool]:
        async def plan() -> _Plan:
            # Sales do not exclude each other, so each locks only its own key.
            lock = self.repository.key_for(context.programme, context.idempotency_key)
            return [_Target(connection, lock)], {"sale": sale}

        return await self._start(context, OperationKind.SALE, (sale,), plan, earlier)

    async def adjust_cost(
        self, context: OperationContext, connection: Connection, change: ItemAdjustment
    ) -> tuple[OperationRecord, bool]:
        async def plan() -> _Plan:
            item = (connection.name, change.order_id, change.item_id)
            lock = self.repository.store.encryptor.digest("supplier item", *item)[:10].hex()
            return [_Target(connection, lock)], {"adjustment": change}

        return await self._start(context, OperationKind.ADJUSTMENT, (change,), plan)

    async def withdraw(
        self,
        programme: str,
        operation_id: str,
        *,
        by: str,
        authorise: Callable[[OperationRecord], None],
    ) -> OperationRecord:
        """Withdraws an unsent operation. `authorise` raises if the caller may not do that."""
        key = key_in(operation_id, OPERATION_PREFIX)
        # Not `get`: a repeat commits nothing, and its answer must outlast a failover all the same.
        found = await self.repository.look_up(programme, key) if key else None
        if not isinstance(found, Versioned):
            raise NotFound("operation")
        authorise(found.record)
        return await withdraw(self.repository, self._orders, found, by=by)

    async def look_up_code(
        self, programme: str, request: CodeRequest, *, client: str
    ) -> CodeDetails:
        record = partial(self._audit.record, AuditAction.CODE_LOOKUP, client, programme=programme)
        try:
            connection, code, order_id = await self._find_code(
                programme, request, Feature.CODE_LOOKUP
            )
        except NotFound:
            await record()  # many look-ups of unknown codes mean that someone is guessing
            raise
        await record(connection=connection.name, order_id=order_id)
        if (details := await connection.adapter.look_up_code(code)) is None:
            raise NotFound("code")
        return details

    async def _start(
        self,
        context: OperationContext,
        kind: OperationKind,
        request: tuple[object, ...],
        plan: Callable[[], Awaitable[_Plan]],
        earlier: EarlierReading = NO_EARLIER_READING,
    ) -> tuple[OperationRecord, bool]:
        key = self.repository.key_for(context.programme, context.idempotency_key)
        digest = fingerprint(self.repository.store.encryptor, kind, *request)

        async def draft() -> OperationRecord:
            targets, details = await plan()
            now = self.repository.store.now()
            return OperationRecord(
                key=key,
                programme=context.programme,
                fingerprint=digest,
                client=context.client,
                created_at=now,
                updated_at=now,
                traceparent=current_traceparent(),
                parts=[
                    _step(part_id(STEP_PREFIX, key, at), kind, t, now)
                    for at, t in enumerate(targets)
                ],
                kind=kind,
                **details,
            )

        try:
            versioned, created = await record_once(
                self.repository,
                context.programme,
                key,
                digest,
                draft,
                earlier=earlier,
                kind=(kind,),
            )
        except Locked as locked:
            detail = f"Operation {locked.owner} is unresolved. Try again once it has ended."
            raise Conflict("operation_in_progress", detail) from None
        if created:
            await self._note_on_order(versioned)
        if versioned.record.cancel:  # before any answer, even to a repeat
            versioned = await self.cancels.record(versioned)
        if created:
            send = self.sender.send
            versioned = await self._scheduler.run_now(
                self._sending, versioned, send, wait=context.wait
            )
        return versioned.record, created

    async def _note_on_order(self, versioned: Versioned[OperationRecord]) -> None:
        """Notes the operation in its order's history. It is only a pointer, and may be missed."""
        operation = versioned.record
        if operation.order_id is None:
            return
        entry = {"code": operation.kind.value, "message": operation.id, "by": operation.client}
        try:
            await self._orders.change(
                await self._orders.get(operation.programme, operation.order_id),
                lambda order, now: order.note(
                    None, now, type="operation", amount=operation.amount, **entry
                ),
            )
        except StoreUnavailable:
            return

    def _targets(
        self,
        fulfilments: Sequence[FulfilmentRecord],
        refusal: Callable[[FulfilmentRecord, Connection], Refused | None],
        features: Sequence[Feature],
    ) -> list[_Target]:
        """A target for each fulfilment. Raises NotSupported if none of their providers can act."""
        targets = []
        for fulfilment in fulfilments:
            connection = self._connections.needed(fulfilment.provider)
            why_not = refusal(fulfilment, connection)
            targets.append(_Target(connection, fulfilment.id, fulfilment.id, why_not))
        if all(t.refusal and t.refusal.code == "not_supported" for t in targets):
            for feature in features:
                targets[0].connection.require(feature)
        return targets

    async def _find_code(
        self, programme: str, request: CodeRequest, feature: Feature
    ) -> tuple[Connection, str, str | None]:
        """A code's connection, its spelling as it was issued, and the id of its order if known."""
        issued = await self._issued(programme, request.provider, [request.code])
        issued = issued or await self._issued(
            programme, request.provider, other_spellings(request.code)
        )
        if len(issued) > 1:
            message = "fits more than one code; give its spaces and dashes as they were issued"
            raise Invalid(Fault("code", message, "ambiguous"))
        if issued:
            provider, code, order_id = issued[0]
            connection = self._connections.needed(provider)
            connection.require(feature)
            return connection, code, order_id

        settings = self._config().programme(programme)
        if request.provider not in (None, *settings.providers):
            fix = suggestion(
                str(request.provider), map(self._connections.current_name, settings.providers)
            )
            raise Invalid(Fault("provider", f"is not one of this programme's; {fix}"))
        named = [self._connections[n] for n in settings.providers if request.provider in (None, n)]
        able = [connection for connection in named if connection.supports(feature)]
        if not able:
            max(named, key=lambda c: feature in c.adapter.features).require(feature)
        if not settings.any_code:
            raise NotFound("code")
        if len(able) > 1:
            names = ", ".join(connection.current_name for connection in able)
            raise Invalid(Fault("provider", f"is required; use one of {names}", "required"))
        return able[0], request.code, None

    async def _issued(
        self, programme: str, provider: str | None, spellings: Sequence[str]
    ) -> list[tuple[str, str, str]]:
        """The provider, code and order of each spelling that this programme was issued."""
        issued = []
        for spelling in spellings:
            found = await self._orders.find_fulfilment(
                [programme], self._orders.with_code(spelling)
            )
            if found and provider in (None, found[1].provider):
                versioned, fulfilment = found
                codes = (asset.value for item in fulfilment.items for asset in item.assets)
                code = next(code for code in codes if code.upper() == spelling.upper())
                issued.append((fulfilment.provider, code, versioned.record.id))
        return issued


def _step(step_id: str, kind: OperationKind, target: _Target, now: float) -> Step:
    deadline = now + longest_wait(kind, target.connection.settings)
    sendable = target.refusal is None
    return Step(
        id=step_id,
        provider=target.connection.name,
        send_state=SendState(due_at=now + LEASE, expires_at=deadline)
        if sendable
        else SendState(phase=Phase.SETTLED),
        reason=reason_for(target.refusal) if target.refusal else None,
        lock=target.lock,
        fulfilment_id=target.fulfilment_id,
    )


def _named(order: OrderRecord, ids: Sequence[str]) -> list[FulfilmentRecord]:
    if unknown := [at for at, each in enumerate(ids) if order.part(each) is None]:
        message = "is not one of this order's fulfilments"
        raise Invalid(*(Fault(f"fulfilments[{at}]", message, "not_found") for at in unknown))
    return [fulfilment for fulfilment in order.parts if fulfilment.id in ids]


def _unless_all(order: OrderRecord, is_over: Callable[[Status], bool]) -> list[FulfilmentRecord]:
    """Leaves out fulfilments that are over, unless that leaves none to give the reason."""
    return [part for part in order.parts if not is_over(part.status)] or order.parts
