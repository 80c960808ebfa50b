"""The adapter interface: what the gateway asks of any provider.

An adapter reads for itself, but never sends a call that changes anything. Its `prepare_*` methods
do the reading that such a call needs (a token, the order as it stands) and return a `Write`, which
the gateway sends once it has durably claimed the right to. So nothing that goes wrong in an
adapter before that point can have spent money.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, ClassVar, Generic, TypeVar
from urllib.parse import urlsplit

import msgspec

from providers._proxies import ProxySetting
from providers._trust import CaFileSetting
from providers._verdicts import ProbeResult
from providers.http import KEEP_ALIVE, MAX_SINGLE_REPLY_BYTES, ProviderHttp, Write
from providers.listings import CatalogueBatch
from providers.orders import Changes, Finding, Placement, ProviderOrder, Search
from providers.refusals import ConfirmedRefusal
from schemas.codes import BalanceEvent, CodeDetails
from schemas.features import Feature
from schemas.lifecycle import PaymentStatus
from schemas.money import Money, Percentage
from schemas.pages import Page
from schemas.reading import Fault, between, rule
from schemas.requests import OrderUpdate
from schemas.supplier import (
    AssetRequest,
    DispatchRequest,
    ItemUpdate,
    RejectRequest,
    SupplierOrder,
    SupplierOrderQuery,
    SupplierOrderRequest,
)
from schemas.text import Label, is_web_url

DAY = 86400
BILL_TOLERANCE = Decimal(20)

Seconds = Annotated[float, between(Decimal("0.01"), 3650 * DAY)]


def _origin(url: str) -> str:
    """People paste the address from the vendor's manual, API prefix and all."""
    origin = re.sub(r"(/api(/v[0-9]+)?)?/*$", "", url, flags=re.IGNORECASE)
    if not is_web_url(origin) or any(urlsplit(origin)[2:]) or "@" in origin:
        raise ValueError("must be an origin with no path, such as https://api.example.com")
    return origin


def _share(percent: Decimal) -> Decimal:
    if percent > 100:
        raise ValueError('must be a share of at most 100%, such as "20%"')
    return percent


class ConnectionSettings(msgspec.Struct, frozen=True, kw_only=True):
    """What every `[providers.NAME]` table takes. Times are in seconds."""

    kind: str
    base_url: Annotated[str, rule(_origin)]
    # The table's earlier name. The gateway acts on it, and an adapter has no use for it.
    formerly: str | None = None
    timeout: Seconds = 20
    poll_interval: Seconds = 60
    # Between lists of changes. The file's `poll_interval` if it gives one, or else the adapter's.
    feed_interval: Seconds | None = None
    use_change_list: bool = True
    poll_overlap: Seconds = 300
    catalogue_refresh: Seconds = 6 * 3600
    catalogue_full_refresh: Seconds = DAY
    catalogue_timeout: Seconds = 120
    # A refresh that loses more of the products than this is confirmed, and raises an alert.
    catalogue_max_loss: Annotated[Percentage, rule(_share)] = Decimal(20)
    # The SKUs that really cost nothing, for an adapter that doubts a price of 0.
    free_skus: list[Label] = []
    review_after: Seconds = 900
    # The operator's word that an order which is not shown after this long was not made.
    absent_after: Seconds | None = None
    refusals: list[ConfirmedRefusal] = []
    overdue_after: Seconds = 14 * DAY
    recheck_interval: Seconds = DAY
    # 0: only on request.
    reconcile_interval: Annotated[float, between(0, 365 * DAY)] = DAY
    reconcile_period: Seconds = 3 * DAY
    queue_deadline: Seconds = DAY
    redeem_deadline: Seconds = 30
    watch_for: Seconds = 45 * DAY
    # How far above its quote a bill may be before it needs review.
    bill_tolerance: Percentage = BILL_TOLERANCE
    # Calls a second, over all gateways. 0: no limit.
    rate_limit: Annotated[float, between(0, 1_000_000)] = 10
    # The most calls in flight at once, for each process.
    max_in_flight: Annotated[int, between(1, 10_000)] = 20
    breaker_failures: Annotated[int, between(1, 1_000_000)] = 5
    breaker_reset: Seconds = 15
    max_reply_bytes: Annotated[int, between(1024, 2**31)] = 256 * 2**20
    # For any reply but a catalogue or a list.
    max_single_reply_bytes: Annotated[int, between(1024, 2**31)] = MAX_SINGLE_REPLY_BYTES
    # A URL, or "none". Unset: as HTTPS_PROXY and the other standard variables say.
    proxy: ProxySetting | None = None
    ca_file: CaFileSetting | None = None
    # How long an idle connection may be used again. 0: each call has its own.
    keep_alive: Annotated[float, between(0, 3600)] = KEEP_ALIVE


SettingsT = TypeVar("SettingsT", bound=ConnectionSettings)


class Adapter(ABC, Generic[SettingsT]):
    """One connection to one provider.

    The abstract methods are required. Each of the others belongs to a feature, and is called only
    if `features` declares it. Any method may raise a ProviderError.
    """

    title: ClassVar[str]
    settings_type: ClassVar[type[ConnectionSettings]]
    features: ClassVar[frozenset[Feature]]
    # Features that are off until the named setting is given.
    needs_setting: ClassVar[Mapping[Feature, str]] = {}
    # Whether one list answers many searches. If not, `find_orders` is given few at a time.
    searches_share_calls: ClassVar[bool] = True
    # Whether an offer that requires a postcode does so even in a country that does without them.
    always_needs_postcode: ClassVar[bool] = True
    # A list read in pages can hide a product, so one that goes missing is looked for again.
    catalogue_is_paged: ClassVar[bool] = True
    # Whether the vendor may put 0 where it has no price. Then only `free_skus` are sold at 0.
    doubts_zero_price: ClassVar[bool] = False
    # The default seconds between lists of changes, and between them while pingbacks arrive.
    feed_interval: ClassVar[float] = 60
    feed_interval_with_pingbacks: ClassVar[float | None] = None

    def __init__(self, name: str, settings: SettingsT, http: ProviderHttp) -> None:
        self.name = name
        self.settings = settings
        self.http = http
        # Lists that seldom change, as JSON, by name. Where the gateway gives this for a fetch of
        # the catalogue, it holds what earlier fetches put in, for up to `catalogue_full_refresh`.
        self.kept_lists: dict[str, bytes] | None = None

    @cached_property
    def shared_skus(self) -> set[str]:
        """SKUs that several products have had at once. `fetch_catalogue` may add to it.

        The gateway stores it and hands it back, so that such a SKU stays qualified when only one
        product is left: an id made from it alone may have been given out for the other.
        """
        return set()

    def supports(self, feature: Feature) -> bool:
        if feature is Feature.CHANGE_LIST and not self.settings.use_change_list:
            return False
        setting = self.needs_setting.get(feature)
        configured = setting is None or getattr(self.settings, setting) is not None
        return feature in self.features and configured

    def may_be_free(self, sku: str) -> bool:
        return not self.doubts_zero_price or sku in self.settings.free_skus

    @abstractmethod
    async def check(self) -> None:
        """Proves the address and the credentials with a cheap read."""

    @abstractmethod
    def fetch_catalogue(self) -> AsyncIterator[CatalogueBatch]:
        """The whole catalogue. Raises rather than end early."""

    @abstractmethod
    async def prepare_order(self, placement: Placement) -> Write[ProviderOrder]:
        """The reply must yield the provider's id even if the rest of it cannot be read."""

    @abstractmethod
    async def read_order(self, order_id: str, *, since: datetime) -> ProviderOrder | None:
        """The order in full, codes included. It was placed no earlier than `since`."""

    @abstractmethod
    async def find_orders(self, searches: Sequence[Search]) -> dict[str, Finding]:
        """Looks for orders of unknown outcome, in as few calls as it can. Keyed by reference."""

    def faults_in(self, placement: Placement) -> list[Fault]:
        """What this provider cannot take that its offers do not already say. No I/O."""
        return []

    def probes(self) -> Mapping[str, Callable[[Any], Awaitable[ProbeResult]]]:
        """Tests of what this adapter assumes, by id, for `rewards-gateway probe`.

        Each is a `providers.probing.Probe`. That module builds on this one, so is not named above.
        """
        return {}

    def fetch_catalogue_changes(self, since: datetime) -> AsyncIterator[CatalogueBatch]:
        """INCREMENTAL_CATALOGUE: products that are new or changed."""
        raise NotImplementedError

    async def changed_orders(self, since: datetime) -> list[ProviderOrder]:
        """ORDER_FEED: every order changed since then, in full. Replaces polling one by one."""
        raise NotImplementedError

    def list_changes(self, since: datetime, bookmark: str) -> AsyncIterator[Changes]:
        """CHANGE_LIST: orders that may have changed since then. The gateway reads each of its own.

        Unlike ORDER_FEED, it may miss a change: every order is still read now and then.
        `bookmark` is the last that a whole list gave, or empty.
        """
        raise NotImplementedError

    def orders_since(self, since: datetime) -> AsyncIterator[ProviderOrder]:
        """IMPORT_ORDERS: at least every order created since then. Each may be `partial`."""
        raise NotImplementedError

    def all_orders_since(self, since: datetime) -> AsyncIterator[ProviderOrder]:
        """Override it if `orders_since` could leave out an order that we placed."""
        return self.orders_since(since)

    async def prepare_cancel(
        self, order_id: str, *, reason: str, release_codes: bool
    ) -> Write[None]:
        """CANCEL. The gateway confirms it by reading the order."""
        raise NotImplementedError

    async def prepare_payment(
        self, order_id: str, *, status: PaymentStatus | None, notes: str | None
    ) -> Write[None]:
        """PAYMENT. Without a status, the provider's present status must not change."""
        raise NotImplementedError

    async def prepare_update(self, order_id: str, update: OrderUpdate) -> Write[None]:
        """UPDATE_CUSTOMER. `update.customer` is given only for a gift, and names the giver."""
        raise NotImplementedError

    async def look_up_code(self, code: str) -> CodeDetails | None:
        """CODE_LOOKUP. None if the provider does not know the code."""
        raise NotImplementedError

    async def prepare_redeem(self, code: str, amount: Money | None) -> Write[BalanceEvent]:
        """CODE_REDEEM. None spends the whole balance."""
        raise NotImplementedError

    async def prepare_top_up(self, code: str, amount: Money) -> Write[BalanceEvent]:
        """CODE_TOP_UP. The gateway has just looked the code up."""
        raise NotImplementedError

    async def list_supplier_orders(self, query: SupplierOrderQuery) -> Page[SupplierOrder]:
        """SUPPLIER_ORDERS. Raises Invalid for a cursor that it did not issue."""
        raise NotImplementedError

    async def read_supplier_order(self, order_id: str) -> SupplierOrder | None:
        """SUPPLIER_ORDERS. None if the supplier has no such order."""
        raise NotImplementedError

    async def prepare_accept(self, order_id: str) -> list[Write[None]]:
        """SUPPLIER_ORDERS: from `accepted` to `processing`.

        Some providers take one call for each item, so this and the next two return the calls to
        send in turn. Preparing again after an interruption yields those that remain. Preparing or
        sending raises Refused("not_found") or Refused("invalid_transition").
        """
        raise NotImplementedError

    async def prepare_reject(self, order_id: str, rejection: RejectRequest) -> list[Write[None]]:
        """SUPPLIER_ORDERS: from `accepted` to `failed`."""
        raise NotImplementedError

    async def prepare_dispatch(self, order_id: str, dispatch: DispatchRequest) -> list[Write[None]]:
        """SUPPLIER_ORDERS: from `processing` to `fulfilled`.

        Raises Invalid for a detail that the provider has no place for.
        """
        raise NotImplementedError

    async def prepare_supplier_order(self, sale: SupplierOrderRequest) -> Write[SupplierOrder]:
        """SUPPLIER_CREATE_ORDER. Sent twice, it bills the programme twice."""
        raise NotImplementedError

    async def prepare_asset(self, order_id: str, item_id: str, asset: AssetRequest) -> Write[None]:
        """SUPPLIER_ASSETS."""
        raise NotImplementedError

    async def prepare_item_update(
        self, order_id: str, item_id: str, update: ItemUpdate
    ) -> Write[None]:
        """SUPPLIER_UPDATE_ITEM. Sent twice, an adjustment applies twice."""
        raise NotImplementedError
