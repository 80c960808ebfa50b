"""GPS's endpoints, for ordering systems and for suppliers."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import takewhile
from types import EllipsisType
from typing import ClassVar, Literal

from aiohttp import web
from msgspec import Struct

from gateway.sandbox.calls import (
    Call,
    Filled,
    Json,
    Positive,
    VendorError,
    VendorOperation,
    read_timestamp,
    timestamp,
)
from gateway.sandbox.faults import PINGBACK
from gateway.sandbox.gps import catalogue
from gateway.sandbox.gps.orders import NewOrder, as_created, check_url, write_order
from gateway.sandbox.gps.pingbacks import Pingbacks
from gateway.sandbox.provider import REFERENCE_SWITCHES, Change, Order, Provider, read
from gateway.sandbox.stock import Goods

_DENIED = "HTTP Token: Access denied."
_V4_PAGE_SIZE = 10
# By switch, the calls that the key may then not make.
_FORBIDDEN = {
    "no_reference_lists": ("list_categories", "list_regions", "list_currencies"),
    "no_catalogue_list": ("list_catalogues",),
}


class _ProductQuery(Struct):
    country: str = ""
    delivery_type: str = ""
    minimum_age: int = 0
    status: str = "approved"
    sku: str = ""
    page: Positive = 1

    def keeps(self, product: Json) -> bool:
        countries = (country["name"] for country in product.get("available_countries") or ())
        types = self.delivery_type.split(",")
        return (
            product.get("status", {}).get("name", "").lower() == self.status.lower() == "approved"
            and (not self.country or self.country in countries)
            and (not self.delivery_type or product["delivery_type"]["name"] in types)
            and (not self.sku or product["sku"] == self.sku)
            # As documented: at or above the age given, not below it.
            and (not self.minimum_age or not 0 < (product["minimum_age"] or 0) < self.minimum_age)
        )


class _OrderQuery(Struct):
    status: (
        Literal[
            "pending",
            "processing",
            "dispatched",
            "cancelled",
            "unable to fulfill",
            "cancel requested",
            "pending return",
        ]
        | None
    ) = None
    programme_ref: str | None = None
    since: str | None = None


class _Rejection(Struct):
    reason: Filled


class _Dispatch(Struct):
    dispatch_date: Filled
    tracking_id: str | None = None
    tracking_url: str | None = None


class Gps(Provider):
    """The simulated GPS: its catalogues, orders, supplier actions and pingbacks."""

    kind = "gps"
    account: ClassVar[Json] = {"token": "sandbox-gps-key:sandbox-gps-secret"}
    invalid_status = 422
    known_switches: ClassVar[Mapping[str, str]] = {
        "no_reference_lists": "The key may not list categories, regions or currencies",
        "no_catalogue_list": "The key may not list catalogues, though it may read their products",
        "shared_sku": "A second supplier sells another product as FLASK",
        "unstated_delivery": "TENT shows no delivery charges, though they are billed",
        # GPS has no read of one order.
        **{name: effect for name, effect in REFERENCE_SWITCHES.items() if "get_" not in name},
    }

    def __init__(self, advance_after: float | None) -> None:
        super().__init__(advance_after)
        self._pingbacks = Pingbacks()
        self._by_last_change: dict[str, Order] = {}

    def operations(self) -> list[VendorOperation]:
        categories = list(catalogue.CATEGORIES.values())
        currencies = list(catalogue.CURRENCIES.values())
        dates = dict.fromkeys(("created_at", "updated_at"), catalogue.OPENED)
        catalogues = [each | dates for each in catalogue.CATALOGUES]
        products = "/api/{version:v[24]}/catalogues/{id}/products"
        return [
            VendorOperation("list_categories", "GET", "/api/v2/categories", lambda _: categories),
            VendorOperation(
                "list_regions", "GET", "/api/v2/regions", lambda _: catalogue.regions()
            ),
            VendorOperation("list_currencies", "GET", "/api/v2/currencies", lambda _: currencies),
            VendorOperation("list_catalogues", "GET", "/api/v2/catalogues", lambda _: catalogues),
            VendorOperation("list_products", "GET", products, self._list_products),
            VendorOperation("list_orders", "GET", "/api/v2/orders", self._list_orders),
            VendorOperation("create_order", "POST", "/api/v2/orders", self._create_order),
            VendorOperation("accept_order", "POST", "/api/v2/orders/{id}/accept", self._accept),
            VendorOperation("reject_order", "POST", "/api/v2/orders/{id}/reject", self._reject),
            VendorOperation(
                "dispatch_order", "POST", "/api/v2/orders/{id}/dispatch", self._dispatch
            ),
        ]

    def authenticate(self, call: Call) -> None:
        token = self.account["token"]
        if call.authorization not in (f"Token token={token}", f'Token token="{token}"'):
            raise VendorError(403, _DENIED)
        if any(call.operation in _FORBIDDEN.get(switch, ()) for switch in self.switches):
            raise VendorError(403, "This key does not have permission to use this endpoint")

    def set_switches(self, names: Iterable[str]) -> None:
        super().set_switches(names)
        rival = catalogue.rival_flask(self.url)
        if "shared_sku" in self.switches:
            self.put_product(rival)
        else:
            self.products.pop(str(rival["id"]), None)

    def error_reply(self, error: VendorError) -> web.Response:
        return web.Response(status=error.status, text=error.message)

    def expire_credentials(self) -> web.Response:
        return self.error_reply(VendorError(403, _DENIED))

    def starting_products(self) -> Iterable[Json]:
        return catalogue.starting_products(self.url)

    def product_from(self, product_id: int, goods: Goods) -> Json:
        return catalogue.product(self.url, product_id, goods, f"SYN-{product_id}")

    def forget_order(self, order: Order) -> None:
        super().forget_order(order)
        del self._by_last_change[order.id]

    def reset(self) -> None:
        super().reset()
        self._by_last_change.clear()

    async def close(self) -> None:
        await super().close()
        await self._pingbacks.close()

    def status_of(self, order: Order) -> str:
        return str(order.document["state"])

    def item_statuses(self, order: Order) -> list[str]:
        return [self.status_of(order)] * len(order.items)

    def price_of(self, order: Order) -> Decimal:
        return sum((Decimal(str(line["price"])) for line in order.items), Decimal(0))

    def step(self, order: Order) -> bool:
        match self.status_of(order):
            case "pending":
                self._update(order, state="processing")
            case "processing" if order.document["delivery_type"] in ("Physical", "Prepaid"):
                parcel = f"PK{order.id}"
                link = f"https://parcels.example/track/{parcel}"
                self.apply(order, [], Change("dispatched", tracking_id=parcel, tracking_url=link))
            case "processing":
                self.apply(order, [], Change("dispatched"))
            case _:
                return False
        return True

    def apply(self, order: Order, items: list[Json], change: Change) -> None:
        if change.comment:
            self._comment(order, change.comment)
        fields = {
            "state": change.status,
            "tracking_id": change.tracking_id,
            "tracking_url": change.tracking_url,
            "dispatch_date": timestamp() if change.status == "dispatched" else None,
        }
        self._update(order, **{name: value for name, value in fields.items() if value is not None})

    def _list_products(self, call: Call) -> list[Json]:
        wanted = next((c["id"] for c in catalogue.CATALOGUES if str(c["id"]) == call.path["id"]), 0)
        if not wanted:
            raise VendorError(404, "Catalogue not found")
        query = read(call.query, _ProductQuery)
        products = [
            product
            for product in self.products.values()
            if product.get("catalogue", {}).get("id") == wanted and query.keeps(product)
        ]
        size = _V4_PAGE_SIZE if call.path["version"] == "v4" else None
        page = call.page_of(products, query.page, size)
        if page and call.has_fault("malformed_product"):
            page[0] = page[0] | {"base_price": "on request", "available_countries": "all"}
        if "unstated_delivery" in self.switches:
            return [_without_charges(each) if each["sku"] == "TENT" else each for each in page]
        return page

    def _list_orders(self, call: Call) -> list[Json]:
        query = read(call.query, _OrderQuery)
        since = read_timestamp(query.since, "since") if query.since else ""
        latest_first = reversed(self._by_last_change.values())
        changed = takewhile(lambda order: order.document["updated_at"] >= since, latest_first)
        orders = [
            self._shown(order, call)
            for order in sorted(changed, key=lambda order: order.id)
            if query.status in (None, order.document["state"])
            and query.programme_ref in (None, order.document["programme"]["reference"])
        ]
        return call.page_of(orders)

    def _create_order(self, call: Call) -> Json:
        request = read(call.body, NewOrder)
        product = self.products.get(str(request.order.product_id))
        if product is None:
            raise VendorError(404, "No such product, or it has been withdrawn")
        document = write_order(request, product, self.ids)
        reference = request.order.remote_order
        order = self.store_order(call, document["id"], reference, document, document["line_items"])
        self._comment(order, "Order Created")
        self._by_last_change[order.id] = order
        return as_created(self._shown(order, call))

    def _accept(self, call: Call) -> EllipsisType:
        self._update(self._act(call, "accept", "pending"), state="processing")
        return ...

    def _reject(self, call: Call) -> EllipsisType:
        reason = read(call.body.get("order", {}), _Rejection).reason
        order = self._act(call, "reject", "pending")
        self.apply(order, [], Change("unable to fulfill", comment=reason))
        return ...

    def _dispatch(self, call: Call) -> EllipsisType:
        dispatch = read(call.body.get("order", {}), _Dispatch)
        date = read_timestamp(dispatch.dispatch_date, "dispatch_date")
        check_url(dispatch.tracking_url)
        self._update(
            self._act(call, "dispatch", "processing"),
            state="dispatched",
            dispatch_date=date,
            tracking_id=dispatch.tracking_id,
            tracking_url=dispatch.tracking_url,
        )
        return ...

    def _act(self, call: Call, action: str, required_state: str) -> Order:
        """Finds the order that a supplier acts on, and stops its timer from moving it on."""
        order = self.find_order(call.path["id"])
        if self.status_of(order) != required_state:
            raise VendorError(422, f"Cannot {action} an order that is {self.status_of(order)}")
        self.cancel_timer(order.id)
        self.record(action, order, request=call.body)
        return order

    def _shown(self, order: Order, call: Call) -> Json:
        return order.document | {
            "state": call.status_word(self.status_of(order)),
            "remote_order": "" if self.hides_reference(order, call) else order.reference or "",
        }

    def _comment(self, order: Order, content: str) -> None:
        comment = {"id": next(self.ids), "user_id": 2, "order_id": int(order.id)}
        dates = dict.fromkeys(("created_at", "updated_at"), timestamp())
        order.document["comments"].append({**comment, "content": content, **dates})

    def _update(self, order: Order, **fields: str | None) -> None:
        order.document.update(fields, updated_at=timestamp())
        self._by_last_change[order.id] = self._by_last_change.pop(order.id)
        if url := order.document["pingback_url"]:
            lost = self.faults.next_for(PINGBACK) is not None
            self.record(PINGBACK, order, lost=lost)
            if not lost:
                self.calls[PINGBACK] += 1
                self._pingbacks.send(url)


def _without_charges(product: Json) -> Json:
    places = [place | {"delivery_charge": None} for place in product["available_countries"]]
    return product | {"available_countries": places}
