"""GiftPro's endpoints. Every path ends in a slash."""

import base64
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Annotated, Any, ClassVar

from aiohttp import web
from msgspec import Meta, Struct

from gateway.sandbox.calls import Call, Json, VendorError, VendorOperation, json_reply
from gateway.sandbox.giftpro import catalogue, clock, orders
from gateway.sandbox.giftpro.codes import SPENDABLE, Code
from gateway.sandbox.giftpro.switches import SWITCHES, VOUCHERS_PER_PAGE, as_published, as_sold
from gateway.sandbox.provider import REFERENCE_SWITCHES, Change, Order, Provider, read
from gateway.sandbox.stock import Goods

_PAGE_SIZE = 50
_BAD_KEY = (401, "The API key is not recognised", "invalid_api_key")
_CODE_STATUSES = (*SPENDABLE, "Redeemed", "Void", "Chargeback", "Not Yet Valid", "Expired")
# The balance event that leads to each status with nothing left to spend.
_EMPTIED_BY = {"Redeemed": "Redeemed", "Void": "Refund", "Chargeback": "Chargeback"}


class _Query(Struct, rename={"domain_id": "domainID", "page": "p"}):
    domain_id: int = catalogue.DOMAIN_ID
    page: Annotated[int, Meta(ge=0)] | None = None


class _Movement(Struct, rename={"location_id": "locationID"}):
    location_id: int
    amount: str | int | float | None = None


class _Refund(Struct, rename="camel"):
    release_codes: orders.Flag = False


class GiftPro(Provider):
    """The simulated GiftPro: its vouchers, orders, refunds and code balances."""

    kind = "giftpro"
    account: ClassVar[Json] = {
        "api_key": "sandbox-giftpro-key",
        "domain_id": catalogue.DOMAIN_ID,
        "method_id": catalogue.EMAIL_METHOD,
        "location_id": catalogue.LOCATION_ID,
    }
    product_id_field = "productID"
    item_id_field = "rowID"
    known_switches = SWITCHES | REFERENCE_SWITCHES

    def __init__(self, advance_after: float | None) -> None:
        super().__init__(advance_after)
        self._codes: dict[str, Code] = {}
        self._oldest_first: list[Order] = []
        self._events: list[Json] = []

    def operations(self) -> list[VendorOperation]:
        return [
            VendorOperation("list_products", "GET", "/vouchers/", self._list_vouchers),
            VendorOperation("get_product", "GET", "/vouchers/{id}/", self._get_voucher),
            VendorOperation("list_categories", "GET", "/categories/", self._list_categories),
            VendorOperation("list_orders", "GET", "/orders/", self._list_orders),
            VendorOperation("create_order", "POST", "/orders/", self._create_order),
            VendorOperation("get_order", "GET", "/orders/{id}/", self._get_order),
            VendorOperation("update_order", "POST", "/orders/{id}/", self._update_order),
            VendorOperation("get_rows", "GET", "/orders/{id}/rows/", self._get_rows),
            VendorOperation("refund_order", "POST", "/orders/{id}/refund/", self._refund),
            VendorOperation("get_code", "GET", "/codes/{code}/", self._get_code),
            VendorOperation("redeem_code", "POST", "/codes/{code}/redeem/", self._redeem),
            VendorOperation("top_up_code", "POST", "/codes/{code}/topup/", self._top_up),
            VendorOperation("list_balance_events", "GET", "/balance_events/", self._list_events),
        ]

    def authenticate(self, call: Call) -> None:
        key = base64.b64encode(f"{self.account['api_key']}:".encode()).decode()
        if call.authorization != f"Basic {key}":
            raise VendorError(*_BAD_KEY)

    def error_reply(self, error: VendorError) -> web.Response:
        if error.status == 404 and "bare_404" in self.switches:
            return web.Response(status=404)
        if error.status == 401 and "basic_challenge" in self.switches:
            challenge = {"WWW-Authenticate": 'Basic realm="API"'}
            return web.Response(status=401, text="Unauthorized", headers=challenge)
        reason = error.reason or "invalid_params"
        result = {"type": "error", "reason": reason, "messages": [error.message]}
        return json_reply({"result": result}, error.status)

    def expire_credentials(self) -> web.Response:
        return self.error_reply(VendorError(*_BAD_KEY))

    def starting_products(self) -> Iterable[Json]:
        return catalogue.starting_vouchers(self.url)

    def product_from(self, product_id: int, goods: Goods) -> Json:
        return catalogue.voucher(self.url, product_id, goods)

    def forget_order(self, order: Order) -> None:
        super().forget_order(order)
        self._oldest_first.remove(order)

    def reset(self) -> None:
        super().reset()
        for state in (self._codes, self._oldest_first, self._events):
            state.clear()

    def status_of(self, order: Order) -> str:
        return str(order.document["status"])

    def item_statuses(self, order: Order) -> list[str]:
        return [row["status"] for row in order.items]

    def price_of(self, order: Order) -> Decimal:
        return sum((Decimal(str(row["total"])) for row in order.items), Decimal(0))

    def codes_issued(self, order: Order) -> list[str]:
        return [row["redeemCode"] for row in order.items]

    def ledger_entry(self, order: Order) -> Json:
        return super().ledger_entry(order) | {"refunded": order.document["refunded"]}

    def step(self, order: Order) -> bool:
        """An order is complete when made; all that can follow is codes that were withheld."""
        withheld, order.codes_withheld = order.codes_withheld, False
        return withheld

    def apply(self, order: Order, items: list[Json], change: Change) -> None:
        order.document["lastChanged"] = clock.local_time()
        if change.status is None:
            return
        if change.item is None and change.status not in _CODE_STATUSES:
            order.document["status"] = change.status
            return
        for code in self._codes_of(items):
            if change.status in _EMPTIED_BY and code.balance:
                self._move(code, _EMPTIED_BY[change.status], -code.balance)
            code.set_status(change.status)

    def _list_vouchers(self, call: Call) -> list[Json]:
        size = VOUCHERS_PER_PAGE if "paged_vouchers" in self.switches else None
        page = self._page(call, list(self.products.values()), size)
        vouchers = [as_published(voucher, self.switches) for voucher in page]
        if vouchers and call.has_fault("malformed_product"):
            vouchers[0] = vouchers[0] | {"name": None, "price": "on request", "currencyCode": 826}
        return vouchers

    def _get_voucher(self, call: Call) -> Json:
        return as_published(self.find_product(call.path["id"]), self.switches)

    def _list_categories(self, call: Call) -> Json:
        ours = read(call.query, _Query).domain_id == catalogue.DOMAIN_ID
        return {"data": catalogue.categories() if ours else []}

    def _list_orders(self, call: Call) -> list[Json]:
        listed = _newest_first(
            call, self._oldest_first, "orders.dateCreated", lambda o: o.document["dateCreated"]
        )
        return [self._shown(order, call) for order in self._page(call, listed, _PAGE_SIZE)]

    def _list_events(self, call: Call) -> Json:
        listed = _newest_first(call, self._events, "created", lambda each: each["created"])
        if "silent_voids" in self.switches:
            listed = [event for event in listed if event["type"] != "Refund"]
        return {"data": self._page(call, listed, _PAGE_SIZE)}

    def _page(self, call: Call, entries: list[Any], size: int | None) -> list[Any]:
        asked = read(call.query, _Query).page
        number = 1 if asked is None else asked + ("pages_from_zero" in self.switches)
        if number < 1:
            raise orders.invalid("p starts at 1")
        page = call.page_of(entries, number, size)
        if number > 1 and not (size and page) and "past_end_404" in self.switches:
            raise VendorError(404, "No such page", "not_found")
        return page

    def _create_order(self, call: Call) -> Json:
        request = read(call.body, orders.NewOrder)
        orders.check(request, self.products, self.switches)
        chosen = [
            (item, as_sold(self.products[str(item.product_id)], self.switches))
            for item in request.listed_items()
        ]
        values = [orders.value_of(item, product) for item, product in chosen]
        order_id, rows = next(self.ids), []
        for (item, product), value in zip(chosen, values, strict=True):
            charged = Decimal(0) if orders.is_on(request.complimentary) else value
            row = orders.write_row(next(self.ids), order_id, item, product, charged)
            rows.append(row)
            code = self._codes[row["redeemCode"]] = Code(row, product)
            self._move(code, "Activation", value)
            if orders.has_stock_limit(product):
                self.products[str(item.product_id)]["remainingStock"] -= 1
        document = orders.write_order(order_id, request, rows)
        order = self.store_order(call, order_id, request.reference, document, rows)
        self._oldest_first.append(order)
        self._add_transaction(order, "Payment")
        return self._shown(order, call)

    def _get_order(self, call: Call) -> list[Json]:
        return [self._shown(self.find_order(call.path["id"]), call)]

    def _update_order(self, call: Call) -> list[Json]:
        order = self.find_order(call.path["id"])
        customer = read(call.body, orders.Customer)
        if "update_keeps_email" in self.switches:
            customer.email = None
        orders.set_customer(order.document, customer)
        self.record("update", order, request=call.body)
        return self._get_order(call)

    def _get_rows(self, call: Call) -> Json:
        """An object keyed by row id, as clients find it, though the documents show a list."""
        order = self.find_order(call.path["id"])
        withheld = {"redeemCode": ""} if order.codes_withheld else {}
        return {
            str(code.row["rowID"]): code.as_row()
            | {"status": call.status_word(code.row["status"]), **withheld}
            for code in self._codes_of(order.items)
        }

    def _refund(self, call: Call) -> list[Json]:
        release = orders.is_on(read(call.body, _Refund).release_codes)
        order = self.find_order(call.path["id"])
        if order.document["refunded"]:
            self.record("repeated_refund", order)
            raise VendorError(400, "This order was refunded before", "order_already_refunded")
        if any(code.is_used() for code in self._codes_of(order.items)):
            raise VendorError(400, "A voucher in this order has been used", "voucher_used")
        order.document["refunded"] = True
        self._add_transaction(order, "Refund")
        self.apply(order, order.items, Change("Void"))
        self.record("refund", order, release_codes=release)
        return self._get_order(call)

    def _get_code(self, call: Call) -> Json:
        code = self._find_code(call, call.query.get("locationID"))
        return code.as_lookup() | {"status": call.status_word(code.row["status"])}

    def _redeem(self, call: Call) -> Json:
        movement = read(call.body, _Movement)
        code = self._find_code(call, movement.location_id)
        if code.row["status"] not in SPENDABLE:
            raise VendorError(400, f"The code is {code.row['status']}", "code_not_redeemable")
        # No amount spends everything.
        amount = code.balance if movement.amount is None else orders.read_amount(movement.amount)
        if amount > code.balance:
            raise VendorError(400, "The amount is more than the balance", "insufficient_balance")
        if amount < code.balance and not code.row["partiallyRedeemable"]:
            raise VendorError(400, "The code must be spent all at once", "not_partially_redeemable")
        code.set_status("Partially Redeemed" if amount < code.balance else "Redeemed")
        self._record_movement("redeem", code, amount)
        return self._move(code, "Redeemed", -amount, movement.location_id)

    def _top_up(self, call: Call) -> Json:
        movement = read(call.body, _Movement)
        if movement.amount is None:
            raise VendorError(400, "amount is required", "missing_required_field")
        amount = orders.read_amount(movement.amount)
        code = self._find_code(call, movement.location_id)
        if code.row["status"] in ("Void", "Chargeback", "Expired"):
            raise VendorError(400, f"The code is {code.row['status']}", "code_not_redeemable")
        if code.row["status"] == "Redeemed":
            code.set_status("Partially Redeemed")
        self._record_movement("top_up", code, amount)
        return self._move(code, "Topup", amount, movement.location_id)

    def _find_code(self, call: Call, location: int | str | None) -> Code:
        if call.path["code"] not in self._codes:
            raise VendorError(404, "No such code", "not_found")
        if location is not None and str(location) not in map(str, catalogue.LOCATIONS):
            raise VendorError(400, "The code cannot be spent there", "location_not_allowed")
        return self._codes[call.path["code"]]

    def _codes_of(self, rows: list[Json]) -> list[Code]:
        return [self._codes[row["redeemCode"]] for row in rows]

    def _move(self, code: Code, kind: str, amount: Decimal, location: int | None = None) -> Json:
        self._events.append(code.move(next(self.ids), kind, amount, location))
        return self._events[-1]

    def _add_transaction(self, order: Order, kind: str) -> None:
        if "transactions" in self.switches:
            order.document.setdefault("transactions", []).append(
                {
                    "transactionID": next(self.ids),
                    "type": kind,
                    "amount": order.document["total"] * (-1 if kind == "Refund" else 1),
                    "currencyCode": order.document["currencyCode"],
                    "created": clock.local_time(),
                }
            )

    def _record_movement(self, kind: str, code: Code, amount: Decimal) -> None:
        order = self.orders[str(code.row["orderID"])]
        self.record(kind, order, code=code.row["redeemCode"], amount=f"{amount:.2f}")

    def _shown(self, order: Order, call: Call) -> Json:
        shown = order.document | {"status": call.status_word(order.document["status"])}
        if self.hides_reference(order, call):
            del shown["paymentReferenceID"]
        return shown


def _newest_first(
    call: Call, oldest_first: list[Any], field: str, date_of: Callable[[Any], str]
) -> list[Any]:
    """The entries within the query's date filters on `field`, newest first."""
    query = read(call.query, _Query)
    start, end = 0, len(oldest_first) if query.domain_id == catalogue.DOMAIN_ID else 0
    for name, date in call.query.items():
        if not name.startswith(field):
            continue
        comparison = name.removeprefix(field)
        if not re.fullmatch(clock.PATTERN, date):
            raise orders.invalid(f"{name} must look like 2030-01-31 09:00:00")
        before = bisect_left(oldest_first, date, key=date_of)
        after = bisect_right(oldest_first, date, key=date_of)
        start = max(start, {"[gt]": after, "[gte]": before, "": before}.get(comparison, start))
        end = min(end, {"[lt]": before, "[lte]": after, "": after}.get(comparison, end))
    return oldest_first[start:end][::-1]
