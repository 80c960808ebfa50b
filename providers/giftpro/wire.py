"""GiftPro's replies, as far as the gateway reads them. `order_id` reads `orderID`, and so on."""

from decimal import Decimal
from typing import Any

from providers.decoding import Wire, require_id


class Result(Wire, kw_only=True):
    type: str = ""
    reason: str = ""
    messages: Any = None


class Category(Wire, kw_only=True):
    category_id: str
    domain_id: int | None = None
    name: str
    home_page_category: bool = False


class Image(Wire, kw_only=True):
    filename: str = ""


class VoucherKey(Wire, kw_only=True):
    product_id: str
    domain_id: int | None = None


class Voucher(VoucherKey, kw_only=True):
    name: str
    status: str | None = None
    visibility: str | None = None
    visible_from: str | None = None
    visible_to: str | None = None
    currency_code: str
    face_value: Any = None
    has_fixed_stock_amount: bool = False
    remaining_stock: Decimal | None = None
    description: str | None = None
    redeem_instructions: str | None = None
    terms_conditions: str | None = None
    validity_period: Any = None
    validity_length: Any = None
    allow_partial_redemption: Any = None
    images: dict[str, list[Image]] = {}
    options: Any = None
    # Ids, or objects that hold one.
    categories: list[Any] = []


class VoucherPrices(Wire, kw_only=True):
    """Read apart from the rest of a voucher, since an operator may state them instead."""

    price: Decimal | None = None
    minimum: Decimal | None = None
    maximum: Decimal | None = None


class OrderKey(Wire, kw_only=True):
    order_id: str
    payment_reference_id: str | None = None

    def __post_init__(self) -> None:
        require_id(self.order_id)


class Order(OrderKey, kw_only=True):
    status: str | None = None
    refunded: bool = False
    date_created: str | None = None
    total: Decimal | None = None
    currency_code: str | None = None
    customer_name: str | None = None
    email_address: str | None = None
    delivery_name: str | None = None
    delivery_address_line1: str | None = None
    delivery_address_line2: str | None = None
    delivery_address_locality: str | None = None
    delivery_address_county: str | None = None
    delivery_address_postcode: str | None = None
    delivery_address_country: str = ""
    # An odd value in any of these must not hide the order's status.
    delivery_method_requires_fulfillment: Any = None
    fulfillment: Any = None
    transactions: Any = None


class Transaction(Wire, kw_only=True):
    transaction_id: str | None = None
    type: str
    amount: Decimal | None = None
    currency_code: str | None = None
    created: str | None = None
    date_created: str | None = None


class Row(Wire, kw_only=True):
    row_id: str | None = None
    product_id: str
    name: str = ""
    status: str | None = None
    redeem_code: str | None = None
    valid_from_date: Any = None
    expiry_date: str | None = None
    grace_expiry_date: Any = None


class OrderEvent(Wire, kw_only=True):
    """A balance event, as the account's own list shows it."""

    event_id: str
    type: str | None = None
    order: OrderKey


class BalanceEvent(Wire, kw_only=True):
    event_id: str
    type: str | None = None
    amount: Decimal | None = None
    balance: Decimal | None = None
    currency_code: str | None = None
    created: str | None = None
    # The same facts, as the documentation of rows names them.
    status: str | None = None
    redeemed_value: Decimal | None = None
    last_changed: str | None = None


class Balances(Wire, kw_only=True):
    current: dict[str, Decimal] = {}


class Code(Wire, kw_only=True):
    status: str
    name: str | None = None
    currency_code: str | None = None
    balances: Balances | None = None
    partially_redeemable: bool | None = None
    valid_from_date: str | None = None
    expiry_date: str | None = None
    grace_expiry_date: Any = None
    redeem_history: Any = None
    redeem_instructions: Any = None
    terms_and_conditions: Any = None
