"""The bodies and queries that RewardOps' order endpoints accept."""

from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from gateway.sandbox.calls import Filled, Json
from gateway.sandbox.rewardops.replies import Paging

Payment = Literal["PAID", "PENDING", "REJECTED", "REFUNDED"]
_Quantity = Annotated[int, Meta(ge=1, le=1000)]
_STATUS = "pending|processing|sent|delivered|rejected|returned|canceled"
_REASON = (
    "created|(backorder|preorder|special order)( released)?|order acknowledged"
    "|awaiting (fulfillment|pickup)|sent|item received|customer pickup|out of stock"
    "|(member|segment|program|offer) cap (internal|supplier)"
    "|canceled|cancel requested|returned|return initiated"
)
_ASSET_TYPE = (
    "(UNIQUE|UNIVERSAL|UNIQUE_EXTERNAL)_(CODE|REDIRECT_LINK|IMAGE|DOWNLOAD_LINK)|(E_)?MAILED_ASSET"
)


class Money(Struct):
    currency_code: Annotated[str, Meta(pattern=r"^([A-Z]{3}|XRO-\w+)$")]
    amount: Decimal

    def __post_init__(self) -> None:
        if not self.amount.is_finite():
            raise ValueError("amount is not a number")


class MemberAddress(Struct):
    address: Filled
    city: Filled
    country_code: Annotated[str, Meta(pattern="^[A-Z]{2}$")]
    postal_code: str | None = None
    address_2: str | None = None
    country_subregion_code: Annotated[str, Meta(pattern="^[A-Z0-9]{0,3}$")] | None = None


class Member(Struct):
    id: Filled | int
    full_name: str | None = None
    email: str | None = None
    phone: str | None = None
    address: MemberAddress | None = None


class Line(Struct):
    item_order_token: Filled
    quantity: _Quantity
    member_spend: Annotated[list[Money], Meta(min_length=1)]
    retail_value: Money | None = None


class NewOrder(Struct):
    member: Member
    items: Annotated[list[Line], Meta(min_length=1)]
    program_order_id: str | None = None
    payment_status: Payment = "PAID"


class OrderQuery(Paging, frozen=True, kw_only=True):
    member_id: str | None = None
    sort_by: Literal["newest", "oldest"] = "newest"


class Lookup(Struct):
    use_program_order_id: bool = False
    use_supplier_order_id: bool = False


class PaymentUpdate(Struct):
    payment_status: Payment = "PAID"  # so an update of the notes alone marks the order paid
    payment_status_notes: str | None = None


class ItemsPaymentUpdate(Struct):
    order_item_payment_status: Payment
    status_notes: str | None = None


class RefundedItem(Struct):
    member_paid: list[Money]
    program_cost: list[Money]
    order_item_external_id: str | None = None


class RefundedFulfillment(Struct):
    program_cost: list[Money]
    member_paid: list[Money] = []


class RefundedSupplier(Struct):
    supplier_id: str | int
    fulfillment: RefundedFulfillment
    order_items: list[RefundedItem]


class Refund(Struct):
    refund_reason_description: Filled
    order_suppliers: Annotated[list[RefundedSupplier], Meta(min_length=1)]


class SupplierLine(Struct):
    name: str = "Offsite item"
    description: str = ""
    quantity: _Quantity = 1
    member_paid: Any = None
    program_cost: Any = None


class NewSupplierOrder(Struct):
    """The vendor names the money fields and `items` but not their shapes, so any will do."""

    program_id: int
    item_order_token: Filled
    member: Member
    member_paid: Json | list[Json]
    program_cost: Json | list[Json]
    items: Annotated[list[SupplierLine], Meta(min_length=1)]
    supplier_order_id: str | None = None


class NewAsset(Struct):
    type: Annotated[str, Meta(pattern=f"^({_ASSET_TYPE})$")]
    label: Filled
    value: Filled


class ItemUpdate(Struct):
    order_item_status: Annotated[str, Meta(pattern=f"(?i)^({_STATUS})$")]
    status_reason: Annotated[str, Meta(pattern=f"(?i)^({_REASON})$")] | None = None
    status_notes: str | None = None
    carrier_name: str | None = None
    carrier_tracking: str | None = None
    carrier_url: str | None = None
    carrier_delivery_date: str | None = None
    adjustment_amount: Decimal | None = None
    adjustment_description: str | None = None
