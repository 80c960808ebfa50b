"""RewardOps' replies, as far as the gateway reads them. Its documents spell some keys two ways."""

from decimal import Decimal
from typing import Any

from providers.decoding import Wire, require_id, word


class Token(Wire, kw_only=True):
    access_token: str
    expires_in: int = 7200


class Pagination(Wire, kw_only=True):
    current: int | None = None
    next: int | None = None
    pages: int | None = None
    count: int | None = None


class Targeted(Wire, kw_only=True):
    geo_targeting: dict[str, Any] = {}
    geo_targetting: dict[str, Any] = {}


class Terms(Targeted, kw_only=True):
    requirements: list[str] = []
    requirement: list[str] = []
    instructions: str | None = None
    terms_and_conditions: str | None = None
    shipping_included: bool = False
    handling_included: bool = False
    # By currency, or one bare amount.
    shipping_estimate: Any = None
    handling_estimate: Any = None


class Offer(Wire, kw_only=True):
    starts_at: str | None = None
    ends_at: str | None = None
    supplier_id: Any = None
    supplier_name: Any = None


class Price(Wire, kw_only=True):
    regular_price: Decimal | None = None
    sale_price: Decimal | None = None


class PricesByKind(Wire, kw_only=True):
    regular_price: dict[str, Decimal] = {}
    sale_price: dict[str, Decimal] = {}
    tax_eligible: Any = None


class RetailValue(Wire, kw_only=True):
    currency_code: str | None = None
    fixed_value: Decimal | None = None
    min_value: Decimal | None = None
    max_value: Decimal | None = None


class SupplierItem(Targeted, kw_only=True):
    id: str
    order_token: str
    name: str | None = None
    variant_properties: Any = None
    availability_status: str = "available"
    fulfillment: Terms | None = None
    # A Price for each currency, and the flag `tax_eligible` among them.
    pricing: dict[str, Any] = {}
    prices: PricesByKind | None = None
    retail_value: RetailValue | None = None
    offer: Offer | None = None


class Image(Wire, kw_only=True):
    name: str = ""
    sizes: dict[str, str] = {}


class Category(Wire, kw_only=True):
    path: str = ""


class Brand(Wire, kw_only=True):
    name: str | None = None


class Item(Wire, kw_only=True):
    id: str
    name: str
    type: str = ""
    description: str | None = None
    images: list[Image] = []
    categories: list[Category] = []
    brands: list[Brand] = []
    model: Any = None
    industry_id: Any = None
    # Each a list of objects with a name, a key and a value.
    properties: Any = None
    variant_properties: Any = None
    # Text, which may hold a JSON object.
    specifications: Any = None
    # Each a SupplierItem, read on its own so that a bad one leaves the others readable.
    supplier_items: list[Any]


class Address(Wire, kw_only=True):
    address: str | None = None
    address_2: str | None = None
    city: str | None = None
    country_code: str = ""
    country_subregion_code: str | None = None
    postal_code: str | None = None


class Member(Wire, kw_only=True):
    id: str | None = None
    full_name: str | None = None
    email: str | None = None
    phone: str | None = None
    address: Address | None = None


class Fulfillment(Wire, kw_only=True):
    status: str | None = None
    status_reason: str | None = None
    status_notes: str | None = None
    carrier_name: str | None = None
    carrier_tracking: str | None = None
    carrier_url: str | None = None
    carrier_delivery_date: str | None = None
    instructions: Any = None
    terms_and_conditions: Any = None


class Asset(Wire, kw_only=True):
    label: str | None = None
    value: str | None = None


class Assets(Wire, kw_only=True):
    codes: list[Asset] = []
    links: list[Asset] = []
    images: list[Asset] = []
    external: list[Any] = []


class ItemCost(Wire, kw_only=True):
    item: Decimal | None = None
    tax: Decimal = Decimal(0)

    @property
    def total(self) -> Decimal | None:
        return None if self.item is None else self.item + self.tax


class SupplierCost(Wire, kw_only=True):
    shipping: Decimal = Decimal(0)
    handling: Decimal = Decimal(0)
    handling_tax: Decimal = Decimal(0)
    estimated_import_fees: Decimal = Decimal(0)
    adjustments_total: Decimal = Decimal(0)

    @property
    def total(self) -> Decimal:
        fees = self.handling + self.handling_tax + self.estimated_import_fees
        return self.shipping + fees + self.adjustments_total


class OrderItem(Wire, kw_only=True):
    id: str | None = None
    type: Any = None
    supplier_item_id: str = ""
    name: str = ""
    quantity: int | None = None
    payment_status: str | None = None
    member_paid: dict[str, Decimal] = {}
    program_cost: dict[str, ItemCost] = {}
    fulfillment: Fulfillment | None = None
    assets: Assets | None = None

    @property
    def is_refunded(self) -> bool:
        return word(self.payment_status) == "refunded"


class Event(Wire, kw_only=True):
    type: str | None = None
    description: str | None = None
    date: str | None = None
    # By currency, or one bare amount.
    amount: Any = None


class Supplier(Wire, kw_only=True):
    id: str | None = None
    member_paid: dict[str, Decimal] = {}
    program_cost: dict[str, SupplierCost] = {}
    order_events: list[Event] = []
    items: list[OrderItem] = []

    @property
    def is_refunded(self) -> bool:
        return bool(self.items) and all(item.is_refunded for item in self.items)


class OrderKey(Wire, kw_only=True):
    id: str
    program_order_id: str | None = None

    def __post_init__(self) -> None:
        require_id(self.id)


class Order(OrderKey, kw_only=True):
    created_at: str | None = None
    updated_at: Any = None
    status: str | None = None
    payment_status: str | None = None
    member: Member | None = None
    suppliers: list[Supplier] = []
    supplier: Supplier | None = None

    @property
    def parts(self) -> list[Supplier]:
        return self.suppliers or ([self.supplier] if self.supplier else [])
