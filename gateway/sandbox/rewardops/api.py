"""RewardOps' token, order and supplier endpoints."""

import base64
import secrets
import time
from collections.abc import Iterable
from decimal import Decimal
from http.client import responses
from typing import ClassVar

from aiohttp import web

from gateway.sandbox.calls import Call, Json, VendorError, VendorOperation, json_reply, timestamp
from gateway.sandbox.provider import REFERENCE_SWITCHES, Change, Order, Provider, Shortfall, read
from gateway.sandbox.rewardops import catalogue, orders, requests
from gateway.sandbox.rewardops.items import ItemEndpoints
from gateway.sandbox.rewardops.replies import ok, paged
from gateway.sandbox.rewardops.switches import SWITCHES
from gateway.sandbox.stock import Goods

_TOKEN_SECONDS = 7200
_BAD_TOKEN = "invalid_token"
_EXPIRED = "The access token expired"
# Where a supplier may move an item. Keeping its status is always allowed.
_MOVES = {
    "PENDING": ("PROCESSING", "SENT", "DELIVERED", "REJECTED", "CANCELED"),
    "PROCESSING": ("PENDING", "SENT", "DELIVERED", "REJECTED", "CANCELED"),
    "SENT": ("DELIVERED", "RETURNED"),
    "DELIVERED": ("RETURNED",),
}


class RewardOps(Provider):
    """The simulated RewardOps: its tokens, orders and supplier endpoints."""

    kind = "rewardops"
    account: ClassVar[Json] = {
        "client_id": "sandbox-rewardops-id",
        "client_secret": "sandbox-rewardops-secret",
        "program_id": catalogue.PROGRAM_ID,
        "supplier_id": catalogue.SUPPLIER_ID,
    }
    known_switches = SWITCHES | REFERENCE_SWITCHES

    def __init__(self, advance_after: float | None) -> None:
        super().__init__(advance_after)
        self._items = ItemEndpoints(self.products, lambda: self.switches)
        self._token_expiry: dict[str, float] = {}
        self._by_supplier_order_id: dict[str, Order] = {}
        self._by_member: dict[str, list[Order]] = {}
        self._shortfall: Shortfall | None = None
        # Orders that an empty account took, and cancels at their next step.
        self._unfunded: set[str] = set()

    def operations(self) -> list[VendorOperation]:
        items = "/api/v4/programs/{program_id}/items"
        placed = "/api/v4/programs/{program_id}/orders"
        supplied = "/api/v4/suppliers/{supplier_id}/orders"
        item = supplied + "/{id}/order_items/{item_id}"
        return [
            VendorOperation("token", "POST", "/api/v4/auth/token", self._issue_token),
            VendorOperation("list_products", "GET", items, self._items.list_items),
            VendorOperation(
                "list_changed_products", "GET", items + "/bulk", self._items.list_changed
            ),
            VendorOperation("get_product", "GET", items + "/{id}", self._items.get_item),
            VendorOperation("create_order", "POST", placed, self._create_order),
            VendorOperation("list_orders", "GET", placed, self._list_orders),
            VendorOperation("get_order", "GET", placed + "/{id}", self._get_order),
            VendorOperation("update_order", "PATCH", placed + "/{id}", self._update_order),
            VendorOperation(
                "update_items", "PATCH", placed + "/{id}/order_items", self._update_items
            ),
            VendorOperation("refund_order", "POST", placed + "/{id}/refunds", self._refund),
            VendorOperation("create_supplier_order", "POST", supplied, self._create_supplier_order),
            VendorOperation("list_supplier_orders", "GET", supplied, self._list_orders),
            VendorOperation("get_supplier_order", "GET", supplied + "/{id}", self._get_order),
            VendorOperation("update_supplier_item", "PATCH", item, self._update_supplier_item),
            VendorOperation("create_asset", "POST", item + "/order_assets", self._create_asset),
        ]

    def authenticate(self, call: Call) -> None:
        if call.operation == "token":
            pair = f"{self.account['client_id']}:{self.account['client_secret']}"
            if call.authorization != f"Basic {base64.b64encode(pair.encode()).decode()}":
                raise VendorError(401, "Unknown client")
            return
        scheme, _, token = call.authorization.partition(" ")
        if scheme != "Bearer" or token not in self._token_expiry:
            raise VendorError(401, "The access token is invalid", _BAD_TOKEN)
        if self._token_expiry[token] < time.time():
            raise VendorError(401, _EXPIRED, _BAD_TOKEN)
        for owner in ("program_id", "supplier_id"):
            if call.path.get(owner) not in (None, str(self.account[owner])):
                raise VendorError(401, f"That {owner} is not yours")

    def error_reply(self, error: VendorError) -> web.Response:
        status, message = error.status, error.message
        if error.reason == _BAD_TOKEN:
            challenge = f'Bearer realm="api", error="{_BAD_TOKEN}", error_description="{message}"'
            headers = {"WWW-Authenticate": challenge}
            return web.Response(status=status, content_type="text/html", headers=headers)
        if status == 504:
            return web.Response(status=status)
        reason = "Parameter Error" if status == 400 else responses.get(status, "Error")
        document = {"code": status, "reason": reason, "detail": message}
        return json_reply({"status": "error", "result": {"error": document}}, status)

    def expire_credentials(self) -> web.Response:
        self._token_expiry = dict.fromkeys(self._token_expiry, 0)
        return self.error_reply(VendorError(401, _EXPIRED, _BAD_TOKEN))

    def starting_products(self) -> Iterable[Json]:
        return catalogue.starting_items(self.url)

    def product_from(self, product_id: int, goods: Goods) -> Json:
        return catalogue.item(self.url, product_id, goods)

    def put_product(self, product: Json) -> None:
        super().put_product(product)
        self._items.note_change(product)

    def remove_product(self, product: Json) -> None:
        super().remove_product(product)
        self._items.note_change(product)

    def forget_order(self, order: Order) -> None:
        super().forget_order(order)
        self._by_member[order.document["member"]["id"]].remove(order)

    def reset(self) -> None:
        super().reset()
        self._items.backdate()
        self._by_supplier_order_id.clear()
        self._by_member.clear()
        self._shortfall = None
        self._unfunded.clear()

    def set_shortfall(self, shortfall: Shortfall | None) -> None:
        self._shortfall = shortfall

    def status_of(self, order: Order) -> str:
        words = set(self.item_statuses(order))
        return words.pop() if len(words) == 1 else "MIXED"

    def item_statuses(self, order: Order) -> list[str]:
        return [orders.status_of(item) for item in order.items]

    def price_of(self, order: Order) -> Decimal:
        costs = (cost for item in order.items for cost in item["program_cost"].values())
        # The control API can put anything in an item's fields.
        prices = (cost.get("item", 0) for cost in costs if isinstance(cost, dict))
        return sum((Decimal(str(price)) for price in prices), Decimal(0))

    def codes_issued(self, order: Order) -> list[str]:
        return [code["value"] for item in order.items for code in item["assets"].get("codes", ())]

    def ledger_entry(self, order: Order) -> Json:
        return super().ledger_entry(order) | {"payment_status": order.document["payment_status"]}

    def step(self, order: Order) -> bool:
        if order.id in self._unfunded:
            self._unfunded.remove(order.id)
            self.record("unfunded", order)
            for item in order.items:
                item["fulfillment"] |= {
                    "status": "CANCELLED",
                    "status_reason": "insufficient_escrow",
                }
            orders.touch(order.document, order.items)
            return True
        if order.document["payment_status"] != "PAID":
            return False
        moved = [item for item in order.items if orders.step_item(item, self.switches)]
        if moved:
            orders.touch(order.document, order.items)
        return bool(moved)

    def apply(self, order: Order, items: list[Json], change: Change) -> None:
        fields = {
            "status": change.status,
            "status_notes": change.comment,
            "carrier_name": change.carrier,
            "carrier_tracking": change.tracking_id,
            "carrier_url": change.tracking_url,
            "instructions": change.instructions,
            "terms_and_conditions": change.terms,
        }
        for item in items:
            item["fulfillment"] |= {key: each for key, each in fields.items() if each is not None}
            orders.issue_code(item, self.switches)
            if change.assets is not None:
                item["assets"] = dict(change.assets)
        if change.event:
            event = {"description": "", "type": "notice", "date": timestamp(), "amount": {}}
            order.document["suppliers"][0]["order_events"].append(event | change.event)
        if change.payment_status:
            order.document["payment_status"] = change.payment_status
        orders.touch(order.document, order.items)

    def _issue_token(self, call: Call) -> Json:
        if call.body.get("grant_type") != "client_credentials":
            raise VendorError(400, "grant_type must be client_credentials")
        token, now = secrets.token_hex(32), int(time.time())
        self._token_expiry[token] = now + _TOKEN_SECONDS
        lifetime = {"expires_in": _TOKEN_SECONDS, "created_at": now}
        return {"access_token": token, "token_type": "bearer", **lifetime}

    def _create_order(self, call: Call) -> Json:
        request = read(call.body, requests.NewOrder)
        reference, member = request.program_order_id, request.member
        document = orders.new_order(self._new_id(), reference, member, request.payment_status)
        for line in request.items:
            item, offered = self._items.find_token(line.item_order_token)
            orders.add_line(document, line, item, offered, member, self.ids, self.switches)
        if self._shortfall == "as_refusal":
            raise VendorError(422, "The program's escrow does not cover this order")
        order = self._store_order(call, document)
        if self._shortfall:
            self._unfunded.add(order.id)
        if self._shortfall == "in_reply":
            self.step(order)
        return self._reply(order, call)

    def _create_supplier_order(self, call: Call) -> Json:
        request = read(call.body, requests.NewSupplierOrder)
        if request.program_id != catalogue.PROGRAM_ID:
            raise VendorError(404, "No such program")
        if request.item_order_token != catalogue.OFFSITE_TOKEN:
            self._items.find_token(request.item_order_token)
        document = orders.new_order(self._new_id(), None, request.member, "PAID")
        orders.add_offsite_lines(document, request, self.ids)
        order = self._store_order(call, document)
        self.cancel_timer(order.id)
        self.record("supplier_order", order, supplier_order_id=request.supplier_order_id)
        return self._reply(order, call)

    def _list_orders(self, call: Call) -> Json:
        query = read(call.query, requests.OrderQuery)
        start, end = query.period()
        member = query.member_id
        if (
            member is None
            and "lists_need_member" in self.switches
            and "supplier_id" not in call.path
        ):
            raise VendorError(400, "Validation failed for parameter member_id: is required")
        date = "created_at" if "lists_by_creation" in self.switches else "updated_at"
        found = [
            order
            for order in (
                self.orders.values() if member is None else self._by_member.get(member, ())
            )
            if start <= order.document[date] <= end and _visible_suppliers(order, call)
        ]
        if query.sort_by == "newest":
            found.reverse()
        return paged(
            call, query, "orders", found, lambda each: self._shown(each, call, query.detailed)
        )

    def _get_order(self, call: Call) -> Json:
        return ok(order=self._shown(self._look_up(call), call, detailed=True))

    def _update_order(self, call: Call) -> Json:
        update = read(call.body, requests.PaymentUpdate)
        return self._set_payment(call, update.payment_status, update.payment_status_notes)

    def _update_items(self, call: Call) -> Json:
        update = read(call.body, requests.ItemsPaymentUpdate)
        return self._set_payment(call, update.order_item_payment_status, update.status_notes)

    def _set_payment(self, call: Call, status: str, notes: str | None) -> Json:
        order = self._look_up(call)
        before = order.document["payment_status"]
        if before in ("REJECTED", "REFUNDED") and status != before:
            raise VendorError(409, f"The payment is already {before}")
        self.record("payment", order, status=status, notes=notes)
        self._settle(order, status)
        if status != before:
            self.schedule(order)
        return self._get_order(call)

    def _refund(self, call: Call) -> Json:
        reason = {"refund_reason_description": call.query.get("refund_reason_description", "")}
        refund = read(call.body | reason, requests.Refund)
        order = self.find_order(call.path["id"])
        ids = {
            x.order_item_external_id for part in refund.order_suppliers for x in part.order_items
        }
        named = [item for item in order.items if item["id"] in ids]
        if order.document["payment_status"] == "REFUNDED" or any(map(orders.is_refunded, named)):
            self.record("repeated_refund", order)
            raise VendorError(409, "The order is already refunded")
        suppliers = {str(each["id"]): each for each in order.document["suppliers"]}
        if not suppliers.keys() >= {str(each.supplier_id) for each in refund.order_suppliers}:
            raise VendorError(
                400, "Validation failed for parameter supplier_id: is not in the order"
            )
        for part in refund.order_suppliers:
            costs = [cost for item in part.order_items for cost in item.program_cost]
            total = sum((cost.amount for cost in costs + part.fulfillment.program_cost), Decimal(0))
            supplier = suppliers[str(part.supplier_id)]
            orders.add_event(supplier, "refund", refund.refund_reason_description, -total)
        self.record("refund", order, reason=refund.refund_reason_description, request=call.body)
        if "refunds_by_item" in self.switches:
            for item in named:
                item["payment_status"] = "REFUNDED"
            unsent = [item for item in named if orders.status_of(item) in orders.UNSENT]
            self.apply(order, unsent, Change("CANCELLED"))
        else:
            self._settle(order, "REFUNDED")
        return ok(order=self._shown(order, call, detailed=True))

    def _settle(self, order: Order, payment_status: str) -> None:
        stops = payment_status in ("REJECTED", "REFUNDED")
        unsent = [item for item in order.items if stops and orders.status_of(item) in orders.UNSENT]
        self.apply(order, unsent, Change("CANCELLED", payment_status=payment_status))

    def _update_supplier_item(self, call: Call) -> Json:
        update = read(call.body, requests.ItemUpdate)
        if "lower_case_statuses" in self.switches and not update.order_item_status.islower():
            raise VendorError(400, "Validation failed for parameter order_item_status: is unknown")
        order, supplier, item = self._supplied_item(call)
        before, status = orders.status_of(item).upper(), update.order_item_status.upper()
        if status != before and status not in _MOVES.get(before, ()):
            raise VendorError(409, f"An item that is {before} cannot become {status}")
        for name in ("status_notes", *orders.CARRIER_FIELDS):
            if getattr(update, name) is not None:
                item["fulfillment"][name] = getattr(update, name)
        if amount := update.adjustment_amount:
            kind = "refund" if amount.is_signed() else "fee"
            orders.add_event(supplier, kind, update.adjustment_description or "", amount)
        self.apply(order, [item], Change(status))
        self.cancel_timer(order.id)
        self.record("item_update", order, item_id=item["id"], request=call.body)
        return self._reply(order, call)

    def _create_asset(self, call: Call) -> Json:
        asset = read(call.body, requests.NewAsset)
        order, _, item = self._supplied_item(call)
        added = orders.add_asset(item, asset)
        orders.touch(order.document, order.items)
        self.record("asset", order, item_id=item["id"], request=call.body)
        return ok(order_asset=added)

    def _supplied_item(self, call: Call) -> tuple[Order, Json, Json]:
        order = self._look_up(call)
        (supplier,) = _visible_suppliers(order, call)
        for item in supplier["items"]:
            if item["id"] == call.path["item_id"]:
                return order, supplier, item
        raise VendorError(404, "No such order item")

    def _look_up(self, call: Call) -> Order:
        lookup, key = read(call.query | call.body, requests.Lookup), call.path["id"]
        if lookup.use_program_order_id:
            visible = (each for each in self.by_reference.get(key, ()) if not each.reference_hidden)
            order = next(visible, None)
        elif lookup.use_supplier_order_id:
            order = self._by_supplier_order_id.get(key)
        else:
            order = self.orders.get(key)
        if order is None or not _visible_suppliers(order, call):
            if "foreign_order_401" in self.switches:
                raise VendorError(401, "That order is not yours")
            raise VendorError(404, "No such order")
        return order

    def _new_id(self) -> str:
        return f"{next(self.ids):x}"

    def _store_order(self, call: Call, document: Json) -> Order:
        items = [item for supplier in document["suppliers"] for item in supplier["items"]]
        order = self.store_order(
            call, document["id"], document["program_order_id"], document, items
        )
        self._by_supplier_order_id.setdefault(items[0]["fulfillment"]["supplier_order_id"], order)
        self._by_member.setdefault(document["member"]["id"], []).append(order)
        return order

    def _reply(self, order: Order, call: Call) -> Json:
        detailed = str((call.query | call.body).get("detailed")).lower() == "true"
        return ok(order=self._shown(order, call, detailed))

    def _shown(self, order: Order, call: Call, detailed: bool) -> Json:
        def shown_item(item: Json) -> Json:
            word = call.status_word(orders.status_of(item))
            word = word.lower() if "lower_case_statuses" in self.switches else word
            fulfillment = item["fulfillment"] | {"status": word}
            return (
                item
                | {"fulfillment": fulfillment}
                | ({"assets": {}} if order.codes_withheld else {})
            )

        shown = {name: value for name, value in order.document.items() if name != "suppliers"}
        if self.hides_reference(order, call):
            shown["program_order_id"] = None
        if detailed:
            shown["suppliers"] = [
                supplier | {"items": [shown_item(item) for item in supplier["items"]]}
                for supplier in _visible_suppliers(order, call)
            ]
        return shown


def _visible_suppliers(order: Order, call: Call) -> list[Json]:
    """A supplier sees only its own part of an order."""
    supplier_id = call.path.get("supplier_id")
    return [each for each in order.document["suppliers"] if supplier_id in (None, str(each["id"]))]
