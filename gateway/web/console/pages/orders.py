"""Finding an order, and what happened to it."""

from base64 import urlsafe_b64decode, urlsafe_b64encode

from msgspec.structs import replace

from gateway.ledger.records import is_position, name_in
from gateway.lib.errors import BadRequest, NotFound
from gateway.operations.repository import on_order
from gateway.orders.views import order_view
from gateway.store import CannotDecrypt
from gateway.telemetry.links import links_to
from gateway.web.console.search import Search, find_orders
from gateway.web.console.visits import Pages, Redirect, Screen, Visit, address
from schemas.lifecycle import Status
from schemas.pages import bad_cursor

MOST_OPERATIONS = 100

_CONTEXT = "console-search"

pages = Pages()


@pages("POST", "/orders")
async def search_orders(visit: Visit) -> Redirect:
    """The text may be a customer's id, and proxies log addresses, so it travels encrypted."""
    search = visit.read(Search)
    found = await find_orders(visit.gateway, search, None)
    if search.text and len(found.data) == 1 and not found.next_cursor:
        return Redirect(address("orders", found.data[0].id))
    encrypted = search.text and _sealed(visit, search.text)
    return Redirect(
        address("orders", find=encrypted, status=search.status, programme=search.programme)
    )


@pages("GET", "/orders")
async def list_orders(visit: Visit) -> Screen:
    encrypted, cursor = visit.fields.pop("find", None), visit.fields.pop("cursor", None)
    if cursor and not is_position(cursor):
        raise bad_cursor()
    search = replace(visit.read(Search), text=encrypted and _opened(visit, encrypted))
    found = await find_orders(visit.gateway, search, cursor)
    values = {
        "search": search,
        "query": {"find": encrypted, "status": search.status, "programme": search.programme},
        "statuses": list(Status),
        "orders": [order_view(order) for order in found.data],
        "cursor": cursor,
        "next_cursor": found.next_cursor,
    }
    return Screen("orders.html", values)


@pages("GET", "/orders/{order_id}")
async def show_order(visit: Visit) -> Screen:
    gateway = visit.gateway
    versioned = await gateway.orders.repository.locate(
        visit.path["order_id"], gateway.registry.programmes
    )
    if versioned is None:
        raise NotFound("order")
    order, repository = versioned.record, gateway.operations.repository
    positions = await repository.positions(
        order.programme, on_order(order.id), limit=MOST_OPERATIONS, newest_first=True
    )
    operations = await repository.load_many(order.programme, [name_in(each) for each in positions])
    origins = links_to(order.traceparent)
    # The template gets views, which hold no codes.
    values = {
        "order": order_view(order),
        "client": order.client,
        "operations": [each.record.view() for each in operations],
        "trace_id": f"{origins[0].context.trace_id:032x}" if origins else None,
    }
    return Screen("order.html", values)


def _sealed(visit: Visit, text: str) -> str:
    return urlsafe_b64encode(
        visit.gateway.store.encryptor.encrypt(text.encode(), _CONTEXT)
    ).decode()


def _opened(visit: Visit, encrypted: str) -> str:
    try:
        return visit.gateway.store.encryptor.decrypt(
            urlsafe_b64decode(encrypted), _CONTEXT
        ).decode()
    except (CannotDecrypt, ValueError):
        raise BadRequest("search_unreadable", "That search link is broken. Search again.") from None
