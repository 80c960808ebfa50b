"""The tests that every adapter must pass. Only test suites import this module.

Subclass `AdapterContract` under a name that starts with `Test`, and give it the fixtures `table`
and `simulator`. It needs pytest, and pytest-asyncio in auto mode.
"""

import secrets
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, Protocol
from urllib.parse import unquote_plus

import httpx
import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from msgspec.structs import replace

from providers.errors import NotSent, OutcomeUnknown, Refused
from providers.http import OpenGate, Reply, Write
from providers.listings import ANYWHERE, Listing, Offer
from providers.matching import same_recipient
from providers.orders import Line, Placement, ProviderOrder, Search
from providers.port import Adapter
from providers.registry import adapter_type, new_adapter
from schemas.catalogue import Variant
from schemas.features import Feature
from schemas.lifecycle import CodesState, PaymentStatus, Status
from schemas.money import PLACES, Money
from schemas.reading import read
from schemas.requests import Address, Customer, OrderOptions, Recipient
from schemas.text import Secret, is_web_url

AnyAdapter = Adapter[Any]

METHODS = {
    Feature.INCREMENTAL_CATALOGUE: ["fetch_catalogue_changes"],
    Feature.ORDER_FEED: ["changed_orders"],
    Feature.CHANGE_LIST: ["list_changes"],
    Feature.IMPORT_ORDERS: ["orders_since"],
    Feature.CANCEL: ["prepare_cancel"],
    Feature.PAYMENT: ["prepare_payment"],
    Feature.UPDATE_CUSTOMER: ["prepare_update"],
    Feature.CODE_LOOKUP: ["look_up_code"],
    Feature.CODE_REDEEM: ["prepare_redeem"],
    Feature.CODE_TOP_UP: ["prepare_top_up"],
    Feature.SUPPLIER_ORDERS: [
        "list_supplier_orders",
        "read_supplier_order",
        "prepare_accept",
        "prepare_reject",
        "prepare_dispatch",
    ],
    Feature.SUPPLIER_CREATE_ORDER: ["prepare_supplier_order"],
    Feature.SUPPLIER_ASSETS: ["prepare_asset"],
    Feature.SUPPLIER_UPDATE_ITEM: ["prepare_item_update"],
}


def _with_option(**option: Any) -> Callable[[Placement], Placement]:
    return lambda order: replace(order, options=replace(order.options, **option))


def _with_line(**fields: Any) -> Callable[[Placement], Placement]:
    return lambda order: replace(order, lines=[replace(order.lines[0], **fields)])


def _with_company(order: Placement) -> Placement:
    address = order.recipient.address and replace(order.recipient.address, company="Works Ltd")
    return replace(order, recipient=replace(order.recipient, address=address))


# How an order asks for each feature that is a part of it.
ASKING: dict[Feature, Callable[[Placement], Placement]] = {
    Feature.PINGBACKS: lambda order: replace(order, pingback_url="https://example.com/ping"),
    Feature.PAYMENT: lambda order: replace(order, payment_status=PaymentStatus.PENDING),
    Feature.MESSAGE: _with_line(message="Well done"),
    Feature.POINTS: _with_line(points=750),
    Feature.COMPANY: _with_company,
    Feature.DELIVERY_INSTRUCTIONS: _with_option(delivery_instructions="Ring twice"),
    Feature.PROGRAMME_REF: _with_option(programme_ref="other"),
    Feature.BILLING_ADDRESS: _with_option(billing_address=Address(line1="2 Bank St", country="GB")),
    Feature.COMPLIMENTARY: _with_option(complimentary=True),
    Feature.CONFIRMATION_EMAIL: _with_option(confirmation_email=False),
    Feature.DELIVERY_METHOD: _with_option(delivery_method="other"),
}

PAGE = b"<html><body><h1>Access denied</h1>This product is not available.</body></html>"
# None of these shows whether an order was made.
INCONCLUSIVE = [
    *((status, PAGE) for status in (200, 302, 400, 401, 403, 404, 409, 422)),
    *((status, b"") for status in (200, 307, 404, 409)),
    (200, b"{}"),
    (200, b"[]"),
    (200, b"null"),
    (200, b'{"error": "something went wrong"}'),
    (403, b'{"message": "Forbidden"}'),
    (404, b"404 page not found"),
]


class Simulator(Protocol):
    """Control over the stand-in for the provider that `table` points at."""

    async def ledger(self, reference: str) -> list[Any]:
        """An entry for each order really made with this reference."""

    async def finish(self, order_id: str) -> object:
        """Takes the order to a successful end."""


@asynccontextmanager
async def connect(table: Mapping[str, object]) -> AsyncIterator[AnyAdapter]:
    """The adapter for a `[providers.NAME]` table, with no gateway around it."""
    kind = adapter_type(str(table["kind"]))
    settings = read(dict(table), kind.settings_type)
    adapter = new_adapter("tested", settings, OpenGate())
    async with aclosing(adapter.http):
        yield adapter


async def listings_of(adapter: AnyAdapter) -> list[Listing]:
    batches = [batch async for batch in adapter.fetch_catalogue()]
    # pytest shows what was printed beside a test that fails.
    for reason in {reason for batch in batches for reason in batch.skip_reasons}:
        print(f"A product was skipped: {reason}")
    return [listing for batch in batches for listing in batch.listings]


def placement_for(variant: Variant, offer: Offer, quantity: int = 1) -> Placement:
    """An order with every detail that an offer could require."""
    country, _, region = next(iter(offer.shipping)).replace(ANYWHERE, "GB").partition("-")
    bounds = variant.value_range
    value = (bounds.min or Money.rounded(Decimal(25), bounds.currency)) if bounds else None
    unit = value.amount if value else offer.price or Decimal(0)
    line = Line(
        sku=variant.sku,
        name=variant.name,
        quantity=quantity,
        handle=offer.handle,
        total=Money.rounded(unit * quantity, offer.currency),
        value=value,
        options={option.key: option.values[0] for option in variant.options},
    )
    reference = f"ref{secrets.token_hex(8)}"
    address = Address(
        line1="1 Test Street",
        city="Testville",
        region=region or {"US": "NY", "CA": "ON"}.get(country),
        postcode="10001",
        country=country,
    )
    return Placement(
        reference=reference,
        customer=Customer(id=f"m{reference}", name="Test Buyer", phone="+442079460000"),
        recipient=Recipient(
            name="Test Recipient",
            email=f"{reference}@example.com",
            phone="+442079460001",
            address=address,
        ),
        lines=[line],
    )


async def place(adapter: AnyAdapter, placement: Placement) -> ProviderOrder:
    return await adapter.http.send(await adapter.prepare_order(placement))


@asynccontextmanager
async def _losing_the_reply(write: Write[Any]) -> AsyncIterator[Write[Any]]:
    """The same write, by way of a relay that delivers it and then drops the connection.

    A repeat is delivered and answered, as it would be after a passing fault.
    """
    original, delivered = write.request, 0

    async def relay(request: web.BaseRequest) -> web.Response:
        nonlocal delivered
        await request.read()
        async with httpx.AsyncClient(trust_env=False) as client:
            reply = await client.request(
                original.method, original.url, headers=original.headers, content=original.content
            )
        delivered += 1
        if delivered == 1 and request.transport:
            request.transport.abort()
        return web.Response(status=reply.status_code, body=reply.content)

    async with RawTestServer(relay, host="127.0.0.1") as server:
        url = original.url.copy_with(scheme="http", host=server.host, port=server.port)
        request = httpx.Request(
            original.method, url, headers=original.headers, content=original.content
        )
        yield Write(write.operation, request, write.interpret)


def _content(write: Write[Any]) -> tuple[httpx.URL, bytes]:
    boundary = write.request.headers.get("content-type", "").partition("boundary=")[2]
    return write.request.url, write.request.content.replace(boundary.encode(), b"")


def _a_minute_ago() -> datetime:
    return datetime.now(UTC) - timedelta(minutes=1)


def _assert_storable(value: object) -> None:
    """A struct takes any value when it is built: a number for an id fails only once stored."""
    msgspec.msgpack.decode(msgspec.msgpack.encode(value), type=type(value))


def _statuses(order: ProviderOrder) -> set[Status | None]:
    return {line.status for line in order.lines} or {order.status}


class AdapterContract:
    """The tests that every adapter must pass, run against a simulator of its provider."""

    @pytest.fixture
    async def adapter(self, table: Mapping[str, object]) -> AsyncIterator[AnyAdapter]:
        async with connect(table) as connected:
            yield connected

    @pytest.fixture
    def reference_hidden_in(self) -> Collection[str]:
        """Override it with those of "create", "get" and "list" that leave our reference out."""
        return ()

    @pytest.fixture(autouse=True)
    def _note_hidden_in(self, reference_hidden_in: Collection[str]) -> None:
        """Not an argument of the tests, because a subclass may call them as they were released."""
        self._hidden_in = reference_hidden_in

    @pytest.fixture
    async def on_sale(self, adapter: AnyAdapter) -> list[tuple[Variant, Offer]]:
        """The variants that can be ordered now, starting with those that yield a code."""
        now = datetime.now(UTC)
        choices = [
            (variant, offer)
            for listing in await listings_of(adapter)
            for variant, offer in zip(listing.product.variants, listing.offers, strict=True)
            if variant.available and (offer.starts_at or now) <= now <= (offer.ends_at or now)
        ]
        return sorted(choices, key=lambda choice: choice[1].codes is not CodesState.PENDING)

    @pytest.fixture
    def placement(self, on_sale: list[tuple[Variant, Offer]]) -> Placement:
        return placement_for(*on_sale[0], quantity=2)

    async def test_check_passes(self, adapter: AnyAdapter) -> None:
        await adapter.check()

    async def test_secrets_stay_out_of_repr(self, adapter: AnyAdapter) -> None:
        for name in adapter.settings.__struct_fields__:
            if name.endswith(("token", "secret", "key", "password")):
                assert isinstance(getattr(adapter.settings, name), Secret | None), name

    async def test_catalogue_is_well_formed_and_stable(self, adapter: AnyAdapter) -> None:
        listings = await listings_of(adapter)
        assert listings
        assert listings == await listings_of(adapter)
        ids = [variant.id for listing in listings for variant in listing.product.variants]
        assert len(ids) == len(set(ids))
        for listing in listings:
            _assert_storable(listing)
            assert listing.product.provider == adapter.name
            assert all(map(is_web_url, listing.product.images))
            for variant, offer in zip(listing.product.variants, listing.offers, strict=True):
                assert offer.currency in PLACES
                assert offer.shipping
                assert (offer.price is None) == (variant.value_range is not None)
                if offer.price is not None:
                    assert variant.price == Money.rounded(offer.price, offer.currency)

    async def test_everything_on_sale_can_be_ordered(
        self, adapter: AnyAdapter, on_sale: list[tuple[Variant, Offer]]
    ) -> None:
        for variant, offer in on_sale[:100]:
            placement = placement_for(variant, offer)
            assert adapter.faults_in(placement) == []
            assert (await place(adapter, placement)).id

    async def test_preparing_buys_nothing_and_sending_buys_once(
        self, adapter: AnyAdapter, simulator: Simulator, placement: Placement
    ) -> None:
        write = await adapter.prepare_order(placement)
        assert await simulator.ledger(placement.reference) == []
        await adapter.http.send(write)
        assert len(await simulator.ledger(placement.reference)) == 1

    async def test_an_order_whose_reply_is_lost_is_bought_once(
        self, adapter: AnyAdapter, simulator: Simulator, placement: Placement
    ) -> None:
        async with _losing_the_reply(await adapter.prepare_order(placement)) as write:
            with suppress(OutcomeUnknown):
                await adapter.http.send(write)
        bought = len(await simulator.ledger(placement.reference))
        assert bought == 1, f"the order was bought {bought} times"

    async def test_an_order_is_followed_to_its_end(
        self, adapter: AnyAdapter, simulator: Simulator, placement: Placement
    ) -> None:
        placed = await place(adapter, placement)
        await simulator.finish(placed.id)
        seen = await adapter.read_order(placed.id, since=_a_minute_ago())
        assert seen is not None
        _assert_storable(placed)
        _assert_storable(seen)
        assert seen.id == placed.id
        if "create" in self._hidden_in:
            assert placed.reference is None
        if "get" in self._hidden_in:
            assert seen.reference is None
            # The gateway then knows the order by these.
            assert same_recipient(placement.recipient, seen.recipient) or seen.created_at
        else:
            assert seen.reference == placement.reference
        assert not seen.partial
        assert not seen.concerns
        assert _statuses(seen) <= {Status.FULFILLED, Status.DELIVERED}
        assert {line.sku for line in seen.lines} <= {placement.lines[0].sku}
        assert any(line.assets for line in seen.lines) == adapter.supports(Feature.CODES)

    @pytest.mark.parametrize("order_id", ["999999999", "..", "../orders", "1?x=#"])
    async def test_an_unknown_order_is_none(self, adapter: AnyAdapter, order_id: str) -> None:
        assert await adapter.read_order(order_id, since=_a_minute_ago()) is None

    async def test_a_search_finds_each_order_with_its_reference_and_no_other(
        self, adapter: AnyAdapter, placement: Placement
    ) -> None:
        once, twice, never = (replace(placement, reference=placement.reference + x) for x in "abc")
        made = [(await place(adapter, each)).id for each in (once, twice, twice)]
        found = await adapter.find_orders(
            [Search(x, _a_minute_ago()) for x in (once, twice, never)]
        )
        ids = {key: {order.id for order in finding.matches} for key, finding in found.items()}
        assert not ids.get(never.reference)
        for search, own in ((once, {made[0]}), (twice, set(made[1:]))):
            if "list" in self._hidden_in:
                alike = {order.id for order in found[search.reference].candidates}
                assert ids[search.reference] <= own <= ids[search.reference] | alike
            else:
                assert ids[search.reference] == own
        if "list" not in self._hidden_in:
            assert not any(finding.candidates for finding in found.values())

    async def test_an_inconclusive_reply_is_never_taken_for_an_answer(
        self, adapter: AnyAdapter, placement: Placement
    ) -> None:
        write = await adapter.prepare_order(placement)
        for status, body in INCONCLUSIVE:
            with pytest.raises(Exception) as raised:  # noqa: PT011
                write.interpret(Reply(status, httpx.Headers(), body))
            assert not isinstance(raised.value, Refused | NotSent), (status, body)

    async def test_a_method_is_implemented_only_if_its_feature_is_declared(
        self, adapter: AnyAdapter
    ) -> None:
        assert adapter.needs_setting.keys() <= adapter.features
        for feature, names in METHODS.items():
            for name in names:
                implemented = getattr(type(adapter), name) is not getattr(Adapter, name)
                assert implemented == (feature in adapter.features), name

    async def test_an_option_reaches_the_provider_only_if_it_is_declared(
        self, adapter: AnyAdapter, placement: Placement
    ) -> None:
        plain = _content(await adapter.prepare_order(placement))
        for feature, ask in ASKING.items():
            sent = _content(await adapter.prepare_order(ask(placement))) != plain
            assert sent == adapter.supports(feature), feature
        _, gift = _content(
            await adapter.prepare_order(replace(placement, options=OrderOptions(gift=True)))
        )
        names = unquote_plus(gift.decode(errors="replace"))
        both_named = "Test Buyer" in names and "Test Recipient" in names
        assert both_named == adapter.supports(Feature.GIFT)

    async def test_a_declared_list_shows_a_new_order(
        self, adapter: AnyAdapter, placement: Placement
    ) -> None:
        placed = await place(adapter, placement)
        if adapter.supports(Feature.ORDER_FEED):
            assert placed.id in [
                order.id for order in await adapter.changed_orders(_a_minute_ago())
            ]
        if adapter.supports(Feature.IMPORT_ORDERS):
            assert placed.id in [order.id async for order in adapter.orders_since(_a_minute_ago())]

    async def test_a_declared_cancel_shows_in_the_order(
        self, adapter: AnyAdapter, placement: Placement
    ) -> None:
        if not adapter.supports(Feature.CANCEL):
            assert not adapter.supports(Feature.RELEASE_CODES)
            return
        placed = await place(adapter, placement)
        keeping, releasing = [
            await adapter.prepare_cancel(placed.id, reason="Not wanted", release_codes=release)
            for release in (False, True)
        ]
        assert (_content(keeping) != _content(releasing)) == adapter.supports(Feature.RELEASE_CODES)
        await adapter.http.send(keeping)
        seen = await adapter.read_order(placed.id, since=_a_minute_ago())
        assert seen is not None
        assert _statuses(seen) <= {Status.CANCEL_REQUESTED, Status.CANCELLED, Status.REFUNDED}
        if adapter.supports(Feature.CHANGE_LIST):
            changes = adapter.list_changes(_a_minute_ago(), "")
            assert placed.id in [order.id async for page in changes for order in page.orders]
