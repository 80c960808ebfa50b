"""The supplier side. Only a sale or an adjustment that has an Idempotency-Key is recorded."""

from collections.abc import Awaitable, Callable
from functools import partial

from litestar import Controller, Response, get, patch, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.auth import ApiClient
from gateway.config import Scope
from gateway.connections import Connection, Connections
from gateway.ledger.registry import SUPPLIERS
from gateway.lib.errors import NotFound, Unavailable
from gateway.operations.records import ItemAdjustment, OperationRecord, Step
from gateway.operations.service import OperationContext, OperationService
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_scope
from gateway.web.api.idempotency import replay_headers
from gateway.web.api.request import ApiRequest
from providers.errors import OutcomeUnknown, ProviderError, Refused
from providers.http import Write
from schemas.features import Feature
from schemas.operations import Operation, OperationStatus
from schemas.pages import Page
from schemas.supplier import (
    AssetRequest,
    DispatchRequest,
    ItemUpdate,
    RejectRequest,
    SupplierOrder,
    SupplierOrderQuery,
    SupplierOrderRequest,
)

_ERRORS = {
    409: "`not_supported`, `invalid_transition`, or another refusal by the provider.",
    502: "The provider could not be read, or the change may have been made: read the order.",
}
_KEYED_ERRORS = {
    410: "That key's operation has been removed by retention. It is not sent again.",
    502: "`outcome_unknown`: it may have been done. With a key, it is in review: repeat that key.",
    503: "`operation_queued`: it is recorded under its key, and will be sent. Repeat that key.",
}
_FIVE_DOLLARS = {"amount": "5.00", "currency": "USD"}


def _contract(
    example: object = None, status: int = 200, *, keyed: bool = False, rereads: bool = False
) -> Contract:
    statuses = {status: "As the provider now shows it."}
    errors = _ERRORS | _KEYED_ERRORS if keyed else _ERRORS
    return Contract(
        statuses=statuses,
        errors=errors,
        example=example,
        optionally_idempotent=keyed,
        rereads=rereads,
    )


class SupplierController(Controller):
    """The routes by which a supplier reads and works through its incoming orders."""

    path = "/suppliers/{connection:str}/orders"
    tags = ("Suppliers",)
    guards = (requires_scope(Scope.SUPPLIER),)

    @get(operation_id="list_supplier_orders", contract=_contract())
    async def list_supplier_orders(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        params: NamedDependency[SupplierOrderQuery],
        connections: NamedDependency[Connections],
    ) -> Page[SupplierOrder]:
        """Incoming orders, newest first. An order that awaits the supplier is `accepted`."""
        return await _granted(request.user, connections, connection).adapter.list_supplier_orders(
            params
        )

    @get("/{order_id:str}", operation_id="get_supplier_order", contract=_contract())
    async def get_supplier_order(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        order_id: FromPath[str],
        connections: NamedDependency[Connections],
    ) -> SupplierOrder:
        """One incoming order, by the provider's id."""
        order = await _granted(request.user, connections, connection).adapter.read_supplier_order(
            order_id
        )
        if order is None:
            raise NotFound("order")
        return order

    @post(
        "/{order_id:str}/accept",
        operation_id="accept_supplier_order",
        status_code=HTTP_200_OK,
        contract=_contract(),
    )
    async def accept_supplier_order(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        order_id: FromPath[str],
        connections: NamedDependency[Connections],
    ) -> SupplierOrder:
        """Takes an order from `accepted` to `processing`."""
        granted = _granted(request.user, connections, connection)
        return await _change(granted, order_id, partial(granted.adapter.prepare_accept, order_id))

    @post(
        "/{order_id:str}/reject",
        operation_id="reject_supplier_order",
        status_code=HTTP_200_OK,
        contract=_contract({"reason": "No longer made"}),
    )
    async def reject_supplier_order(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[RejectRequest],
        connections: NamedDependency[Connections],
    ) -> SupplierOrder:
        """Takes an order from `accepted` to `failed`."""
        granted = _granted(request.user, connections, connection)
        return await _change(
            granted, order_id, partial(granted.adapter.prepare_reject, order_id, data)
        )

    @post(
        "/{order_id:str}/dispatch",
        operation_id="dispatch_supplier_order",
        status_code=HTTP_200_OK,
        contract=_contract({"tracking": {"number": "T1", "url": "https://example.com/T1"}}),
    )
    async def dispatch_supplier_order(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[DispatchRequest],
        connections: NamedDependency[Connections],
    ) -> SupplierOrder:
        """Takes an order from `processing` to `fulfilled`."""
        granted = _granted(request.user, connections, connection)
        prepare = partial(granted.adapter.prepare_dispatch, order_id, data)
        return await _change(granted, order_id, prepare)

    @post(
        operation_id="create_supplier_order",
        contract=_contract(
            {
                "catalogue_token": "example-token",
                "reference": "sale-77",
                "member": {"id": "e-17", "name": "Test Customer"},
                "items": [
                    {"name": "Notebook", "member_paid": _FIVE_DOLLARS, "cost": _FIVE_DOLLARS}
                ],
            },
            status=201,
            keyed=True,
            rereads=True,
        ),
    )
    async def create_supplier_order(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        data: JSONBody[SupplierOrderRequest],
        connections: NamedDependency[Connections],
        operations: NamedDependency[OperationService],
    ) -> Response[SupplierOrder]:
        """Reports a sale made on the supplier's own site.

        Without an `Idempotency-Key`, each call bills the programme once more.
        """
        granted = _granted(request.user, connections, connection, Feature.SUPPLIER_CREATE_ORDER)
        if request.optional_key is None:
            prepare = partial(granted.adapter.prepare_supplier_order, data)
            return Response(await granted.send_unrecorded(prepare))
        context = _context(request, granted, request.optional_key)
        operation, created = await operations.report_sale(context, granted, data, request.earlier)
        order = _succeeded(operation).supplier_order
        assert order is not None, (
            "a sale succeeds by its reply or by a link, and each has its order"
        )
        return Response(order, headers=replay_headers(created=created))

    @post(
        "/{order_id:str}/items/{item_id:str}/assets",
        operation_id="attach_supplier_asset",
        status_code=HTTP_200_OK,
        contract=_contract({"type": "unique_code", "label": "Code", "value": "EXAMPLE0CODE"}),
    )
    async def attach_supplier_asset(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        order_id: FromPath[str],
        item_id: FromPath[str],
        data: JSONBody[AssetRequest],
        connections: NamedDependency[Connections],
    ) -> SupplierOrder:
        """Gives an item its code, link or image."""
        granted = _granted(request.user, connections, connection, Feature.SUPPLIER_ASSETS)
        await granted.send_unrecorded(
            partial(granted.adapter.prepare_asset, order_id, item_id, data)
        )
        return await _read_back(granted, order_id)

    @patch(
        "/{order_id:str}/items/{item_id:str}",
        operation_id="update_supplier_item",
        contract=_contract(
            {"status": "accepted", "reason": "backorder", "notes": "Due next week"}, keyed=True
        ),
    )
    async def update_supplier_item(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        order_id: FromPath[str],
        item_id: FromPath[str],
        data: JSONBody[ItemUpdate],
        connections: NamedDependency[Connections],
        operations: NamedDependency[OperationService],
    ) -> Response[SupplierOrder]:
        """Sets one item's status, reason and carrier.

        Without an `Idempotency-Key`, each call applies its `adjustment` once more. Without an
        `adjustment`, the key is not used.
        """
        granted = _granted(request.user, connections, connection, Feature.SUPPLIER_UPDATE_ITEM)
        if request.optional_key is None or data.adjustment is None:
            prepare = partial(granted.adapter.prepare_item_update, order_id, item_id, data)
            await granted.send_unrecorded(prepare)
            return Response(await _read_back(granted, order_id))
        context = _context(request, granted, request.optional_key)
        change = ItemAdjustment(order_id, item_id, data)
        operation, created = await operations.adjust_cost(context, granted, change)
        _succeeded(operation)
        order = await _read_back(granted, order_id)
        return Response(order, headers=replay_headers(created=created))


class SupplierOperationController(Controller):
    """The route that withdraws a supplier's queued operation."""

    path = "/suppliers/{connection:str}/operations"
    tags = ("Suppliers",)
    guards = (requires_scope(Scope.SUPPLIER),)

    @post(
        "/{operation_id:str}/cancel",
        operation_id="cancel_supplier_operation",
        status_code=HTTP_200_OK,
        contract=Contract(errors={409: "`operation_sent`: it has been sent, or may have been."}),
    )
    async def cancel_supplier_operation(
        self,
        request: ApiRequest,
        connection: FromPath[str],
        operation_id: FromPath[str],
        connections: NamedDependency[Connections],
        operations: NamedDependency[OperationService],
    ) -> Operation:
        """Withdraws a sale or an adjustment that is still queued. It may be repeated."""
        granted = _granted(request.user, connections, connection)

        def authorise(operation: OperationRecord) -> None:
            if operation.parts[0].provider != granted.name:
                raise NotFound("operation")

        operation = await operations.withdraw(
            SUPPLIERS, operation_id, by=request.user.name, authorise=authorise
        )
        return operation.view()


def _context(request: ApiRequest, connection: Connection, key: str) -> OperationContext:
    return OperationContext.of_supplier(connection.name, request.user.name, key, request.max_wait)


def _succeeded(operation: OperationRecord) -> Step:
    """The operation's step if it succeeded. Raises otherwise, so that a 2xx always means done."""
    (step,) = operation.parts
    if step.status is OperationStatus.SUCCEEDED:
        return step
    if step.status is OperationStatus.REFUSED and step.reason:
        raise Refused(step.reason.code, said=step.reason.message)
    if step.status is OperationStatus.QUEUED:
        raise Unavailable(
            "operation_queued",
            f"It is recorded as {operation.id} and will be sent. To learn the outcome, repeat it "
            "with the same Idempotency-Key. A new key would do it twice.",
        )
    raise OutcomeUnknown("in_review", f"it awaits an operator as case {step.id}; keep its key")


def _granted(
    client: ApiClient,
    connections: Connections,
    name: str,
    feature: Feature = Feature.SUPPLIER_ORDERS,
) -> Connection:
    if name not in client.suppliers or name not in connections:
        raise NotFound("connection")
    connection = connections[name]
    connection.require(feature)
    return connection


async def _change(
    connection: Connection, order_id: str, prepare: Callable[[], Awaitable[list[Write[None]]]]
) -> SupplierOrder:
    await connection.send_all_unrecorded(prepare)
    return await _read_back(connection, order_id)


async def _read_back(connection: Connection, order_id: str) -> SupplierOrder:
    """Reads an order after changing it.

    A failure here must not read as "nothing happened, try again": the change has been made.
    """
    try:
        order = await connection.adapter.read_supplier_order(order_id)
    except ProviderError:
        order = None
    if order is None:
        raise OutcomeUnknown("not_read_back", "it took the change, but could not then be read")
    return order
