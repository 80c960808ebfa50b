"""The calls to GiftPro."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import Any, ClassVar, TypeVar

import httpx
from msgspec.structs import replace

from providers.calls import basic_auth, given, if_found, read_each, segment
from providers.decoding import decode, each_readable, member, optional_text, readable
from providers.errors import ProviderError, ReadFailed, Refused
from providers.giftpro import catalogue, mapping, wire
from providers.giftpro.paging import ORDERS_PER_PAGE, PageNumbers
from providers.giftpro.probes import PROBES
from providers.giftpro.replies import REFUND_WORDING, is_bare_404, many, one, succeeded
from providers.giftpro.search import Progress
from providers.giftpro.settings import GiftProSettings
from providers.giftpro.updates import not_applied
from providers.http import Reply, Write
from providers.listings import BATCH_SIZE, CatalogueBatch, Listing, batch_of, category_id
from providers.matching import findings
from providers.orders import Changes, Finding, Placement, ProviderOrder, Search
from providers.paging import MAX_PAGES, Sheet, pages, whole_list
from providers.port import Adapter
from providers.probing import Probe
from schemas.addresses import needs_postcode
from schemas.catalogue import Category
from schemas.codes import BalanceEvent, CodeDetails, CodeStatus
from schemas.features import Feature
from schemas.money import Money
from schemas.reading import Fault
from schemas.requests import Address, OrderUpdate

T = TypeVar("T")

MAX_SEARCH_PAGES = 200
MAX_CANDIDATE_READS = 20
# No time zone is further from UTC than this.
ANY_ZONE = timedelta(hours=14)
# A known zone still has an hour that happens twice.
CLOCK_CHANGE = timedelta(hours=1)

_ID = "productID"


class _Bare404(Refused):
    """A 404 without GiftPro's error document.

    It is a refusal so that a mistyped code does not count against the breaker.
    """


class GiftProAdapter(Adapter[GiftProSettings]):
    """The adapter for GiftPro: its vouchers, orders, refunds and code balances."""

    title = "GiftPro"
    settings_type = GiftProSettings
    doubts_zero_price = True
    features = frozenset(
        {
            Feature.CHANGE_LIST,
            Feature.IMPORT_ORDERS,
            Feature.CODES,
            Feature.CANCEL,
            Feature.RELEASE_CODES,
            Feature.UPDATE_CUSTOMER,
            Feature.CODE_LOOKUP,
            Feature.CODE_REDEEM,
            Feature.CODE_TOP_UP,
            Feature.MESSAGE,
            Feature.GIFT,
            Feature.BILLING_ADDRESS,
            Feature.COMPLIMENTARY,
            Feature.CONFIRMATION_EMAIL,
            Feature.DELIVERY_METHOD,
        }
    )
    # An order is complete at once. Twice a day shows a refund within a day, with time to spare.
    feed_interval = 12 * 3600
    needs_setting: ClassVar[Mapping[Feature, str]] = {
        Feature.CODE_REDEEM: "location_id",
        Feature.CODE_TOP_UP: "location_id",
    }
    always_needs_postcode = False

    def probes(self) -> Mapping[str, Probe]:
        return PROBES

    async def check(self) -> None:
        await self._categories()

    async def fetch_catalogue(self) -> AsyncIterator[CatalogueBatch]:
        categories = await self._categories()
        yield CatalogueBatch(categories=list(categories.values()))

        def convert(entry: object) -> Listing | None:
            if not self._in_our_domain(decode(entry, wire.VoucherKey).domain_id):
                return None
            return catalogue.listing(self.name, entry, categories, self.settings)

        numbered = PageNumbers(self._voucher_page)

        async def page(number: int) -> Sheet:
            return Sheet(await numbered.entries(number))

        # Whether this list is paged is not documented.
        async for entries in whole_list(page, id_field=_ID, maybe_unpaged=True):
            for start in range(0, len(entries), BATCH_SIZE):
                found = await read_each(self._in_detail, entries[start : start + BATCH_SIZE])
                withheld = [each for each in found if isinstance(each, wire.VoucherKey)]
                batch = batch_of((x for x in found if x not in withheld), convert, id_field=_ID)
                for key in withheld:
                    batch.skip(key.product_id, "GiftPro refused to show its own page")
                yield batch

    def faults_in(self, placement: Placement) -> list[Fault]:
        options, address = placement.options, placement.recipient.address
        postal = self.settings.method(options.delivery_method).postal
        faults = _faults_in_address("options.billing_address", options.billing_address)
        # The offers already ask for an address when the usual method is postal.
        if postal and not self.settings.method().postal:
            needed = ["line1", "city"]
            needed += ["postcode"] if address and needs_postcode(address.country) else []
            missing = [f".{line}" for line in needed if address and not getattr(address, line)]
            message = f"is required for delivery method {options.delivery_method}"
            faults += [
                Fault(f"recipient.address{line}", message, "required")
                for line in (missing if address else [""])
            ]
        addressed = (
            address and address.line1 and self.settings.takes_address(options.delivery_method)
        )
        if options.gift and not addressed:
            message = "GiftPro names a recipient only in the address of a postal order"
            faults.append(Fault("options.gift", message, "not_supported"))
        return faults

    async def prepare_order(self, placement: Placement) -> Write[ProviderOrder]:
        def interpret(reply: Reply) -> ProviderOrder:
            data = succeeded(reply, not_found="product_unavailable", invalid="invalid_order")
            # Where this reply holds its rows is not documented, so they are read afterwards.
            return mapping.order(one(data), [], self.settings.zone)

        form = mapping.order_form(placement, self.settings)
        return Write("create_order", self._request("POST", "/orders/", form=form), interpret)

    async def read_order(self, order_id: str, *, since: datetime) -> ProviderOrder | None:
        return await self._order(order_id)

    async def find_orders(self, searches: Sequence[Search]) -> dict[str, Finding]:
        if not searches:
            return {}
        seen: dict[str, ProviderOrder] = {}
        progress = Progress(searches)
        failure, all_readable, reached_end = None, True, True
        try:
            earliest = min(search.sent_at for search in searches)
            async for entries in self._order_pages(earliest, MAX_SEARCH_PAGES):
                orders = self._readable_orders(entries)
                seen |= {order.id: order for order in orders}
                all_readable &= len(orders) == len(entries)
                # With no count to go by, an empty page after a full one may be the end or a fault.
                reached_end = len(entries) < ORDERS_PER_PAGE
                progress.add(orders)
                if progress.is_enough and not reached_end:
                    break
            # The list shows no products, so the rows of each look-alike decide.
            alike = findings(progress.unmatched, seen.values(), slack=self._slack).values()
            ids = dict.fromkeys(order.id for finding in alike for order in finding.candidates)
            in_full = await read_each(self._order, list(ids)[:MAX_CANDIDATE_READS])
            seen |= {order.id: order for order in in_full if order}
        except ProviderError as error:
            failure = error
        complete = all_readable and reached_end
        found = findings(
            searches, seen.values(), slack=self._slack, failure=failure, complete=complete
        )
        missed_none = all_readable and not failure and (reached_end or progress.is_enough)
        bookmark = progress.bookmark if missed_none else None
        return {reference: replace(each, bookmark=bookmark) for reference, each in found.items()}

    async def list_changes(self, since: datetime, bookmark: str) -> AsyncIterator[Changes]:
        """From the balance events, which come newest first.

        Their times have no zone, so the filter reaches hours further back than it need. The
        bookmark holds the ids on the last list's first page, and this list ends where it meets one.
        """
        known, newest = set(bookmark.split()), ""
        query = {"created[gte]": self._earliest(since)}
        # With no count to go by, an empty page after a full one is believed the second time.
        for _ in range(2):
            entries: list[Any] = []
            async for entries in self._pages("list_balance_events", "/balance_events/", query):
                if not (events := list(readable(entries, wire.OrderEvent))):
                    raise ReadFailed("unreadable_reply", "the balance events name no orders")
                newest = newest or " ".join(event.event_id for event in events)
                new = [event for event in events if event.event_id not in known]
                yield Changes(mapping.changed_by(new), newest)
                if len(new) < len(events):
                    return
            if len(entries) < ORDERS_PER_PAGE:
                return

    async def orders_since(self, since: datetime) -> AsyncIterator[ProviderOrder]:
        # A new order pushes the others down a page, so one may come twice.
        ids: set[str] = set()
        async for entries in self._order_pages(since, MAX_PAGES):
            for order in self._readable_orders(entries):
                if order.id not in ids:
                    ids.add(order.id)
                    yield order

    async def prepare_cancel(
        self, order_id: str, *, reason: str, release_codes: bool
    ) -> Write[None]:
        def interpret(reply: Reply) -> None:
            succeeded(reply, wording=REFUND_WORDING)

        form = {"releaseCodes": mapping.flag(release_codes)}
        request = self._request("POST", f"/orders/{segment(order_id)}/refund/", form=form)
        return Write("refund_order", request, interpret)

    async def prepare_update(self, order_id: str, update: OrderUpdate) -> Write[None]:
        def interpret(reply: Reply) -> None:
            order = one(succeeded(reply))
            if decode(order, wire.OrderKey).order_id != order_id:
                raise ProviderError("wrong_order", "the provider answered with another order")
            if unchanged := ", ".join(not_applied(form, order)):
                message = f"GiftPro did not change {unchanged}; any other change was made there"
                raise Refused("update_not_applied", message)

        faults = _faults_in_address("recipient.address", update.recipient.address)
        faults += _faults_in_address("billing_address", update.billing_address)
        if faults:
            raise Refused("invalid_request", said="; ".join(map(str, faults)))
        form = mapping.update_form(update)
        request = self._request("POST", f"/orders/{segment(order_id)}/", form=form)
        return Write("update_order", request, interpret)

    async def look_up_code(self, code: str) -> CodeDetails | None:
        location = self.settings.location_id
        with if_found():
            try:
                details = await self._code(code, location)
            except Refused as refusal:
                if refusal.code != "location_not_allowed":
                    raise
                details = await self._code(code, None)
                return replace(details, spendable=False, location_allowed=False)
            return details if location is None else replace(details, location_allowed=True)
        return None

    async def prepare_redeem(self, code: str, amount: Money | None) -> Write[BalanceEvent]:
        if amount is not None and amount.amount <= 0:
            raise Refused("invalid_request", "GiftPro could take zero for the whole balance")
        return self._balance_change("redeem_code", f"/codes/{segment(code)}/redeem/", amount)

    async def prepare_top_up(self, code: str, amount: Money) -> Write[BalanceEvent]:
        return self._balance_change("top_up_code", f"/codes/{segment(code)}/topup/", amount)

    @property
    def _slack(self) -> timedelta:
        zone_error = CLOCK_CHANGE if self.settings.time_zone else ANY_ZONE
        return zone_error + timedelta(seconds=self.settings.poll_overlap)

    def _in_our_domain(self, domain_id: int | None) -> bool:
        """Whether something belongs to our property. One API key may span several."""
        return domain_id in (None, self.settings.domain_id)

    def _balance_change(
        self, operation: str, path: str, amount: Money | None
    ) -> Write[BalanceEvent]:
        def interpret(reply: Reply) -> BalanceEvent:
            event = decode(one(succeeded(reply)), wire.BalanceEvent)
            currency = amount.currency if amount else None
            return mapping.balance_event(event, self.settings.zone, currency)

        form = {"locationID": str(self.settings.location_id)}
        if amount is not None:
            form["amount"] = f"{amount.amount:f}"
        return Write(operation, self._request("POST", path, form=form), interpret)

    async def _categories(self) -> dict[str, Category]:
        params = {"domainID": self.settings.domain_id}
        entries = await self._get("list_categories", "/categories/", many, params)
        return {
            each.category_id: Category(category_id(self.name, each.category_id), each.name)
            for each in readable(entries, wire.Category)
            # Every product is in the home page's category.
            if self._in_our_domain(each.domain_id) and not each.home_page_category
        }

    async def _code(self, code: str, location: int | None) -> CodeDetails:
        def details_and_order(data: object) -> tuple[CodeDetails, str | None]:
            details = mapping.code_details(self.name, one(data), self.settings.zone)
            return details, optional_text(member(one(data), "orderID"))

        path, params = f"/codes/{segment(code)}/", given(locationID=location)
        details, order_id = await self._find("get_code", path, details_and_order, params)
        if details.status is CodeStatus.GRACE_PERIOD and order_id and not details.grace_expires_at:
            # Only the order's rows are documented to say when the grace period ends.
            with suppress(ProviderError):
                rows = await self._find("get_rows", f"/orders/{segment(order_id)}/rows/", many)
                ends = mapping.end_of_grace(code, rows, self.settings.zone)
                return replace(details, grace_expires_at=ends)
        return details

    async def _voucher_page(self, p: int | None) -> list[Any]:
        timeout = self.settings.catalogue_timeout
        if p is None:
            return await self._get("list_products", "/vouchers/", many, None, timeout)
        with suppress(Refused):
            return await self._find("list_products", "/vouchers/", many, {"p": p}, timeout)
        return []

    async def _in_detail(self, entry: object) -> object:
        """A voucher in full, since a list entry may have little more than an id.

        If GiftPro refuses the read, only the voucher's key is returned.
        """
        key = next(readable([entry], wire.VoucherKey), None)
        if not (isinstance(entry, dict) and key and self._in_our_domain(key.domain_id)):
            return entry
        if all(member(entry, name) is not None for name in ("name", "currencyCode", "options")):
            return entry
        try:
            path = f"/vouchers/{segment(key.product_id)}/"
            timeout = self.settings.catalogue_timeout
            return entry | await self._find("get_product", path, one, timeout=timeout)
        except Refused:
            return key

    async def _order(self, order_id: str) -> ProviderOrder | None:
        def requested_order(data: object) -> object:
            if data in ([], {}):
                raise Refused("not_found")
            if decode(one(data), wire.OrderKey).order_id != order_id:
                raise ReadFailed("wrong_order", "the provider answered with another order")
            return one(data)

        with if_found():
            path = f"/orders/{segment(order_id)}/"
            # Rows first: a refund between the two reads would otherwise look like a cancellation.
            rows = await self._find("get_rows", f"{path}rows/", many)
            return mapping.order(
                await self._find("get_order", path, requested_order), rows, self.settings.zone
            )
        return None

    def _earliest(self, since: datetime) -> str:
        return (since - self._slack).astimezone(self.settings.zone).strftime("%Y-%m-%d %H:%M:%S")

    def _order_pages(self, since: datetime, max_pages: int) -> AsyncIterator[list[Any]]:
        query = {
            "domainID": self.settings.domain_id,
            "orders.dateCreated[gte]": self._earliest(since),
        }
        return self._pages("list_orders", "/orders/", query, max_pages)

    def _pages(
        self, operation: str, path: str, query: Mapping[str, object], max_pages: int = MAX_PAGES
    ) -> AsyncIterator[list[Any]]:
        async def fetch(p: int | None) -> list[Any]:
            if p is None:
                return await self._get(operation, path, many, query)
            with if_found():
                return await self._find(operation, path, many, {**query, "p": p})
            return []

        numbered = PageNumbers(fetch)

        async def page(number: int) -> Sheet:
            entries = await numbered.entries(number)
            return Sheet(entries, more=None if len(entries) >= ORDERS_PER_PAGE else False)

        return pages(page, limit=max_pages)

    def _readable_orders(self, entries: list[Any]) -> list[ProviderOrder]:
        return list(each_readable(entries, lambda x: mapping.order(x, [], self.settings.zone)))

    async def _find(
        self,
        operation: str,
        path: str,
        read: Callable[[Any], T],
        params: Mapping[str, object] | None = None,
        timeout: float | None = None,
    ) -> T:
        """Like `_get`, for what may not exist.

        A proxy in trouble sends bare 404s too. So a bare 404 means "not found" only if it comes
        again after a path that does exist has answered.
        """
        get = partial(self._get, operation, path, read, params, timeout, may_be_missing=True)
        with suppress(_Bare404):
            return await get()
        try:
            await self.check()
        except Refused as refusal:  # a refused check must not pass for this call's refusal
            raise ReadFailed("unexpected_reply", "the provider answered HTTP 404") from refusal
        return await get()

    async def _get(
        self,
        operation: str,
        path: str,
        read: Callable[[Any], T],
        params: Mapping[str, object] | None = None,
        timeout: float | None = None,
        *,
        may_be_missing: bool = False,
    ) -> T:
        def interpret(reply: Reply) -> T:
            if may_be_missing and is_bare_404(reply):
                raise _Bare404("not_found")
            return read(succeeded(reply))

        request = self._request("GET", path, params=params)
        # GiftPro documents %20 for a space, where httpx writes a plus.
        request.url = request.url.copy_with(query=request.url.query.replace(b"+", b"%20") or None)
        single = operation in ("get_code", "get_order", "get_product")
        return await self.http.read(operation, request, interpret, timeout=timeout, single=single)

    def _request(self, method: str, path: str, **content: Any) -> httpx.Request:
        headers = basic_auth(self.settings.api_key, "")
        return self.http.request(method, path, headers=headers, **content)


def _faults_in_address(field: str, address: Address | None) -> list[Fault]:
    faults = []
    if address and address.line1 is None:
        faults.append(Fault(f"{field}.line1", "is required", "required"))
    if address and address.company:
        message = "GiftPro has no place for it; put it in line1"
        faults.append(Fault(f"{field}.company", message, "not_supported"))
    return faults
