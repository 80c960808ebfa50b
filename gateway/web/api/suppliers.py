"""The supplier side. The gateway keeps nothing here: each call goes straight to the provider."""

from collections.abc import Awaitable, Callable
from functools import partial

from gateway.config import Scope
from gateway.connections import Connection
from gateway.lib.errors import NotFound
from gateway.web.api.routes import Call, Handler, Routes
from gateway.web.responses import Answer
from providers.errors import OutcomeUnknown, ProviderError
from providers.http import Write
from schemas.features import Feature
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

routes = Routes("Suppliers")

ORDERS = "/v1/suppliers/{connection}/orders"
ORDER = f"{ORDERS}/{{order_id}}"
ITEM = f"{ORDER}/items/{{item_id}}"

_ERRORS = {
    409: "`not_supported`, `invalid_transition`, or another refusal by the provider.",
    502: "The provider could not be read, or the change may have been made: read the order.",
}
_FIVE_DOLLARS = {"amount": "5.00", "currency": "USD"}


def _route(
    method: str, path: str, example: object = None, status: int = 200
) -> Callable[[Handler], Handler]:
    statuses = {status: "As the provider now shows it."}
    return routes(method, path, Scope.SUPPLIER, statuses=statuses, errors=_ERRORS, example=example)


@_route("GET", ORDERS)
async def list_supplier_orders(
    call: Call, connection: str, query: SupplierOrderQuery
) -> Page[SupplierOrder]:
    """Incoming orders, newest first. One that awaits the supplier is `accepted`."""
    return await _granted(call, connection).adapter.list_supplier_orders(query)


@_route("GET", ORDER)
async def get_supplier_order(call: Call, connection: str, order_id: str) -> SupplierOrder:
    """One incoming order, by the provider's id."""
    order = await _granted(call, connection).adapter.read_supplier_order(order_id)
    if order is None:
        raise NotFound("order")
    return order


@_route("POST", f"{ORDER}/accept")
async def accept_supplier_order(call: Call, connection: str, order_id: str) -> SupplierOrder:
    """Takes an order from `accepted` to `processing`."""
    granted = _granted(call, connection)
    return await _change(granted, order_id, partial(granted.adapter.prepare_accept, order_id))


@_route("POST", f"{ORDER}/reject", {"reason": "No longer made"})
async def reject_supplier_order(
    call: Call, connection: str, order_id: str, body: RejectRequest
) -> SupplierOrder:
    """Takes an order from `accepted` to `failed`."""
    granted = _granted(call, connection)
    return await _change(granted, order_id, partial(granted.adapter.prepare_reject, order_id, body))


@_route(
    "POST", f"{ORDER}/dispatch", {"tracking": {"number": "T1", "url": "https://example.com/T1"}}
)
async def dispatch_supplier_order(
    call: Call, connection: str, order_id: str, body: DispatchRequest
) -> SupplierOrder:
    """Takes an order from `processing` to `fulfilled`."""
    granted = _granted(call, connection)
    prepare = partial(granted.adapter.prepare_dispatch, order_id, body)
    return await _change(granted, order_id, prepare)


@_route(
    "POST",
    ORDERS,
    {
        "catalogue_token": "example-token",
        "reference": "sale-77",
        "member": {"id": "e-17", "name": "Test Customer"},
        "items": [{"name": "Notebook", "member_paid": _FIVE_DOLLARS, "cost": _FIVE_DOLLARS}],
    },
    status=201,
)
async def create_supplier_order(
    call: Call, connection: str, body: SupplierOrderRequest
) -> Answer[SupplierOrder]:
    """Reports a sale made on the supplier's own site. Each call bills the programme once more."""
    granted = _granted(call, connection, Feature.SUPPLIER_CREATE_ORDER)
    order = await granted.send_unrecorded(partial(granted.adapter.prepare_supplier_order, body))
    return Answer(order, status=201)


@_route("POST", f"{ITEM}/assets", {"type": "unique_code", "label": "Code", "value": "EXAMPLE0CODE"})
async def attach_supplier_asset(
    call: Call, connection: str, order_id: str, item_id: str, body: AssetRequest
) -> SupplierOrder:
    """Gives an item its code, link or image."""
    granted = _granted(call, connection, Feature.SUPPLIER_ASSETS)
    await granted.send_unrecorded(partial(granted.adapter.prepare_asset, order_id, item_id, body))
    return await _read_back(granted, order_id)


@_route("PATCH", ITEM, {"status": "accepted", "reason": "backorder", "notes": "Due next week"})
async def update_supplier_item(
    call: Call, connection: str, order_id: str, item_id: str, body: ItemUpdate
) -> SupplierOrder:
    """Sets one item's status, reason and carrier. Each call applies its `adjustment` once more."""
    granted = _granted(call, connection, Feature.SUPPLIER_UPDATE_ITEM)
    prepare = partial(granted.adapter.prepare_item_update, order_id, item_id, body)
    await granted.send_unrecorded(prepare)
    return await _read_back(granted, order_id)


def _granted(call: Call, name: str, feature: Feature = Feature.SUPPLIER_ORDERS) -> Connection:
    if name not in call.client.suppliers or name not in call.gateway.connections:
        raise NotFound("connection")
    connection = call.gateway.connections[name]
    connection.require(feature)
    return connection


async def _change(
    connection: Connection, order_id: str, prepare: Callable[[], Awaitable[list[Write[None]]]]
) -> SupplierOrder:
    await connection.send_all_unrecorded(prepare)
    return await _read_back(connection, order_id)


async def _read_back(connection: Connection, order_id: str) -> SupplierOrder:
    """A failure here must not read as "nothing happened, try again": the change has been made."""
    try:
        order = await connection.adapter.read_supplier_order(order_id)
    except ProviderError:
        order = None
    if order is None:
        raise OutcomeUnknown("not_read_back", "it took the change, but could not then be read")
    return order
