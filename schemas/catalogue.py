"""Products as callers see them."""

from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Annotated

import msgspec

from schemas.money import MAX_AMOUNT, Money
from schemas.pages import PageQuery
from schemas.places import CountryCode
from schemas.reading import Fault, Invalid, between, rule
from schemas.text import Label


class Kind(StrEnum):
    """What sort of thing a product is."""

    MERCHANDISE = "merchandise"
    VOUCHER = "voucher"
    EXPERIENCE = "experience"
    MEDIA = "media"
    DONATION = "donation"
    OTHER = "other"


class Delivery(StrEnum):
    """How a product reaches its recipient."""

    PHYSICAL = "physical"
    EMAIL = "email"
    DIGITAL = "digital"
    PREPAID = "prepaid"
    OTHER = "other"


class Requirement(StrEnum):
    """A detail of the recipient without which a product cannot be ordered."""

    ADDRESS = "address"
    POSTCODE = "postcode"
    EMAIL = "email"
    PHONE = "phone"


class Category(msgspec.Struct, frozen=True, gc=False):
    id: str
    name: str
    parent_id: str | None = None


class ValueRange(msgspec.Struct, frozen=True, gc=False):
    """The buyer chooses the value, within these bounds. A null bound is one not published."""

    currency: str
    min: Money | None = None
    max: Money | None = None


class Option(msgspec.Struct, frozen=True):
    """A choice that an order's item must make, as `options: {key: value}`."""

    key: str
    name: str
    values: list[str]


class Variant(msgspec.Struct, frozen=True, kw_only=True):
    """One orderable choice. `price` is before tax and delivery, and null for a chosen value."""

    id: str
    sku: str
    name: str
    price: Money | None
    face_value: Money | None = None
    value_range: ValueRange | None = None
    options: list[Option] = []
    available: bool = True


class Product(msgspec.Struct, frozen=True, kw_only=True):
    """`description` is plain text, `description_html` sanitised. No `countries` means anywhere."""

    id: str
    provider: str
    name: str
    description: str = ""
    description_html: str = ""
    kind: Kind
    delivery: Delivery
    brand: str | None = None
    categories: list[Category] = []
    countries: list[str] = []
    images: list[str] = []
    requires: list[Requirement] = []
    minimum_age: int | None = None
    terms: str | None = None
    instructions: str | None = None
    available: bool = True
    variants: list[Variant]


class Region(msgspec.Struct, frozen=True):
    """A provider's grouping of countries."""

    name: str
    countries: list[str]


class Sort(StrEnum):
    """A product's price, for sorting, is that of its cheapest variant."""

    NAME = "name"
    NAME_DESCENDING = "-name"
    PRICE = "price"
    PRICE_DESCENDING = "-price"


def _price_bound(amount: Decimal) -> Decimal:
    if not 0 <= amount < MAX_AMOUNT:
        raise ValueError(f"must be at least 0 and below {MAX_AMOUNT}")
    return amount


class ProductQuery(PageQuery, frozen=True, kw_only=True):
    """A product must meet every filter given. Prices are in the currency that is shown."""

    q: Label | None = None
    country: CountryCode | None = None
    # An id or a name; subcategories count too.
    category: Label | None = None
    kind: Kind | None = None
    delivery: Delivery | None = None
    brand: Label | None = None
    provider: Label | None = None
    min_price: Annotated[Decimal, rule(_price_bound)] | None = None
    max_price: Annotated[Decimal, rule(_price_bound)] | None = None
    # The recipient's.
    age: Annotated[int, between(0, 150)] | None = None
    available: bool | None = None
    sort: Sort = Sort.NAME

    def __post_init__(self) -> None:
        if self.min_price and self.max_price is not None and self.min_price > self.max_price:
            raise Invalid(Fault("min_price", "must not be above max_price"))


class ProductPage(msgspec.Struct):
    """`total` counts the matches on all pages."""

    data: list[Product]
    next_cursor: str | None
    total: int


class CategoryCount(msgspec.Struct, frozen=True):
    """A node of the category tree. `products` includes those of its subcategories."""

    id: str
    name: str
    parent_id: str | None
    provider: str
    products: int


class CountryCount(msgspec.Struct, frozen=True):
    """A country that some product names. `products` includes those that go anywhere."""

    code: str
    name: str
    products: int


class ProviderRegion(Region, frozen=True):
    provider: str


class CurrencyCount(msgspec.Struct, frozen=True):
    """A currency that a provider prices in. Without a `rate`, its prices are shown as they are."""

    code: str
    rate: Decimal | None
    products: int


class CatalogueStatus(msgspec.Struct, frozen=True, kw_only=True):
    """`fetched_at` is the last good fetch. `error` is why the latest attempt failed, if it did."""

    version: str | None = None
    products: int = 0
    skipped: int = 0
    duplicates: int = 0
    fetched_at: datetime | None = None
    error: str | None = None
    failed_at: datetime | None = None
