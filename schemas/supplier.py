"""The supplier side: orders that come in through a provider, and what a supplier does to them."""

from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Literal

import msgspec

from schemas.codes import Masked
from schemas.lifecycle import PaymentStatus, Status
from schemas.money import MAX_AMOUNT, Money, WrittenMoney
from schemas.orders import Tracking
from schemas.pages import PageQuery
from schemas.reading import Fault, Invalid, between, rule, sized
from schemas.requests import MAX_ITEMS, MAX_QUANTITY, Customer, Recipient, Written, WrittenAddress
from schemas.text import Email, Label, Paragraph, Phone, WebUrl, is_web_url, limited


class SupplierItem(msgspec.Struct, frozen=True, kw_only=True):
    """One item of an incoming order.

    `status` is null where the provider used a word that the gateway has not met.
    """

    id: str | None
    sku: str
    name: str
    quantity: int | None
    status: Status | None
    tracking: Tracking | None


class SupplierOrder(msgspec.Struct, frozen=True, kw_only=True):
    """An incoming order, under the provider's id. One that awaits the supplier is `accepted`.

    `number` is what the provider's own staff know it by, where that is not its id.
    """

    id: str
    provider: str
    reference: str | None
    status: Status | None
    provider_status: str | None
    payment_status: PaymentStatus | None
    customer: Customer
    recipient: Recipient
    delivery_instructions: str | None
    items: list[SupplierItem]
    cost: Money | None
    created_at: datetime | None
    number: str | None = None


class SupplierOrderQuery(PageQuery, frozen=True, kw_only=True):
    """Orders come newest first."""

    status: Status | None = None
    updated_since: datetime | None = None


class RejectRequest(Written, frozen=True, kw_only=True):
    """A supplier's rejection of an order. The customer may be shown `reason`."""

    reason: Paragraph


class Shipment(Written, frozen=True, kw_only=True):
    carrier: Label | None = None
    number: Label | None = None
    url: WebUrl | None = None
    expected_at: datetime | None = None


class DispatchRequest(Written, frozen=True, kw_only=True):
    """A supplier's word that an order was sent. `dispatched_at` defaults to now."""

    dispatched_at: datetime | None = None
    tracking: Shipment = Shipment()


class AssetType(StrEnum):
    """What an asset is.

    A `unique` asset is for one recipient, a `universal` one is the same for all.
    """

    UNIQUE_CODE = "unique_code"
    UNIVERSAL_CODE = "universal_code"
    UNIQUE_REDIRECT_LINK = "unique_redirect_link"
    UNIVERSAL_REDIRECT_LINK = "universal_redirect_link"
    UNIQUE_IMAGE = "unique_image"
    UNIVERSAL_IMAGE = "universal_image"
    UNIQUE_DOWNLOAD_LINK = "unique_download_link"
    UNIVERSAL_DOWNLOAD_LINK = "universal_download_link"
    MAILED_ASSET = "mailed_asset"
    E_MAILED_ASSET = "e_mailed_asset"
    UNIQUE_EXTERNAL_CODE = "unique_external_code"
    UNIQUE_EXTERNAL_REDIRECT_LINK = "unique_external_redirect_link"
    UNIQUE_EXTERNAL_IMAGE = "unique_external_image"
    UNIQUE_EXTERNAL_DOWNLOAD_LINK = "unique_external_download_link"


class AssetRequest(Masked, frozen=True, kw_only=True):
    """A code, link or image for one item. The `value` of a link or an image is its URL."""

    type: AssetType
    label: Label
    value: Annotated[str, limited(2000)]

    def __post_init__(self) -> None:
        if self.type.endswith(("_link", "_image")) and not is_web_url(self.value):
            raise Invalid(Fault("value", "must be a full URL that starts with https:// or http://"))


class StatusReason(StrEnum):
    """Why an item has its status."""

    CREATED = "created"
    BACKORDER = "backorder"
    PREORDER = "preorder"
    SPECIAL_ORDER = "special_order"
    ORDER_ACKNOWLEDGED = "order_acknowledged"
    BACKORDER_RELEASED = "backorder_released"
    PREORDER_RELEASED = "preorder_released"
    SPECIAL_ORDER_RELEASED = "special_order_released"
    AWAITING_FULFILLMENT = "awaiting_fulfillment"
    AWAITING_PICKUP = "awaiting_pickup"
    SENT = "sent"
    ITEM_RECEIVED = "item_received"
    CUSTOMER_PICKUP = "customer_pickup"
    OUT_OF_STOCK = "out_of_stock"
    MEMBER_CAP_INTERNAL = "member_cap_internal"
    SEGMENT_CAP_INTERNAL = "segment_cap_internal"
    PROGRAM_CAP_INTERNAL = "program_cap_internal"
    OFFER_CAP_INTERNAL = "offer_cap_internal"
    MEMBER_CAP_SUPPLIER = "member_cap_supplier"
    SEGMENT_CAP_SUPPLIER = "segment_cap_supplier"
    PROGRAM_CAP_SUPPLIER = "program_cap_supplier"
    OFFER_CAP_SUPPLIER = "offer_cap_supplier"
    CANCELED = "canceled"
    CANCEL_REQUESTED = "cancel_requested"
    RETURNED = "returned"
    RETURN_INITIATED = "return_initiated"


def _signed_amount(amount: Decimal) -> Decimal:
    if not 0 < abs(amount) < MAX_AMOUNT:
        raise ValueError(f"must not be 0, and must be within {MAX_AMOUNT} of it")
    # "1.000" means a thousand in many countries, and no currency is given to settle it.
    if amount.as_tuple().exponent == -3:
        raise ValueError("is ambiguous with three decimal places; write it with two or four")
    return amount


class Adjustment(Written, frozen=True, kw_only=True):
    """A change to what the programme owes, in the order's currency. Negative lowers it."""

    amount: Annotated[Decimal, rule(_signed_amount, examples=["-2.50"])]
    description: Paragraph | None = None


class ItemUpdate(Written, frozen=True, kw_only=True):
    """Sets one item's status, in the words of the common lifecycle."""

    status: Literal[
        "accepted", "processing", "fulfilled", "delivered", "failed", "returned", "cancelled"
    ]
    reason: StatusReason | None = None
    notes: Paragraph | None = None
    tracking: Shipment = Shipment()
    adjustment: Adjustment | None = None


class Member(Written, frozen=True, kw_only=True):
    """The programme's member who bought from the supplier."""

    id: Label
    name: Label
    email: Email | None = None
    phone: Phone | None = None
    address: WrittenAddress | None = None


class SoldItem(Written, frozen=True, kw_only=True):
    """Amounts are for the whole line. The member paid either `member_paid` or `points`."""

    name: Label
    sku: Label | None = None
    quantity: Annotated[int, between(1, MAX_QUANTITY)] = 1
    member_paid: WrittenMoney | None = None
    points: Annotated[int, between(0, MAX_AMOUNT)] | None = None
    cost: WrittenMoney

    def __post_init__(self) -> None:
        if (self.member_paid is None) == (self.points is None):
            raise Invalid(Fault("member_paid", "give either member_paid or points", "required"))


class SupplierOrderRequest(Written, frozen=True, kw_only=True):
    """A sale made on the supplier's own site. `catalogue_token` names that off-site catalogue."""

    catalogue_token: Label
    reference: Label | None = None
    member: Member
    items: Annotated[list[SoldItem], sized(1, MAX_ITEMS)]

    def __post_init__(self) -> None:
        units = {(x.member_paid and x.member_paid.currency, x.cost.currency) for x in self.items}
        if len(units) > 1:
            raise Invalid(Fault("items", "must all use the same currencies, or all use points"))
