"""GPS's replies, as far as the gateway reads them."""

from decimal import Decimal
from typing import Any

from providers.decoding import Wire, require_id


class Named(Wire, kw_only=True):
    id: str
    name: str = ""


class Category(Named, kw_only=True):
    parent_id: str | None = None


class Currency(Wire, kw_only=True):
    abbreviation: str = ""


class Country(Named, kw_only=True):
    iso_code: str = ""
    currency: Currency | None = None


class Region(Wire, kw_only=True):
    name: str
    countries: list[Country] = []


class Destination(Wire, kw_only=True):
    id: str = ""
    name: str
    # Such as "17.5%".
    vat_rate: str = "0"
    # GPS's reference spells this both ways: the first in its example, the second in its formulae.
    delivery_charge: Decimal | None = None
    delivery_cost: Decimal | None = None


class VatRate(Wire, kw_only=True):
    name: str | None = None
    numeric: str | None = None


class Approval(Wire, kw_only=True):
    name: str = "Approved"


class DeliveryType(Wire, kw_only=True):
    name: str = ""
    requires_address: bool | None = None
    requires_email: bool = False


class Medium(Wire, kw_only=True):
    id: str | None = None
    url: str | None = None


class Variant(Wire, kw_only=True):
    sku: str
    variant: str | None = None
    available: bool = True
    face_value: Decimal | None = None
    variant_base_price: Decimal | None = None


class ProductKey(Wire, kw_only=True):
    """The fields that say which product has which SKUs. Any value is accepted in each."""

    id: Any = None
    sku: Any = None
    supplier: Any = None
    variants: Any = None


class Product(Wire, kw_only=True):
    """A product as a GPS catalogue lists it."""

    id: str
    sku: str
    name: str
    base_price: Decimal | None = None
    description: str | None = None
    available: bool = True
    minimum_age: int | None = None
    primary_image_id: str | None = None
    variant: str | None = None
    voucher: bool = False
    face_value: Decimal | None = None
    available_countries: list[Destination] = []
    vat_rate: VatRate | None = None
    status: Approval | None = None
    categories: list[Category] = []
    variants: list[Variant] = []
    media: list[Medium] = []
    delivery_type: DeliveryType
    # The currency of the face value. Prices are always in sterling.
    currency: Currency | None = None
    model_no: Any = None
    supplier: Any = None


class LineItem(Wire, kw_only=True):
    id: str | None = None
    sku: str
    name: str = ""
    quantity: int | None = None


class Comment(Wire, kw_only=True):
    id: str | None = None
    content: str | None = None
    created_at: str | None = None


class OrderPrices(Wire, kw_only=True):
    """Read apart from the rest of an order, so that an odd price cannot hide its status."""

    price: Decimal
    # Percentages, such as 20.0.
    product_vat_rate: Decimal
    delivery_charge: Decimal
    delivery_vat_numeric: Decimal


class OrderKey(Wire, kw_only=True):
    id: str
    remote_order: str | None = None

    def __post_init__(self) -> None:
        require_id(self.id)


class Order(OrderKey, kw_only=True):
    """An order as GPS lists it."""

    number: Any = None
    state: str | None = None
    created_at: str | None = None
    voucher: bool = False
    remote_user_id: str | None = None
    customer_name: str | None = None
    customer_email: str | None = None
    customer_phone: str | None = None
    recipient_name: str | None = None
    recipient_email: str | None = None
    recipient_phone: str | None = None
    recipient_address: str | None = None
    customer_address_1: str | None = None
    customer_address_2: str | None = None
    town: str | None = None
    postcode: str | None = None
    country_name: str = ""
    delivery_instructions: str | None = None
    tracking_id: str | None = None
    tracking_url: str | None = None
    dispatch_date: str | None = None
    line_items: list[LineItem] = []
    comments: list[Comment] = []
