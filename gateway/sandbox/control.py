"""The control API: reads each provider's true state, and changes it."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Annotated, Any, TypeVar

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from gateway.sandbox.calls import Json, VendorError, json_reply, merge
from gateway.sandbox.faults import PINGBACK, FaultRule, FaultRules
from gateway.sandbox.listener import Listener
from gateway.sandbox.provider import Change, Order, Shortfall
from gateway.sandbox.stock import synthetic_goods

T = TypeVar("T")
_FIRST_SYNTHETIC_ID = 1_000_000


class _Steps(Struct, forbid_unknown_fields=True):
    steps: Annotated[int, Meta(ge=1, le=10)] = 1


class _Timer(Struct, forbid_unknown_fields=True):
    advance_after: Annotated[float, Meta(ge=0)] | None


class _EmptyAccount(Struct, forbid_unknown_fields=True):
    shows: Shortfall = "in_reply"


class _Switches(Struct, forbid_unknown_fields=True):
    on: list[str]


class _Batch(Struct, forbid_unknown_fields=True):
    count: Annotated[int, Meta(ge=1, le=100_000)]
    seed: int = 0


def control_app(listeners: Mapping[str, Listener]) -> web.Application:
    app = web.Application()
    for kind, listener in listeners.items():
        controls = _Controls(listener)
        for method, path, handle in (
            ("GET", "ledger", controls.ledger),
            ("GET", "actions", controls.actions),
            ("GET", "calls", controls.calls),
            ("GET", "faulted-writes", controls.faulted_writes),
            ("GET", "orders/{id}", controls.order),
            ("DELETE", "orders/{id}", controls.forget_order),
            ("POST", "orders/{id}/advance", controls.advance),
            ("POST", "orders/{id}/status", controls.set_status),
            ("POST", "advance", controls.advance_all),
            ("PUT", "timer", controls.set_timer),
            ("GET", "faults", controls.faults),
            ("POST", "faults", controls.add_fault),
            ("DELETE", "faults", controls.clear_faults),
            ("PUT", "listener", controls.accept),
            ("DELETE", "listener", controls.refuse),
            ("PUT", "funds", controls.refill_account),
            ("DELETE", "funds", controls.empty_account),
            ("GET", "switches", controls.switches),
            ("PUT", "switches", controls.set_switches),
            ("GET", "products", controls.products),
            ("POST", "products", controls.add_product),
            ("POST", "products/generate", controls.generate_products),
            ("GET", "products/{key}", controls.product),
            ("PATCH", "products/{key}", controls.edit_product),
            ("DELETE", "products/{key}", controls.remove_product),
            ("POST", "reset", controls.reset),
        ):
            app.router.add_route(method, f"/_control/{kind}/{path}", partial(_answer, handle))
    return app


async def _answer(
    handle: Callable[[web.Request], Awaitable[Any]], request: web.Request
) -> web.Response:
    try:
        return json_reply(await handle(request))
    except msgspec.DecodeError as error:
        return json_reply({"error": str(error)}, 400)
    except VendorError as error:
        return json_reply({"error": error.message}, error.status)


async def _body(request: web.Request, shape: type[T]) -> T:
    return msgspec.json.decode(await request.read() or b"{}", type=shape)


class _Controls:
    """The control API's handlers for one simulated provider."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._provider = listener.provider
        self._operations = [PINGBACK, *(each.name for each in self._provider.operations())]

    async def ledger(self, request: web.Request) -> list[Json]:
        provider, reference = self._provider, request.query.get("reference")
        orders = provider.by_reference.get(reference, []) if reference else provider.orders.values()
        return [provider.ledger_entry(order) for order in orders]

    async def actions(self, request: web.Request) -> list[Json]:
        kind = request.query.get("kind")
        return [action for action in self._provider.actions if kind in (None, action["kind"])]

    async def calls(self, _: web.Request) -> dict[str, int]:
        return {name: self._provider.calls[name] for name in self._operations}

    async def faulted_writes(self, _: web.Request) -> list[Json]:
        return self._provider.faulted_writes

    async def order(self, request: web.Request) -> Json:
        order = self._order(request)
        entry = self._provider.ledger_entry(order)
        return {**entry, "document": order.document, "items": order.items}

    async def forget_order(self, request: web.Request) -> None:
        self._provider.forget_order(self._order(request))

    async def advance(self, request: web.Request) -> Json:
        for _ in range((await _body(request, _Steps)).steps):
            self._provider.step(self._order(request))
        return await self.order(request)

    async def advance_all(self, request: web.Request) -> None:
        for _ in range((await _body(request, _Steps)).steps):
            for order in self._provider.orders.values():
                self._provider.step(order)

    async def set_status(self, request: web.Request) -> Json:
        change = await _body(request, Change)
        order = self._order(request)
        items = [
            item
            for index, item in enumerate(order.items)
            if change.item in (None, index, str(item[self._provider.item_id_field]))
        ]
        if not items:
            raise VendorError(404, f"No item {change.item}; give its position from 0, or its id")
        if change.status is not None:
            self._provider.cancel_timer(order.id)
        if change.withhold_codes is not None:
            order.codes_withheld = change.withhold_codes
        if change.hide_reference is not None:
            order.reference_hidden = change.hide_reference
        self._provider.apply(order, items, change)
        merge(order.document, change.fields)
        for item in items:
            merge(item, change.item_fields)
        return await self.order(request)

    async def set_timer(self, request: web.Request) -> None:
        self._provider.advance_after = (await _body(request, _Timer)).advance_after
        for order in self._provider.orders.values():
            self._provider.schedule(order)

    async def faults(self, _: web.Request) -> list[FaultRule]:
        return self._provider.faults.listed()

    async def add_fault(self, request: web.Request) -> None:
        fault = await _body(request, FaultRule)
        if fault.operation not in ("*", *self._operations):
            known = ", ".join(sorted(set(self._operations)))
            raise VendorError(400, f"No operation {fault.operation!r}; use * or one of: {known}")
        self._provider.faults.add(fault)

    async def clear_faults(self, _: web.Request) -> None:
        self._provider.faults = FaultRules(self._provider.kind)

    async def accept(self, _: web.Request) -> None:
        await self._listener.accept()

    async def refuse(self, _: web.Request) -> None:
        await self._listener.refuse()

    async def refill_account(self, _: web.Request) -> None:
        self._provider.set_shortfall(None)

    async def empty_account(self, request: web.Request) -> None:
        self._provider.set_shortfall((await _body(request, _EmptyAccount)).shows)

    async def switches(self, _: web.Request) -> Json:
        return {"on": sorted(self._provider.switches), "known": self._provider.known_switches}

    async def set_switches(self, request: web.Request) -> None:
        self._provider.set_switches((await _body(request, _Switches)).on)

    async def products(self, _: web.Request) -> list[Json]:
        return list(self._provider.products.values())

    async def product(self, request: web.Request) -> Json:
        return self._provider.find_product(request.match_info["key"])

    async def add_product(self, request: web.Request) -> Json:
        product = await _body(request, Json)
        if self._provider.product_id_field not in product:
            raise VendorError(400, f"A product needs its {self._provider.product_id_field}")
        self._provider.put_product(product)
        return product

    async def edit_product(self, request: web.Request) -> Json:
        changes = await _body(request, Json)
        product = await self.product(request)
        id_field = self._provider.product_id_field
        if id_field in changes:
            self._provider.remove_product(product)
        merge(product, changes)
        self._provider.put_product(product)
        return product

    async def remove_product(self, request: web.Request) -> None:
        self._provider.remove_product(await self.product(request))

    async def generate_products(self, request: web.Request) -> Json:
        batch = await _body(request, _Batch)
        taken = (int(key) for key in self._provider.products if key.isdecimal())
        first = max(_FIRST_SYNTHETIC_ID, max(taken, default=0) + 1)
        for product_id, goods in enumerate(synthetic_goods(batch.count, batch.seed), first):
            self._provider.put_product(self._provider.product_from(product_id, goods))
        return {"products": len(self._provider.products)}

    async def reset(self, _: web.Request) -> None:
        self._provider.reset()
        await self._listener.accept()

    def _order(self, request: web.Request) -> Order:
        return self._provider.find_order(request.match_info["id"])
