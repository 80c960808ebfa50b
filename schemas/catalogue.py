"""Products as callers see them."""

from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, UnsetType

from schemas.money import MAX_AMOUNT, Money
from schemas.pages import PageQuery
from schemas.places import CountryCode
from schemas.reading import Fault, Invalid, between, read, read_by, rule, sized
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
    """The buyer chooses the value, within these bounds. A null bound is one not published.

    Where `values` is given, it must be one of those.
    """

    currency: str
    min: Money | None = None
    max: Money | None = None
    values: list[Money] | UnsetType = UNSET


class Option(msgspec.Struct, frozen=True):
    """A choice that an order's item must make, as `options: {key: value}`."""

    key: str
    name: str
    values: list[str]


class Attribute(msgspec.Struct, frozen=True, gc=False):
    """A fact to show, in the provider's words, such as a size or a weight."""

    name: str
    value: str


class Variant(msgspec.Struct, frozen=True, kw_only=True):
    """One orderable choice. `price` is before tax and delivery, and null for a chosen value.

    Given a `country`, `total`, `points` and `estimate` are those of a quote for one unit, at the
    least value if one is chosen. `total` is null where there is no such quote.

    The fields from `attributes` to `only_regions` are left out when there is nothing to say.
    """

    id: str
    sku: str
    name: str
    price: Money | None
    face_value: Money | None = None
    value_range: ValueRange | None = None
    options: list[Option] = []
    available: bool = True
    attributes: list[Attribute] | UnsetType = UNSET
    supplier: str | UnsetType | None = UNSET
    # Given when they differ. `price` is one of the two.
    regular_price: Money | UnsetType | None = UNSET
    sale_price: Money | UnsetType | None = UNSET
    # The gateway takes these two from the variant's offer.
    excluded_regions: list[str] | UnsetType = UNSET
    only_regions: list[str] | UnsetType = UNSET
    total: Money | UnsetType | None = UNSET
    points: int | UnsetType | None = UNSET
    estimate: bool | UnsetType = UNSET


class Product(msgspec.Struct, frozen=True, kw_only=True):
    """A product, with the variants that can be ordered.

    `description` is plain text, `description_html` sanitised. No `countries` means anywhere.

    `model`, `barcode` and `attributes` are left out when the provider gives none. A list of
    products always leaves out their `attributes`.
    """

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
    model: str | UnsetType | None = UNSET
    barcode: str | UnsetType | None = UNSET
    attributes: list[Attribute] | UnsetType = UNSET


class ProductVariant(Variant, frozen=True, kw_only=True):
    """A variant, with the product that it is a choice of."""

    product: Product


class Region(msgspec.Struct, frozen=True):
    """A provider's grouping of countries."""

    name: str
    countries: list[str]


class Sort(StrEnum):
    """A product's price or total, for sorting, is that of its cheapest variant."""

    NAME = "name"
    NAME_DESCENDING = "-name"
    PRICE = "price"
    PRICE_DESCENDING = "-price"
    TOTAL = "total"
    TOTAL_DESCENDING = "-total"
    RELEVANCE = "relevance"


class Facet(StrEnum):
    """A filter whose values can be counted."""

    CATEGORY = "category"
    BRAND = "brand"
    KIND = "kind"
    DELIVERY = "delivery"
    PROVIDER = "provider"


def _price_bound(amount: Decimal) -> Decimal:
    if not 0 <= amount < MAX_AMOUNT:
        raise ValueError(f"must be at least 0 and below {MAX_AMOUNT}")
    return amount


def _facets(written: Any) -> tuple[Facet, ...]:
    entries = written if isinstance(written, list) else [written]
    return _facets_in(",".join(map(str, entries)))


@lru_cache(maxsize=64)
def _facets_in(names: str) -> tuple[Facet, ...]:
    return tuple(dict.fromkeys(read(name, Facet) for name in names.split(",") if name.strip()))


_Amount = Annotated[Decimal, rule(_price_bound)]
_Points = Annotated[int, between(0, MAX_AMOUNT)]
_ANY_OF = sized(1, 50)


class CountryQuery(msgspec.Struct, frozen=True, kw_only=True):
    """With a `country`, the answer has the totals there."""

    country: CountryCode | None = None


class ProductQuery(PageQuery, frozen=True, kw_only=True):
    """The filters and order of a product list.

    A product must meet every filter given. Amounts are in the currency that is shown.
    """

    search: Label | None = None
    q: Label | None = None
    country: CountryCode | None = None
    # An id or a name; subcategories count too.
    category: Label | Annotated[tuple[Label, ...], _ANY_OF] | None = None
    kind: Kind | Annotated[tuple[Kind, ...], _ANY_OF] | None = None
    delivery: Delivery | Annotated[tuple[Delivery, ...], _ANY_OF] | None = None
    brand: Label | Annotated[tuple[Label, ...], _ANY_OF] | None = None
    provider: Label | Annotated[tuple[Label, ...], _ANY_OF] | None = None
    min_price: _Amount | None = None
    max_price: _Amount | None = None
    min_total: _Amount | None = None
    max_total: _Amount | None = None
    min_points: _Points | None = None
    max_points: _Points | None = None
    # The recipient's age.
    age: Annotated[int, between(0, 150)] | None = None
    available: bool | None = None
    # Left out, it becomes `order`.
    sort: Sort | None = None
    facets: Annotated[tuple[Facet, ...], read_by(_facets)] = ()

    def __post_init__(self) -> None:
        msgspec.structs.force_setattr(self, "sort", self.order)
        faults = []
        for name, low, high in (
            ("price", self.min_price, self.max_price),
            ("total", self.min_total, self.max_total),
            ("points", self.min_points, self.max_points),
        ):
            if low and high is not None and low > high:
                faults.append(Fault(f"min_{name}", f"must not be above max_{name}"))
        if self.country is None and self.needs_totals:
            message = "is required to filter or sort by total or points"
            faults.append(Fault("country", message, "required"))
        if self.search is None and self.sort is Sort.RELEVANCE:
            faults.append(Fault("search", "is required to sort by relevance", "required"))
        if faults:
            raise Invalid(*faults)

    @property
    def order(self) -> Sort:
        return self.sort or (Sort.NAME if self.search is None else Sort.RELEVANCE)

    @property
    def bounds_price(self) -> bool:
        return self.min_price is not None or self.max_price is not None

    @property
    def needs_totals(self) -> bool:
        bounds = self.min_total, self.max_total, self.min_points, self.max_points
        return bounds != (None,) * 4 or self.sort in ("total", "-total")


class FacetCount(msgspec.Struct, gc=False):
    """How many results have one value of a facet.

    `value` is what the filter takes. For a category it is the id, and there is a `name` too.
    """

    value: str
    count: int
    name: str | UnsetType = UNSET


class ProductPage(msgspec.Struct):
    """A page of products.

    `total` counts the matches on all pages. `facets` has those that were asked for.
    """

    data: list[Product]
    next_cursor: str | None
    total: int
    facets: dict[str, list[FacetCount]] | UnsetType = UNSET


class CategoryCount(msgspec.Struct, frozen=True):
    """A node of the category tree. `products` includes those of its subcategories.

    `provider` is null in a programme that defines its own categories.
    """

    id: str
    name: str
    parent_id: str | None
    provider: str | None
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


class SkippedProduct(msgspec.Struct, frozen=True):
    """A product that could not be read. `id` is the provider's own, if that much was readable."""

    id: str | None
    reason: str


class CatalogueLoss(msgspec.Struct, frozen=True):
    """A large loss of products, which a second fetch confirmed.

    `products` is how many went, of `before`. `sections` are the ids of the provider's own
    catalogues that went whole.
    """

    at: datetime
    products: int
    before: int
    sections: list[str]


class CatalogueStatus(msgspec.Struct, frozen=True, kw_only=True):
    """The state of a connection's catalogue.

    `fetched_at` is the last good fetch. `error` is why the latest attempt failed, if it did.

    `skipped` is exact, and `skipped_products` lists the first 100.
    """

    version: str | None = None
    products: int = 0
    skipped: int = 0
    duplicates: int = 0
    fetched_at: datetime | None = None
    error: str | None = None
    failed_at: datetime | None = None
    skipped_products: list[SkippedProduct] = []
    loss: CatalogueLoss | None = None
