"""Quotes and orders."""

from litestar import Controller, Response, get, patch, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody
from litestar.status_codes import HTTP_200_OK

from gateway.config import Config, Scope
from gateway.ledger.values import Versioned
from gateway.orders import handovers, listing
from gateway.orders.model.records import OrderRecord
from gateway.orders.service import OrderService
from gateway.orders.views.order import order_view
from gateway.telemetry.links import name_order
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.idempotency import PENDING, PREFER, REPLAYED, recorded
from gateway.web.api.request import ApiRequest
from schemas.codes import IssuedCode
from schemas.handover import HandoverQuery
from schemas.lifecycle import Status
from schemas.orders import Order, OrderPreview, OrderQuery, Quote
from schemas.pages import Page
from schemas.requests import OrderRequest, OrderUpdate

_EXAMPLE = {
    "reference": "award-1041",
    "customer": {
        "id": "e-17",
        "name": "Test Customer",
        "email": "customer@example.com",
        "phone": "+44 20 7946 0000",
    },
    "recipient": {"country": "GB"},
    "items": [{"reward": "treat-10"}],
    "max_total": {"amount": "15.00", "currency": "GBP"},
}
_BULK = "`bulk` marks one of a run, which gives way to other orders and to codes."
_BATCH = (
    "The name of the list that the order is from, percent-encoded. It is not compared on a replay, "
    "which gives it to an order that has none."
)
_NOT_ACCEPTABLE = "Invalid, not deliverable or over a limit. Nothing is recorded."


class OrderController(Controller):
    """The routes that quote, preview, place, read and correct a programme's orders."""

    path = "/programmes/{programme:str}"
    tags = ("Orders",)

    @post(
        "/quotes",
        operation_id="create_quote",
        guards=[requires_scope(Scope.CATALOGUE_READ), requires_programme],
        status_code=HTTP_200_OK,
        contract=Contract(
            errors={422: _NOT_ACCEPTABLE},
            example={
                "recipient": {"country": "GB"},
                "items": [{"reward": "treat-10", "quantity": 2}],
            },
        ),
    )
    async def create_quote(
        self,
        programme: FromPath[str],
        data: JSONBody[OrderRequest],
        orders: NamedDependency[OrderService],
    ) -> Quote:
        """Prices a basket from the cached catalogue. Nothing is recorded or reserved."""
        return orders.quote(programme, data)

    @post(
        "/orders",
        operation_id="create_order",
        guards=[requires_scope(Scope.ORDERS_WRITE), requires_programme],
        contract=Contract(
            statuses={
                201: "Recorded, and every provider has answered. A refusal shows as `failed`.",
                202: f"{PENDING} Or it is `held`: see its `hold`.",
                200: REPLAYED,
            },
            errors={
                409: "`bought_before_restore`: that key bought, but a restore lost its request.",
                410: "That key's order has been removed by retention. It is not bought again.",
                422: f"{_NOT_ACCEPTABLE} `idempotency_key_reused`: that key with another request.",
            },
            headers={"Prefer": f"{PREFER['Prefer']} {_BULK}", "Batch": _BATCH},
            example=_EXAMPLE,
            idempotent=True,
            rereads=True,
        ),
    )
    async def create_order(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        data: JSONBody[OrderRequest],
        orders: NamedDependency[OrderService],
    ) -> Response[Order]:
        """Places an order. One key buys once: after a 5xx or no answer, retry with the same key."""
        order, created = await orders.place(
            programme,
            data,
            key=request.idempotency_key,
            client=request.user.name,
            wait=request.max_wait,
            bulk=request.is_bulk,
            batch=request.batch,
            earlier=request.earlier,
        )
        return recorded(
            order_view(order),
            f"/v1/programmes/{programme}/orders/{order.id}",
            created=created,
            pending=order.status in (Status.QUEUED, Status.UNCONFIRMED, Status.HELD),
            done=201,
        )

    @post(
        "/order-previews",
        operation_id="preview_order",
        guards=[requires_scope(Scope.ORDERS_WRITE), requires_programme],
        status_code=HTTP_200_OK,
        contract=Contract(
            errors={422: _NOT_ACCEPTABLE}, example=_EXAMPLE, idempotent=True, rereads=True
        ),
    )
    async def preview_order(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        data: JSONBody[OrderRequest],
        orders: NamedDependency[OrderService],
    ) -> OrderPreview:
        """Checks an order and its key as placing it would. Nothing is recorded or reserved."""
        return await orders.preview(
            programme, data, key=request.idempotency_key, earlier=request.earlier
        )

    @get(
        "/orders",
        operation_id="list_orders",
        guards=[requires_scope(Scope.ORDERS_READ), requires_programme],
    )
    async def list_orders(
        self,
        programme: FromPath[str],
        params: NamedDependency[OrderQuery],
        orders: NamedDependency[OrderService],
    ) -> Page[Order]:
        """Lists orders, newest first.

        With `updated_since`, alone or beside `status`, they are in order of last change.
        """
        return await listing.list_orders(orders.repository, programme, params)

    @get(
        "/handovers",
        operation_id="list_handovers",
        guards=[requires_scope(Scope.ORDERS_READ), requires_programme],
    )
    async def list_handovers(
        self,
        programme: FromPath[str],
        params: NamedDependency[HandoverQuery],
        config: NamedDependency[Config],
        orders: NamedDependency[OrderService],
    ) -> Page[Order]:
        """Lists the orders whose hand-over needs a person, oldest first."""
        return await handovers.page(orders.repository, config, [programme], params)

    @get(
        "/orders/{order_id:str}",
        operation_id="get_order",
        guards=[requires_scope(Scope.ORDERS_READ), requires_programme],
    )
    async def get_order(
        self,
        programme: FromPath[str],
        order_id: FromPath[str],
        orders: NamedDependency[OrderService],
    ) -> Order:
        """An order as the gateway last heard of it. No provider is asked."""
        return order_view((await _load(orders, programme, order_id)).record)

    @patch(
        "/orders/{order_id:str}",
        operation_id="update_order",
        guards=[requires_scope(Scope.ORDERS_WRITE), requires_programme],
        contract=Contract(
            errors={
                409: "`not_supported` names the provider, or the order is not placed or has ended.",
                502: "The provider may or may not have made the change. It is safe to repeat.",
            },
            example={"recipient": {"email": "new.address@example.com"}},
        ),
    )
    async def update_order(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[OrderUpdate],
        orders: NamedDependency[OrderService],
    ) -> Order:
        """Corrects the customer or the recipient, at the provider and then here."""
        versioned = await _load(orders, programme, order_id)
        return order_view(await orders.update(versioned, data, by=request.user.name))

    @get(
        "/orders/{order_id:str}/codes",
        operation_id="list_order_codes",
        guards=[requires_scope(Scope.CODES_READ), requires_programme],
    )
    async def list_order_codes(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        orders: NamedDependency[OrderService],
    ) -> Response[Page[IssuedCode]]:
        """Every code, PIN and link that has arrived, on one page. They appear nowhere else.

        The first read makes an item's `handover` `collected`, unless somebody else is sending it.
        """
        codes = await orders.read_codes(programme, order_id, client=request.user.name)
        return Response(Page(codes), headers={"Cache-Control": "no-store"})


async def _load(orders: OrderService, programme: str, order_id: str) -> Versioned[OrderRecord]:
    versioned = await orders.repository.get(programme, order_id)
    name_order(versioned.record.id)
    return versioned
