"""What every simulated provider keeps: products, orders, a ledger, timers and faults."""

import asyncio
import itertools
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, ClassVar, Literal, TypeVar

import msgspec
from aiohttp import web

from gateway.sandbox.calls import Call, Json, VendorError, VendorOperation, json_reply, timestamp
from gateway.sandbox.faults import FaultRules
from gateway.sandbox.stock import Goods

T = TypeVar("T")
# How an empty account shows: an order is cancelled at once, or at its next step, or is refused.
Shortfall = Literal["in_reply", "later", "as_refusal"]
# No vendor promises that its replies to a create, a read and a list show the same fields.
REFERENCE_SWITCHES = {
    "create_hides_reference": "The reply to a new order leaves out the caller's reference",
    "get_hides_reference": "A read of one order leaves out the caller's reference",
    "list_hides_reference": "The list of orders leaves out the caller's reference",
}


def read(content: Json, shape: type[T]) -> T:
    """Vendors take numbers as text too. A value that does not fit becomes the vendor's error."""
    return msgspec.convert(content, shape, strict=False)


@dataclass
class Order:
    id: str
    reference: str | None
    units: int
    document: Json
    items: list[Json]
    request: Json
    reference_hidden: bool
    codes_withheld: bool
    created_at: str = field(default_factory=timestamp)


class Change(msgspec.Struct, forbid_unknown_fields=True):
    """What the control API does to an order. Any transition is allowed."""

    status: str | None = None
    item: int | str | None = None
    tracking_id: str | None = None
    tracking_url: str | None = None
    carrier: str | None = None
    comment: str | None = None
    event: Json | None = None
    assets: Json | None = None
    instructions: str | None = None
    terms: str | None = None
    payment_status: str | None = None
    withhold_codes: bool | None = None
    hide_reference: bool | None = None
    fields: Json = {}
    item_fields: Json = {}


class Provider(ABC):
    """The base of a simulated provider: its products, orders, ledger, timers and faults."""

    kind: ClassVar[str]
    account: ClassVar[Json]
    product_id_field: ClassVar[str] = "id"
    item_id_field: ClassVar[str] = "id"
    invalid_status: ClassVar[int] = 400
    # Other ways in which the vendor's documents let it behave: each name, and what it changes.
    known_switches: ClassVar[Mapping[str, str]] = {}

    def __init__(self, advance_after: float | None) -> None:
        self.url = ""
        self.advance_after = advance_after
        self.faults = FaultRules(self.kind)
        self.switches: frozenset[str] = frozenset()
        self.calls: Counter[str] = Counter()
        self.products: dict[str, Json] = {}
        self.orders: dict[str, Order] = {}
        self.by_reference: dict[str, list[Order]] = {}
        self.actions: list[Json] = []
        self.faulted_writes: list[Json] = []
        self._timers: dict[Hashable, asyncio.TimerHandle] = {}
        # Counting from the clock keeps ids from repeating across restarts.
        self.ids = itertools.count(time.time_ns() // 10_000)

    @abstractmethod
    def operations(self) -> list[VendorOperation]: ...

    @abstractmethod
    def authenticate(self, call: Call) -> None: ...

    @abstractmethod
    def error_reply(self, error: VendorError) -> web.Response: ...

    @abstractmethod
    def expire_credentials(self) -> web.Response:
        """Reply as to a credential that is no longer good."""

    @abstractmethod
    def starting_products(self) -> Iterable[Json]: ...

    @abstractmethod
    def product_from(self, product_id: int, goods: Goods) -> Json: ...

    @abstractmethod
    def status_of(self, order: Order) -> str: ...

    @abstractmethod
    def item_statuses(self, order: Order) -> list[str]: ...

    @abstractmethod
    def price_of(self, order: Order) -> Decimal:
        """The price of an order's goods alone."""

    def codes_issued(self, order: Order) -> list[str]:
        return []

    @abstractmethod
    def step(self, order: Order) -> bool:
        """Move one step along the happy path; False when there is none to take."""

    @abstractmethod
    def apply(self, order: Order, items: list[Json], change: Change) -> None: ...

    def answer(self, operation: VendorOperation, call: Call) -> web.Response:
        try:
            self.authenticate(call)
            return json_reply(operation.handle(call))
        except msgspec.ValidationError as error:
            missing = "missing required" in str(error)
            reason = "missing_required_field" if missing else "invalid_params"
            return self.error_reply(VendorError(self.invalid_status, str(error), reason))
        except VendorError as error:
            return self.error_reply(error)

    def reset(self) -> None:
        self._cancel_timers()
        self.faults = FaultRules(self.kind)
        self.switches = frozenset()
        for state in (self.calls, self.products, self.orders, self.by_reference, self.actions):
            state.clear()
        self.faulted_writes.clear()
        for product in self.starting_products():
            self.put_product(product)

    def set_switches(self, names: Iterable[str]) -> None:
        """Turns these on, and all others off."""
        if unknown := sorted(set(names) - self.known_switches.keys()):
            known = ", ".join(self.known_switches) or "none"
            raise VendorError(400, f"No switch {unknown[0]!r}; {self.kind} has: {known}")
        self.switches = frozenset(names)

    def set_shortfall(self, shortfall: Shortfall | None) -> None:
        """Empties the account, or with None refills it."""
        raise VendorError(404, f"{self.kind} has no prepaid account")

    async def close(self) -> None:
        self._cancel_timers()

    def put_product(self, product: Json) -> None:
        self.products[str(product[self.product_id_field])] = product

    def remove_product(self, product: Json) -> None:
        del self.products[str(product[self.product_id_field])]

    def find_product(self, key: str) -> Json:
        """By id, or failing that by SKU."""
        by_sku = (product for product in self.products.values() if product.get("sku") == key)
        product = self.products.get(key) or next(by_sku, None)
        if product is None:
            raise VendorError(404, f"No product {key}", "not_found")
        return product

    def find_order(self, order_id: str) -> Order:
        if order_id not in self.orders:
            raise VendorError(404, f"No order {order_id}", "not_found")
        return self.orders[order_id]

    def store_order(
        self,
        call: Call,
        order_id: int | str,
        reference: str | None,
        document: Json,
        items: list[Json],
    ) -> Order:
        """Make an order. Like the real providers, accept a reference that was seen before."""
        order = self.orders[str(order_id)] = Order(
            id=str(order_id),
            reference=reference,
            units=sum(item.get("quantity", 1) for item in items),
            document=document,
            items=items,
            request=call.body,
            reference_hidden=call.has_fault("hide_reference"),
            codes_withheld=call.has_fault("withhold_codes"),
        )
        if reference:
            self.by_reference.setdefault(reference, []).append(order)
        self.schedule(order)
        return order

    def forget_order(self, order: Order) -> None:
        """As if it had never been made."""
        self.cancel_timer(order.id)
        del self.orders[order.id]
        if order.reference:
            self.by_reference[order.reference].remove(order)

    def hides_reference(self, order: Order, call: Call) -> bool:
        """A reply to an update or a refund shows the order as a read does."""
        verb = call.operation.partition("_")[0]
        reply = verb if verb in ("create", "list") else "get"
        return order.reference_hidden or f"{reply}_hides_reference" in self.switches

    def record(self, kind: str, order: Order, **details: Any) -> None:
        entry = {"kind": kind, "order_id": order.id, "reference": order.reference}
        self.actions.append({**entry, "at": timestamp(), **details})

    def ledger_entry(self, order: Order) -> Json:
        return {
            "id": order.id,
            "reference": order.reference,
            "reference_hidden": order.reference_hidden,
            "status": self.status_of(order),
            "item_statuses": self.item_statuses(order),
            "units": order.units,
            "price": f"{self.price_of(order):.2f}",
            "codes": self.codes_issued(order),
            "codes_withheld": order.codes_withheld,
            "created_at": order.created_at,
            "request": order.request,
        }

    def schedule(self, order: Order) -> None:
        self.cancel_timer(order.id)
        if self.advance_after is not None:
            self.later(order.id, self.advance_after, lambda: self._tick(order))

    def later(self, key: Hashable, seconds: float, work: Callable[[], object]) -> None:
        def run() -> None:
            del self._timers[key]
            work()

        self._timers[key] = asyncio.get_running_loop().call_later(seconds, run)

    def cancel_timer(self, key: Hashable) -> None:
        if timer := self._timers.pop(key, None):
            timer.cancel()

    def _tick(self, order: Order) -> None:
        if self.step(order):
            self.schedule(order)

    def _cancel_timers(self) -> None:
        for key in list(self._timers):
            self.cancel_timer(key)
