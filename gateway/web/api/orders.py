"""Quotes and orders."""

from gateway.config import Scope
from gateway.ledger.values import Versioned
from gateway.orders import listing
from gateway.orders.records import OrderRecord
from gateway.orders.views import codes_view, order_view
from gateway.telemetry.links import name_order
from gateway.web.api.idempotency import PENDING, PREFER, REPLAYED, max_wait, recorded
from gateway.web.api.routes import PROGRAMME, Call, Routes
from gateway.web.responses import Answer
from schemas.codes import IssuedCode
from schemas.lifecycle import Status
from schemas.orders import Order, OrderPreview, OrderQuery, Quote
from schemas.pages import Page
from schemas.requests import OrderRequest, OrderUpdate

routes = Routes("Orders")

ORDER = f"{PROGRAMME}/orders/{{order_id}}"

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
_NOT_ACCEPTABLE = "Invalid, not deliverable or over a limit. Nothing is recorded."


@routes(
    "POST",
    f"{PROGRAMME}/quotes",
    Scope.CATALOGUE_READ,
    errors={422: _NOT_ACCEPTABLE},
    example={"recipient": {"country": "GB"}, "items": [{"reward": "treat-10", "quantity": 2}]},
)
async def create_quote(call: Call, body: OrderRequest) -> Quote:
    """Prices a basket from the cached catalogue. Nothing is recorded or reserved."""
    return call.gateway.orders.quote(call.programme, body)


@routes(
    "POST",
    f"{PROGRAMME}/orders",
    Scope.ORDERS_WRITE,
    statuses={
        201: "Recorded, and every provider has answered. A refusal shows as `failed`.",
        202: PENDING,
        200: REPLAYED,
    },
    errors={
        409: "`bought_before_restore`: that key has bought, but a restore lost its order.",
        410: "That key's order has been removed by retention. It is not bought again.",
        422: f"{_NOT_ACCEPTABLE} `idempotency_key_reused`: that key with another request.",
    },
    headers=PREFER,
    example=_EXAMPLE,
)
async def create_order(call: Call, idempotency_key: str, body: OrderRequest) -> Answer[Order]:
    """Places an order. One key buys once: after a 5xx or no answer, retry with the same key."""
    order, created = await call.gateway.orders.place(
        call.programme, body, key=idempotency_key, client=call.client.name, wait=max_wait(call)
    )
    return recorded(
        order_view(order),
        ORDER.format(programme=call.programme, order_id=order.id),
        created=created,
        pending=order.status in (Status.QUEUED, Status.UNCONFIRMED),
        done=201,
    )


@routes(
    "POST",
    f"{PROGRAMME}/order-previews",
    Scope.ORDERS_WRITE,
    errors={422: _NOT_ACCEPTABLE},
    example=_EXAMPLE,
)
async def preview_order(call: Call, idempotency_key: str, body: OrderRequest) -> OrderPreview:
    """Checks an order and its key as placing it would. Nothing is recorded or reserved."""
    return await call.gateway.orders.preview(call.programme, body, key=idempotency_key)


@routes("GET", f"{PROGRAMME}/orders", Scope.ORDERS_READ)
async def list_orders(call: Call, query: OrderQuery) -> Page[Order]:
    """Newest first. With `updated_since` alone or beside `status`: in order of last change."""
    return await listing.list_orders(call.gateway.orders.repository, call.programme, query)


@routes("GET", ORDER, Scope.ORDERS_READ)
async def get_order(call: Call, order_id: str) -> Order:
    """An order as the gateway last heard of it. No provider is asked."""
    return order_view((await _load(call, order_id)).record)


@routes(
    "PATCH",
    ORDER,
    Scope.ORDERS_WRITE,
    errors={
        409: "`not_supported` names the provider, or the order is not placed or has ended.",
        502: "The provider may or may not have made the change. It is safe to repeat.",
    },
    example={"recipient": {"email": "new.address@example.com"}},
)
async def update_order(call: Call, order_id: str, body: OrderUpdate) -> Order:
    """Corrects the customer or the recipient, at the provider and then here."""
    versioned = await _load(call, order_id)
    return order_view(await call.gateway.orders.update(versioned, body, by=call.client.name))


@routes("GET", f"{ORDER}/codes", Scope.CODES_READ)
async def list_order_codes(call: Call, order_id: str) -> Answer[Page[IssuedCode]]:
    """Every code, PIN and link that has arrived, on one page. They appear nowhere else."""
    codes = codes_view((await _load(call, order_id)).record)
    return Answer(Page(codes), headers={"Cache-Control": "no-store"})


async def _load(call: Call, order_id: str) -> Versioned[OrderRecord]:
    versioned = await call.gateway.orders.repository.get(call.programme, order_id)
    name_order(versioned.record.id)
    return versioned
