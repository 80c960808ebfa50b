"""Cancels, payment changes and voucher codes."""

from collections.abc import Callable

from gateway.config import Scope
from gateway.operations.records import OperationRecord
from gateway.operations.service import OperationContext
from gateway.web.api.idempotency import PENDING, PREFER, REPLAYED, max_wait, recorded
from gateway.web.api.orders import ORDER
from gateway.web.api.routes import PROGRAMME, Call, Handler, Routes
from gateway.web.responses import Answer
from schemas.codes import CodeDetails, CodeRequest, RedeemRequest, TopUpRequest
from schemas.operations import CancelRequest, Operation, OperationStatus, PaymentRequest

routes = Routes("Operations")

OPERATION = f"{PROGRAMME}/operations/{{operation_id}}"

_NOT_SUPPORTED = "`not_supported` names the provider and the feature."
_TEN_POUNDS = {"amount": "10.00", "currency": "GBP"}


def _starts(path: str, scope: Scope, example: object) -> Callable[[Handler], Handler]:
    return routes(
        "POST",
        path,
        scope,
        statuses={
            200: f"It has ended: read `status`, which may be `refused`. Or: {REPLAYED}",
            202: PENDING,
        },
        errors={
            409: f"{_NOT_SUPPORTED} `operation_in_progress` names an unresolved operation.",
            410: "That key's operation has been removed by retention. It is not sent again.",
        },
        headers=PREFER,
        example=example,
    )


@_starts(f"{ORDER}/cancel", Scope.ORDERS_WRITE, {"reason": "Awarded in error"})
async def cancel_order(
    call: Call, order_id: str, idempotency_key: str, body: CancelRequest
) -> Answer[Operation]:
    """Withdraws what is still queued, and asks the providers to refund the rest.

    `results` says how it went for each fulfilment.
    """
    context = _asking(call, idempotency_key)
    return _answer(*await call.gateway.operations.cancel(context, order_id, body))


@_starts(f"{ORDER}/payment", Scope.ORDERS_WRITE, {"status": "paid", "notes": "Points debited"})
async def set_payment(
    call: Call, order_id: str, idempotency_key: str, body: PaymentRequest
) -> Answer[Operation]:
    """Tells the provider what became of the customer's payment. Notes alone change no status."""
    context = _asking(call, idempotency_key)
    return _answer(*await call.gateway.operations.set_payment(context, order_id, body))


@routes(
    "POST",
    f"{PROGRAMME}/codes/lookup",
    Scope.CODES_READ,
    errors={409: _NOT_SUPPORTED, 502: "The provider could not be read."},
    example={"code": "EXAMPLE0CODE"},
)
async def look_up_code(call: Call, body: CodeRequest) -> CodeDetails:
    """A code's status, balance, expiry and history. Another programme's code is a 404."""
    return await call.gateway.operations.look_up_code(call.programme, body)


@_starts(
    f"{PROGRAMME}/codes/redeem", Scope.CODES_WRITE, {"code": "EXAMPLE0CODE", "amount": _TEN_POUNDS}
)
async def redeem_code(call: Call, idempotency_key: str, body: RedeemRequest) -> Answer[Operation]:
    """Spends `amount` of a code's balance, or with `whole_balance` all of it."""
    return _answer(
        *await call.gateway.operations.move_balance(_asking(call, idempotency_key), body)
    )


@_starts(
    f"{PROGRAMME}/codes/top-up", Scope.CODES_WRITE, {"code": "EXAMPLE0CODE", "amount": _TEN_POUNDS}
)
async def top_up_code(call: Call, idempotency_key: str, body: TopUpRequest) -> Answer[Operation]:
    """Adds value to a code that the provider already knows."""
    return _answer(
        *await call.gateway.operations.move_balance(_asking(call, idempotency_key), body)
    )


@routes("GET", OPERATION, Scope.ORDERS_READ)
async def get_operation(call: Call, operation_id: str) -> Operation:
    """The state of a cancel, a payment change, a redeem or a top-up."""
    return (
        await call.gateway.operations.repository.get(call.programme, operation_id)
    ).record.view()


def _asking(call: Call, idempotency_key: str) -> OperationContext:
    return OperationContext(call.programme, call.client.name, idempotency_key, max_wait(call))


def _answer(operation: OperationRecord, created: bool) -> Answer[Operation]:
    return recorded(
        operation.view(),
        OPERATION.format(programme=operation.programme, operation_id=operation.id),
        created=created,
        pending=operation.status in (OperationStatus.QUEUED, OperationStatus.UNCONFIRMED),
        done=200,
    )
