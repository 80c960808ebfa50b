"""A provider that lives in the test, and listings for it."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal

from providers.listings import CatalogueBatch, Listing, Offer, Shipping, product_id, variant_id
from providers.port import Adapter, ConnectionSettings
from schemas.catalogue import Delivery, Kind, Product, ValueRange, Variant
from schemas.features import Feature
from schemas.money import Money

KEY = "catalogue-test-key-0001"


@dataclass
class Shop:
    listings: list = field(default_factory=list)
    changes: list = field(default_factory=list)
    extras: dict = field(default_factory=dict)
    # Raised after the first batch.
    error: Exception | None = None
    # While set and not released, a fetch hangs.
    hold: asyncio.Event | None = None
    # The `segment` setting of each full fetch, and the `since` of each incremental one.
    fetches: list = field(default_factory=list)
    asked_since: list = field(default_factory=list)
    # For the next fetches, in place of `listings`.
    next_listings: list = field(default_factory=list)


SHOPS = defaultdict(Shop)


class ShopSettings(ConnectionSettings, frozen=True, kw_only=True):
    segment: str = ""
    incremental: bool = False


class ShopAdapter(Adapter):
    title = "Shop"
    settings_type = ShopSettings
    features = frozenset()
    catalogue_is_paged = False

    def supports(self, feature):
        return feature is Feature.INCREMENTAL_CATALOGUE and self.settings.incremental

    async def fetch_catalogue(self):
        shop = SHOPS[self.name]
        shop.fetches.append(self.settings.segment)
        listings = shop.next_listings.pop(0) if shop.next_listings else list(shop.listings)
        hold = shop.hold
        if hold:
            await hold.wait()
        yield CatalogueBatch(listings=listings[:1], **shop.extras)
        if shop.error:
            raise shop.error
        yield CatalogueBatch(listings=listings[1:])

    async def fetch_catalogue_changes(self, since):
        SHOPS[self.name].asked_since.append(since)
        yield CatalogueBatch(listings=SHOPS[self.name].changes, **SHOPS[self.name].extras)

    check = prepare_order = read_order = find_orders = None


def listing(key, *prices, provider="a", currency="GBP", name=None, offer=None, **product):
    """A price is an amount, or the two bounds of a value to choose. SKUs are key, key-1, key-2."""

    def money(amount):
        return None if amount is None else Money.rounded(Decimal(amount), currency)

    variants, offers = [], []
    for at, price in enumerate(prices or ["10"]):
        sku, chosen = f"{key}-{at}" if at else key, isinstance(price, tuple)
        variants.append(
            Variant(
                id=variant_id(provider, sku),
                sku=sku,
                name="",
                price=None if chosen else money(price),
                face_value=None if chosen else money(price),
                value_range=ValueRange(currency, *map(money, price)) if chosen else None,
            )
        )
        exact = None if chosen else Decimal(price)
        offers.append(
            Offer(currency=currency, price=exact, shipping={"*": Shipping()}, **offer or {})
        )
    product = {"kind": Kind.VOUCHER, "delivery": Delivery.EMAIL} | product
    identity = {"id": product_id(provider, key), "provider": provider, "name": name or key}
    return Listing(Product(**identity, variants=variants, **product), offers)


def tables(*connections, programme=None, programmes=None, server=None, **settings):
    """Programme `staff`, over the named connections."""
    connections = connections or ("a",)
    shop = {"kind": "shop", "base_url": "http://127.0.0.1:1"} | settings
    staff = {"providers": list(connections)} | (programme or {})
    client = {"key": KEY, "programmes": ["staff"], "scopes": ["catalogue:read", "admin"]}
    return {
        "server": server or {},
        "providers": dict.fromkeys(connections, shop),
        "programmes": {"staff": staff} | (programmes or {}),
        "clients": {"portal": client},
    }
