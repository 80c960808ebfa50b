"""Cancels, payment changes and voucher codes."""

from litestar import Controller, Response, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.config import Scope
from gateway.operations.records import OperationRecord
from gateway.operations.service import OperationContext, OperationService
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.idempotency import PENDING, PREFER, REPLAYED, recorded
from gateway.web.api.request import ApiRequest
from schemas.codes import CodeDetails, CodeRequest, RedeemRequest, TopUpRequest
from schemas.operations import (
    CancelRequest,
    Operation,
    OperationKind,
    OperationStatus,
    PaymentRequest,
)

_NOT_SUPPORTED = "`not_supported` names the provider and the feature."
_STARTED_BY = {OperationKind.REDEEM: Scope.CODES_REDEEM, OperationKind.TOP_UP: Scope.CODES_WRITE}
_TEN_POUNDS = {"amount": "10.00", "currency": "GBP"}


def _starts_operation(example: object) -> Contract:
    return Contract(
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
        idempotent=True,
    )


class OperationController(Controller):
    """The routes that change an order or a code after purchase, and read those operations."""

    path = "/programmes/{programme:str}"
    tags = ("Operations",)

    @post(
        "/orders/{order_id:str}/cancel",
        operation_id="cancel_order",
        guards=[requires_scope(Scope.ORDERS_WRITE), requires_programme],
        status_code=HTTP_200_OK,
        contract=_starts_operation({"reason": "Awarded in error"}),
    )
    async def cancel_order(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[CancelRequest],
        operations: NamedDependency[OperationService],
    ) -> Response[Operation]:
        """Withdraws what is still queued, and asks the providers to refund the rest.

        `results` says how it went for each fulfilment.
        """
        return _response(*await operations.cancel(_context(request, programme), order_id, data))

    @post(
        "/orders/{order_id:str}/payment",
        operation_id="set_payment",
        guards=[requires_scope(Scope.ORDERS_WRITE), requires_programme],
        status_code=HTTP_200_OK,
        contract=_starts_operation({"status": "paid", "notes": "Points debited"}),
    )
    async def set_payment(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[PaymentRequest],
        operations: NamedDependency[OperationService],
    ) -> Response[Operation]:
        """Tells the provider what became of the customer's payment. Notes alone change no
        status.
        """
        return _response(
            *await operations.set_payment(_context(request, programme), order_id, data)
        )

    @post(
        "/codes/lookup",
        operation_id="look_up_code",
        guards=[requires_scope(Scope.CODES_READ), requires_programme],
        status_code=HTTP_200_OK,
        contract=Contract(
            errors={409: _NOT_SUPPORTED, 502: "The provider could not be read."},
            example={"code": "EXAMPLE0CODE"},
        ),
    )
    async def look_up_code(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        data: JSONBody[CodeRequest],
        operations: NamedDependency[OperationService],
    ) -> CodeDetails:
        """A code's status, balance, expiry and history. Another programme's code is a 404."""
        return await operations.look_up_code(programme, data, client=request.user.name)

    @post(
        "/codes/redeem",
        operation_id="redeem_code",
        guards=[requires_scope(Scope.CODES_REDEEM), requires_programme],
        status_code=HTTP_200_OK,
        contract=_starts_operation({"code": "EXAMPLE0CODE", "amount": _TEN_POUNDS}),
    )
    async def redeem_code(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        data: JSONBody[RedeemRequest],
        operations: NamedDependency[OperationService],
    ) -> Response[Operation]:
        """Spends `amount` of a code's balance, or with `whole_balance` all of it."""
        return _response(*await operations.move_balance(_context(request, programme), data))

    @post(
        "/codes/top-up",
        operation_id="top_up_code",
        guards=[requires_scope(Scope.CODES_WRITE), requires_programme],
        status_code=HTTP_200_OK,
        contract=_starts_operation({"code": "EXAMPLE0CODE", "amount": _TEN_POUNDS}),
    )
    async def top_up_code(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        data: JSONBody[TopUpRequest],
        operations: NamedDependency[OperationService],
    ) -> Response[Operation]:
        """Adds value to a code that the provider already knows."""
        return _response(*await operations.move_balance(_context(request, programme), data))

    @get(
        "/operations/{operation_id:str}",
        operation_id="get_operation",
        guards=[requires_scope(Scope.ORDERS_READ), requires_programme],
    )
    async def get_operation(
        self,
        programme: FromPath[str],
        operation_id: FromPath[str],
        operations: NamedDependency[OperationService],
    ) -> Operation:
        """The state of a cancel, a payment change, a redeem or a top-up."""
        return (await operations.repository.get(programme, operation_id)).record.view()

    @post(
        "/operations/{operation_id:str}/cancel",
        operation_id="cancel_operation",
        guards=[
            requires_scope(Scope.ORDERS_WRITE, alternative=Scope.CODES_REDEEM),
            requires_programme,
        ],
        status_code=HTTP_200_OK,
        contract=Contract(
            statuses={
                200: "It has ended. If `status` is `refused`, none of it happened or ever will.",
                202: "What was queued is withdrawn, and another result is still unresolved.",
            },
            errors={409: "`operation_sent`: it has been sent, or may have been."},
        ),
    )
    async def cancel_operation(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        operation_id: FromPath[str],
        operations: NamedDependency[OperationService],
    ) -> Response[Operation]:
        """Withdraws an operation that is still queued. It may be repeated.

        The key must have the scope that starts this kind of operation.
        """

        def authorise(operation: OperationRecord) -> None:
            request.user.require(_STARTED_BY.get(operation.kind, Scope.ORDERS_WRITE))

        operation = await operations.withdraw(
            programme, operation_id, by=request.user.name, authorise=authorise
        )
        return _response(operation, created=True)


def _context(request: ApiRequest, programme: str) -> OperationContext:
    return OperationContext(programme, request.user.name, request.idempotency_key, request.max_wait)


def _response(operation: OperationRecord, created: bool) -> Response[Operation]:
    return recorded(
        operation.view(),
        f"/v1/programmes/{operation.programme}/operations/{operation.id}",
        created=created,
        pending=operation.status in (OperationStatus.QUEUED, OperationStatus.UNCONFIRMED),
        done=200,
    )
