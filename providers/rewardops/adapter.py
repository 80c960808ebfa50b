"""The calls to RewardOps."""

import dataclasses
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, ClassVar

from msgspec.structs import replace

from providers.calls import given, if_found, read_each, segment
from providers.decoding import UNREADABLE, decode, each_readable, member, readable, timestamp, word
from providers.errors import ProviderError, ReadFailed, Refused
from providers.http import Write
from providers.listings import CatalogueBatch, Listing, Offer, batches_of
from providers.matching import findings
from providers.orders import Changes, Finding, Line, Placement, ProviderOrder, Search
from providers.paging import Sheet, pages, whole_list
from providers.port import Adapter
from providers.probing import Probe
from providers.rewardops import bodies, catalogue, mapping, wire
from providers.rewardops.oauth import OAuthClient
from providers.rewardops.probes import PROBES
from providers.rewardops.replies import (
    ITEM_REFUSALS,
    LIST_REFUSALS,
    ORDER_REFUSALS,
    one,
    parse_page,
)
from providers.rewardops.settings import RewardOpsSettings
from providers.supplying import as_supplier_order, cursor_number
from schemas.catalogue import Category
from schemas.features import Feature
from schemas.lifecycle import PaymentStatus, Status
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

SUPPLIER_FEATURES = (
    Feature.SUPPLIER_ORDERS,
    Feature.SUPPLIER_CREATE_ORDER,
    Feature.SUPPLIER_ASSETS,
    Feature.SUPPLIER_UPDATE_ITEM,
)
SETTABLE_PAYMENTS = ("paid", "pending", "rejected", "refunded")


class RewardOpsAdapter(Adapter[RewardOpsSettings]):
    """The adapter for RewardOps: its items, its members' orders and its supplier side."""

    title = "RewardOps"
    settings_type = RewardOpsSettings
    doubts_zero_price = True
    features = frozenset(
        {
            Feature.CHANGE_LIST,
            Feature.IMPORT_ORDERS,
            Feature.INCREMENTAL_CATALOGUE,
            Feature.CODES,
            Feature.CANCEL,
            Feature.PAYMENT,
            Feature.POINTS,
            *SUPPLIER_FEATURES,
        }
    )
    needs_setting: ClassVar[Mapping[Feature, str]] = {
        Feature.POINTS: "points_code",
        **dict.fromkeys(SUPPLIER_FEATURES, "supplier_id"),
    }
    searches_share_calls = False
    always_needs_postcode = False

    def probes(self) -> Mapping[str, Probe]:
        return PROBES

    async def check(self) -> None:
        params = self._item_params | {"per_page_count": 1}
        await self._page("list_products", f"{self._program}/items", "items", params, 1)

    def fetch_catalogue(self) -> AsyncIterator[CatalogueBatch]:
        return self._items("list_products", "items", {})

    def fetch_catalogue_changes(self, since: datetime) -> AsyncIterator[CatalogueBatch]:
        return self._items("list_changed_products", "items/bulk", {"start_date": timestamp(since)})

    async def prepare_order(self, placement: Placement) -> Write[ProviderOrder]:
        offers = {}
        if self.settings.reread_items:
            reread = await read_each(self._reread, placement.lines)
            placement = replace(placement, lines=[line for line, _ in reread])
            offers = {line.sku: offer for line, offer in reread if offer}
        write = await self._api.write(
            "create_order",
            "POST",
            f"{self._program}/orders",
            bodies.order(placement, self.settings),
            lambda data: self._program_order(one(data, "order")),
            refusals=ORDER_REFUSALS,
        )
        return dataclasses.replace(write, offers=offers) if offers else write

    async def read_order(self, order_id: str, *, since: datetime) -> ProviderOrder | None:
        with if_found():
            return self._program_order(await self._order("get_order", self._program, order_id))
        return None

    async def find_orders(self, searches: Sequence[Search]) -> dict[str, Finding]:
        # An erased order has no member, so it is looked for in the whole programme's list.
        by_member: defaultdict[str | None, list[Search]] = defaultdict(list)
        for search in searches:
            by_member[search.placement.customer.id].append(search)
        if not by_member:
            return {}
        # The same for every member, so that what one list shows speaks for the others' filter.
        since = min(search.sent_at for search in searches) - self._slack
        failures: list[ProviderError] = []

        async def search_for(member_id: str | None) -> dict[str, Finding]:
            try:
                return await self._search_member(member_id, by_member[member_id], since)
            except ProviderError as error:
                failures.append(error)
                return {x.placement.reference: Finding(failed=True) for x in by_member[member_id]}

        found = await read_each(search_for, by_member)
        if len(failures) == len(by_member):
            raise failures[0]
        return {reference: finding for each in found for reference, finding in each.items()}

    async def list_changes(self, since: datetime, bookmark: str) -> AsyncIterator[Changes]:
        async for entries in self._order_pages(since, None):
            yield Changes(list(each_readable(entries, self._program_order)))

    async def orders_since(self, since: datetime) -> AsyncIterator[ProviderOrder]:
        async for entries in self._order_pages(since, None):
            for order in each_readable(entries, self._program_order):
                yield order

    async def prepare_cancel(
        self, order_id: str, *, reason: str, release_codes: bool
    ) -> Write[None]:
        seen = await self._read_full_order(order_id)
        each_refunded = seen.parts and all(part.is_refunded for part in seen.parts)
        if each_refunded or word(seen.payment_status) == "refunded":
            raise Refused("already_refunded")
        if not seen.parts:
            raise ReadFailed("unreadable_reply", "the order shows no items to refund")
        return await self._api.write(
            "refund_order",
            "POST",
            f"{self._program}/orders/{segment(order_id)}/refunds",
            bodies.refund(seen),
            _acknowledged,
            params={"refund_reason_description": reason or "Cancelled by the programme"},
        )

    async def prepare_payment(
        self, order_id: str, *, status: PaymentStatus | None, notes: str | None
    ) -> Write[None]:
        # An update that names no status marks the order paid.
        wanted = status or word((await self._read_full_order(order_id)).payment_status)
        if wanted not in SETTABLE_PAYMENTS:
            message = f"RewardOps can only set a payment to {', '.join(SETTABLE_PAYMENTS)}"
            raise Refused("invalid_transition", message)
        body = given(payment_status=wanted.upper(), payment_status_notes=notes)
        path = f"{self._program}/orders/{segment(order_id)}"
        return await self._api.write("update_order", "PATCH", path, body, _acknowledged)

    async def list_supplier_orders(self, query: SupplierOrderQuery) -> Page[SupplierOrder]:
        """RewardOps cannot filter by status, so a page may come back short."""
        number = cursor_number(query.cursor) if query.cursor else 1
        params = given(
            detailed="true",
            sort_by="newest",
            per_page_count=query.limit,
            start_date=query.updated_since and timestamp(query.updated_since),
        )
        path = f"{self._supplier}/orders"
        page = await self._page("list_supplier_orders", path, "orders", params, number)
        orders = each_readable(page.entries, self._supplier_order)
        more = bool(page.entries) and page.more is not False
        shown = [order for order in orders if query.status in (None, order.status)]
        return Page(shown, str(number + 1) if more else None)

    async def read_supplier_order(self, order_id: str) -> SupplierOrder | None:
        with if_found():
            data = await self._order("get_supplier_order", self._supplier, order_id)
            return self._supplier_order(data)
        return None

    async def prepare_accept(self, order_id: str) -> list[Write[None]]:
        return await self._move(order_id, Status.ACCEPTED, ItemUpdate(status="processing"))

    async def prepare_reject(self, order_id: str, rejection: RejectRequest) -> list[Write[None]]:
        update = ItemUpdate(status="failed", notes=rejection.reason)
        return await self._move(order_id, Status.ACCEPTED, update)

    async def prepare_dispatch(self, order_id: str, dispatch: DispatchRequest) -> list[Write[None]]:
        # The notes are the only place for the date.
        date = dispatch.dispatched_at
        notes = f"Dispatched at {timestamp(date)}" if date else None
        update = ItemUpdate(status="fulfilled", notes=notes, tracking=dispatch.tracking)
        return await self._move(order_id, Status.PROCESSING, update)

    async def prepare_supplier_order(self, sale: SupplierOrderRequest) -> Write[SupplierOrder]:
        return await self._api.write(
            "create_supplier_order",
            "POST",
            f"{self._supplier}/orders",
            bodies.supplier_order(sale, self.settings),
            lambda data: self._supplier_order(one(data, "order")),
            refusals=ORDER_REFUSALS,
        )

    async def prepare_asset(self, order_id: str, item_id: str, asset: AssetRequest) -> Write[None]:
        path = f"{self._item_path(order_id, item_id)}/order_assets"
        body = {"type": asset.type.upper(), "label": asset.label, "value": asset.value}
        return await self._api.write("create_asset", "POST", path, body, _acknowledged)

    async def prepare_item_update(
        self, order_id: str, item_id: str, update: ItemUpdate
    ) -> Write[None]:
        path, body = self._item_path(order_id, item_id), bodies.item_update(update)
        return await self._api.write(
            "update_supplier_item", "PATCH", path, body, _acknowledged, refusals=ITEM_REFUSALS
        )

    @cached_property
    def _api(self) -> OAuthClient:
        return OAuthClient(self.settings, self.http)

    @property
    def _slack(self) -> timedelta:
        return timedelta(seconds=self.settings.poll_overlap)

    @property
    def _program(self) -> str:
        return f"/programs/{self.settings.program_id}"

    @property
    def _supplier(self) -> str:
        return f"/suppliers/{self.settings.supplier_id}"

    @property
    def _item_params(self) -> dict[str, Any]:
        settings = self.settings
        return given(segment_id=settings.segment_id, accept_language=settings.language)

    def _item_path(self, order_id: str, item_id: str) -> str:
        return f"{self._supplier}/orders/{segment(order_id)}/order_items/{segment(item_id)}"

    def _program_order(self, data: object) -> ProviderOrder:
        return mapping.order(data, emailed=self.settings.emailed_cards)

    def _supplier_order(self, data: object) -> SupplierOrder:
        return as_supplier_order(self.name, mapping.order(data, self.settings.supplier_id))

    async def _move(self, order_id: str, start: Status, update: ItemUpdate) -> list[Write[None]]:
        """The calls that move items on from `start`. RewardOps states no rules of transition."""
        if (order := await self.read_supplier_order(order_id)) is None:
            raise Refused("not_found")
        if not order.items:
            raise ReadFailed("unreadable_reply", "the order shows no items")
        if not (ids := [item.id for item in order.items if item.id and item.status is start]):
            raise Refused("invalid_transition", f"the order has no item that is {start}")
        return [await self.prepare_item_update(order_id, each, update) for each in ids]

    async def _items(
        self, operation: str, name: str, params: dict[str, Any]
    ) -> AsyncIterator[CatalogueBatch]:
        path, timeout = f"{self._program}/{name}", self.settings.catalogue_timeout
        seen: set[str] = set()
        categories: dict[str, Category] = {}

        def convert(entry: object) -> Listing | None:
            item = decode(entry, wire.Item)
            if item.id in seen:  # several queries may select it
                return None
            seen.add(item.id)
            for category in item.categories:
                categories.update({x.id: x for x in catalogue.with_ancestors(self.name, category)})
            return catalogue.listing(self.name, item, self.settings)

        for query in self.settings.filter.queries():
            asked = params | self._item_params | given(filter=query or None)
            async for entries in whole_list(self._pager(operation, path, "items", asked, timeout)):
                for batch in batches_of(entries, convert):
                    batch.categories = list(categories.values())
                    categories.clear()
                    yield batch

    async def _reread(self, line: Line) -> tuple[Line, Offer | None]:
        """Reads an item again for its current order token and price.

        If the item has gone, the order is still sent: the refusal is RewardOps' to make.
        """
        with if_found():
            item = await self._api.get(
                "get_product",
                f"{self._program}/items/{segment(line.handle['item_id'])}",
                lambda data: decode(one(data, "item"), wire.Item),
                self._item_params,
            )
            for supplied in readable(item.supplier_items, wire.SupplierItem):
                if supplied.id == line.sku:
                    handle = line.handle | {"order_token": supplied.order_token}
                    offer = catalogue.offer(self.name, item, supplied, self.settings)
                    return replace(line, handle=handle), offer
        return line, None

    async def _order(self, operation: str, owner: str, order_id: str) -> object:
        def requested_order(data: object) -> object:
            if decode(found := one(data, "order"), wire.OrderKey).id != order_id:
                raise ReadFailed("wrong_order", "the provider answered with another order")
            return found

        return await self._api.get(
            operation, f"{owner}/orders/{segment(order_id)}", requested_order, {}
        )

    async def _read_full_order(self, order_id: str) -> wire.Order:
        try:
            return decode(await self._order("get_order", self._program, order_id), wire.Order)
        except UNREADABLE as error:
            raise ReadFailed("unreadable_reply", "the order cannot be read in full") from error

    async def _by_reference(self, reference: str) -> list[ProviderOrder]:
        with if_found():
            order = await self._api.get(
                "get_order",
                f"{self._program}/orders/{segment(reference)}",
                lambda data: self._program_order(one(data, "order")),
                bodies.BY_REFERENCE,
            )
            # If RewardOps ignored the flags, it took our reference for one of its own order ids.
            return [order] if order.reference in (reference, None) else []
        return []

    async def _search_member(
        self, member_id: str | None, searches: list[Search], since: datetime
    ) -> dict[str, Finding]:
        """A member's list shows second matches and look-alikes, but may lag or be refused."""
        listed: list[ProviderOrder] = []
        failures: list[ProviderError] = []
        complete = True
        try:
            with if_found():  # a member who has never ordered
                async for entries in self._order_pages(since, member_id):
                    orders = list(each_readable(entries, self._program_order))
                    listed += orders
                    complete &= len(orders) == len(entries)
        except Refused:  # asking again soon would change nothing
            complete = False
        except ProviderError as error:
            failures.append(error)

        async def ask_for(reference: str) -> list[ProviderOrder]:
            try:
                return await self._by_reference(reference)
            except ProviderError as error:
                failures.insert(0, error)
                return []

        references = {search.placement.reference for search in searches}
        asked = await read_each(ask_for, references - {str(order.reference) for order in listed})
        # An order that only its reference brings shows that the list lags.
        unlisted = [order for orders in asked for order in orders]
        return findings(
            searches,
            [*listed, *unlisted],
            slack=self._slack,
            failure=next(iter(failures), None),
            complete=complete and not unlisted,
        )

    def _order_pages(self, since: datetime, member_id: str | None) -> AsyncIterator[list[Any]]:
        params = given(member_id=member_id, start_date=timestamp(since))
        return pages(self._pager("list_orders", f"{self._program}/orders", "orders", params))

    def _pager(
        self,
        operation: str,
        path: str,
        name: str,
        params: dict[str, Any],
        timeout: float | None = None,
    ) -> Callable[[int], Awaitable[Sheet]]:
        asked = params | {"detailed": "true", "per_page_count": self.settings.page_size}
        return lambda number: self._page(operation, path, name, asked, number, timeout)

    async def _page(
        self,
        operation: str,
        path: str,
        name: str,
        params: dict[str, Any],
        number: int,
        timeout: float | None = None,
    ) -> Sheet:
        asked = params | {"page": number}
        return await self._api.get(
            operation,
            path,
            lambda data: parse_page(data, name, number),
            asked,
            timeout,
            refusals=LIST_REFUSALS,
        )


def _acknowledged(data: object) -> None:
    """An empty reply will do, but not just any JSON: that could be a proxy's."""
    enveloped = member(data, "result") is not None or word(str(member(data, "status"))) == "ok"
    if data is not None and not enveloped:
        raise ValueError("not the vendor's envelope")
