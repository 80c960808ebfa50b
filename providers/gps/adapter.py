"""The calls to GPS."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

import httpx
import msgspec
import structlog

from providers.calls import given, segment, unexpected
from providers.decoding import decode, each_readable, parse, readable, split_array, timestamp
from providers.errors import ProviderError, ReadFailed
from providers.gps import catalogue, mapping, skus, wire
from providers.gps.probes import PROBES
from providers.gps.replies import ORDER_REFUSALS, SUPPLIER_REFUSALS, succeeded
from providers.gps.settings import GpsSettings
from providers.http import Reply, Write
from providers.listings import CatalogueBatch, Listing, batches_of
from providers.matching import findings
from providers.orders import Finding, Placement, ProviderOrder, Search
from providers.port import Adapter
from providers.probing import Probe
from providers.supplying import as_supplier_order, cursor_number
from schemas.catalogue import Category
from schemas.features import Feature
from schemas.money import PLACES
from schemas.pages import Page
from schemas.places import fold
from schemas.reading import Fault, Invalid
from schemas.supplier import DispatchRequest, RejectRequest, SupplierOrder, SupplierOrderQuery

T = TypeVar("T")

# How many orders are read between two turns of the event loop.
ORDERS_AT_ONCE = 50
PRODUCTS_AT_ONCE = 20

log = structlog.get_logger()


class GpsAdapter(Adapter[GpsSettings]):
    """The adapter for GPS: its catalogues, its orders and its supplier side."""

    title = "GPS"
    settings_type = GpsSettings
    doubts_zero_price = True
    features = frozenset(
        {
            Feature.PINGBACKS,
            Feature.ORDER_FEED,
            Feature.IMPORT_ORDERS,
            Feature.POINTS,
            Feature.COMPANY,
            Feature.DELIVERY_INSTRUCTIONS,
            Feature.GIFT,
            Feature.PROGRAMME_REF,
            Feature.SUPPLIER_ORDERS,
        }
    )
    catalogue_is_paged = False
    # GPS says that its orders change hourly at most.
    feed_interval = 5 * 60
    feed_interval_with_pingbacks = 15 * 60

    def probes(self) -> Mapping[str, Probe]:
        return PROBES

    async def check(self) -> None:
        # The one call that both an ordering token and a supplier's may make.
        await self._orders(datetime.now(UTC))

    async def fetch_catalogue(self) -> AsyncIterator[CatalogueBatch]:
        chosen = await self._chosen_catalogues()
        kept = {} if self.kept_lists is None else self.kept_lists
        has_old_categories = "categories" in kept
        regions = list(readable(await self._kept_list("regions", kept), wire.Region))
        categories = await self._categories(kept)
        countries = catalogue.Countries(regions)
        yield CatalogueBatch(
            categories=categories,
            regions=countries.regions,
            currencies=await self._currencies(regions, kept),
        )
        # With no count to go by, an empty list is believed only the second time.
        lists = {x.id: await self._products(x.id) or await self._products(x.id) for x in chosen}
        # A product's ids depend on whether any other, in any catalogue, has its SKUs.
        shared, repeated = await _shared_and_repeated(lists.values())
        self.shared_skus.update(shared)
        # Only repeated ids are remembered: keeping them all would add to the peak of memory.
        seen: set[str] = set()

        def convert(entry: msgspec.Raw) -> Listing | None:
            item = decode(entry, wire.Product)
            if item.id in seen:  # a product may be in several catalogues
                return None
            if item.id.strip() in repeated:
                seen.add(item.id)
            return catalogue.listing(
                self.name,
                item,
                countries,
                shared_skus=self.shared_skus,
                default_charge=self.settings.default_delivery_charge,
            )

        named: set[str] = set()
        for each in chosen:
            for batch in batches_of(lists.pop(each.id), convert, id_field="sku"):
                batch.section = each.id
                named.update(x.id for entry in batch.listings for x in entry.product.categories)
                yield batch
        # A programme's rule about a category must apply to a new category beneath it.
        if has_old_categories and named - {category.id for category in categories}:
            del kept["categories"]
            yield CatalogueBatch(categories=await self._categories(kept))

    async def prepare_order(self, placement: Placement) -> Write[ProviderOrder]:
        body = mapping.order_body(placement, self.settings.programme_ref)
        return Write(
            "create_order",
            self._request("POST", "/orders", json=body),
            lambda reply: mapping.order(parse(succeeded(reply, ORDER_REFUSALS))),
        )

    async def read_order(self, order_id: str, *, since: datetime) -> ProviderOrder | None:
        # GPS documents no read of a single order.
        orders = await self._orders(since - self._slack)
        return next((order for order in orders if order.id == order_id), None)

    async def find_orders(self, searches: Sequence[Search]) -> dict[str, Finding]:
        if not searches:
            return {}
        entries = await self._entries(min(search.sent_at for search in searches) - self._slack)
        orders = await _readable_orders(entries)
        return findings(searches, orders, slack=self._slack, complete=len(orders) == len(entries))

    async def changed_orders(self, since: datetime) -> list[ProviderOrder]:
        return await self._orders(since)

    def orders_since(self, since: datetime) -> AsyncIterator[ProviderOrder]:
        return self._created_since(since, self.settings.programme_ref)

    def all_orders_since(self, since: datetime) -> AsyncIterator[ProviderOrder]:
        # An order's own `options.programme_ref` may have put it in any programme.
        return self._created_since(since, None)

    async def list_supplier_orders(self, query: SupplierOrderQuery) -> Page[SupplierOrder]:
        """GPS neither pages nor promises an order, so the cursor is the last id shown."""
        before = cursor_number(query.cursor) if query.cursor else None
        states = (word for word, status in mapping.ORDER_STATUS.items() if status is query.status)
        state = next(states, None)
        if query.status and not state:
            return Page([])
        orders = [
            order
            for order in await self._orders(query.updated_since, status=state)
            if order.id.isdecimal() and (before is None or int(order.id) < before)
        ]
        orders.sort(key=lambda order: int(order.id), reverse=True)
        shown = [as_supplier_order(self.name, order) for order in orders[: query.limit]]
        return Page(shown, shown[-1].id if len(orders) > query.limit else None)

    async def read_supplier_order(self, order_id: str) -> SupplierOrder | None:
        found = (order for order in await self._orders(None) if order.id == order_id)
        return next((as_supplier_order(self.name, order) for order in found), None)

    async def prepare_accept(self, order_id: str) -> list[Write[None]]:
        return self._action(order_id, "accept", None)

    async def prepare_reject(self, order_id: str, rejection: RejectRequest) -> list[Write[None]]:
        return self._action(order_id, "reject", {"order": {"reason": rejection.reason}})

    async def prepare_dispatch(self, order_id: str, dispatch: DispatchRequest) -> list[Write[None]]:
        tracking = dispatch.tracking
        if faults := [
            Fault(f"tracking.{name}", "GPS has no place for it; leave it out", "not_supported")
            for name in ("carrier", "expected_at")
            if getattr(tracking, name)
        ]:
            raise Invalid(*faults)
        details = given(
            dispatch_date=timestamp(dispatch.dispatched_at or datetime.now(UTC)),
            tracking_id=tracking.number,
            tracking_url=tracking.url,
        )
        return self._action(order_id, "dispatch", {"order": details})

    @property
    def _slack(self) -> timedelta:
        return timedelta(seconds=self.settings.poll_overlap)

    def _action(self, order_id: str, action: str, body: object) -> list[Write[None]]:
        def interpret(reply: Reply) -> None:
            if succeeded(reply, SUPPLIER_REFUSALS).lstrip().startswith(b"<"):
                raise unexpected(reply)

        request = self._request("POST", f"/orders/{segment(order_id)}/{action}", json=body)
        return [Write(f"{action}_order", request, interpret)]

    async def _orders(self, since: datetime | None, **filters: str | None) -> list[ProviderOrder]:
        return await _readable_orders(await self._entries(since, **filters))

    async def _entries(self, since: datetime | None, **filters: str | None) -> list[msgspec.Raw]:
        params = given(since=since and timestamp(since), **filters)
        # The list is not paged, so one that reaches far back takes as long as a catalogue.
        is_short = since is not None and datetime.now(UTC) - since < timedelta(days=1)
        timeout = None if is_short else self.settings.catalogue_timeout
        return await self._get("list_orders", "/orders", split_array, timeout, params)

    async def _created_since(
        self, since: datetime, programme_ref: str | None
    ) -> AsyncIterator[ProviderOrder]:
        entries = await self._entries(since, programme_ref=programme_ref)
        async for order in _each_order(entries):
            if order.created_at is None or order.created_at >= since.replace(microsecond=0):
                yield order

    async def _chosen_catalogues(self) -> list[wire.Named]:
        names = self.settings.catalogues
        by_id = bool(names) and all(name.isdecimal() for name in names)
        listed = await self._reference_list("catalogues", optional=by_id)
        if listed is None:
            return [wire.Named(id=id) for id in dict.fromkeys(names)]
        offered = decode(listed, list[wire.Named])
        chosen: dict[str, wire.Named] = {}
        for name in names:
            named = {each.id: each for each in offered if fold(name) in (each.id, fold(each.name))}
            if not named:
                known = ", ".join(f"{each.id} ({each.name})" for each in offered)
                message = f"catalogues: the token has no catalogue {name}; it has {known or 'none'}"
                raise ReadFailed("unknown_catalogue", message)
            chosen |= named
        return list(chosen.values()) or offered

    async def _categories(self, kept: dict[str, bytes]) -> list[Category]:
        entries = readable(await self._kept_list("categories", kept), wire.Category)
        return [catalogue.category(self.name, each) for each in entries]

    async def _currencies(self, regions: list[wire.Region], kept: dict[str, bytes]) -> list[str]:
        found = [each.currency for region in regions for each in region.countries if each.currency]
        # No product depends on this list, so even a passing fault in it is let go.
        with suppress(ProviderError):
            found += readable(await self._kept_list("currencies", kept), wire.Currency)
        return sorted({each.abbreviation.upper() for each in found} & PLACES.keys())

    async def _kept_list(self, name: str, kept: dict[str, bytes]) -> list[Any]:
        """A reference list, from `kept` or else from GPS. A denied or empty list is not kept."""
        if name in kept:
            return decode(parse(kept[name]), list[Any])
        if entries := await self._reference_list(name, optional=True):
            kept[name] = msgspec.json.encode(entries)
        return entries or []

    async def _reference_list(self, name: str, *, optional: bool) -> list[Any] | None:
        """Each list has a permission of its own. None if it is `optional`, and GPS denies it.

        A passing fault still raises, so that the last whole catalogue stays in service.
        """
        request = self._request("GET", f"/{name}")

        def entries(reply: Reply) -> list[Any] | None:
            if optional and 400 <= reply.status < 500:
                log.info("list_denied", connection=self.name, list=name, status=reply.status)
                return None
            data = parse(succeeded(reply, call=_call(request)))
            # The vendor's example of the currency list is one bare object.
            return (
                [data] if name == "currencies" and type(data) is dict else decode(data, list[Any])
            )

        return await self.http.read(
            f"list_{name}", request, entries, timeout=self.settings.catalogue_timeout
        )

    async def _products(self, catalogue_id: str) -> list[msgspec.Raw]:
        path = f"/catalogues/{segment(catalogue_id)}/products"
        return await self._get("list_products", path, split_array, self.settings.catalogue_timeout)

    async def _get(
        self,
        operation: str,
        path: str,
        read: Callable[[bytes], T],
        timeout: float | None,
        params: dict[str, Any] | None = None,
    ) -> T:
        request = self._request("GET", path, params=params)
        return await self.http.read(
            operation,
            request,
            lambda reply: read(succeeded(reply, call=_call(request))),
            timeout=timeout,
        )

    def _request(self, method: str, path: str, **content: Any) -> httpx.Request:
        headers = {"Authorization": f"Token token={self.settings.token}"}
        return self.http.request(method, f"/api/v2{path}", headers=headers, **content)


def _call(request: httpx.Request) -> str:
    return f"{request.method} {request.url.path}"


async def _shared_and_repeated(
    lists: Iterable[list[msgspec.Raw]],
) -> tuple[set[str], set[str | None]]:
    """The SKUs that several products have, and the ids of products that are listed twice."""
    owners = skus.Owners()
    for entries in lists:
        for start in range(0, len(entries), PRODUCTS_AT_ONCE):
            owners.note(entries[start : start + PRODUCTS_AT_ONCE])
            await asyncio.sleep(0)
    return owners.shared, owners.repeated


async def _readable_orders(entries: list[msgspec.Raw]) -> list[ProviderOrder]:
    return [order async for order in _each_order(entries)]


async def _each_order(entries: list[msgspec.Raw]) -> AsyncIterator[ProviderOrder]:
    for start in range(0, len(entries), ORDERS_AT_ONCE):
        for order in each_readable(entries[start : start + ORDERS_AT_ONCE], mapping.order):
            yield order
        await asyncio.sleep(0)
