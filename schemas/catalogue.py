"""Products as callers see them."""

from enum import StrEnum

import msgspec

from schemas.money import Money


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
