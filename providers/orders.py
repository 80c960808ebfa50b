"""What the gateway hands an adapter to order, and what it learns back."""

from datetime import datetime
from enum import StrEnum
from typing import Literal

import msgspec

from schemas.codes import Asset
from schemas.lifecycle import PaymentStatus, Status
from schemas.money import Money
from schemas.orders import Reason, Tracking
from schemas.requests import Customer, OrderOptions, Recipient


class Line(msgspec.Struct, frozen=True, kw_only=True):
    sku: str
    name: str
    quantity: int
    handle: dict[str, str]
    # What the customer spends on the whole line: its share of the order's total.
    total: Money
    # The caller's figure for the whole line, or else the programme's.
    points: int | None = None
    value: Money | None = None
    options: dict[str, str] = {}
    message: str | None = None


class Placement(msgspec.Struct, frozen=True, kw_only=True):
    """One order for one provider. No two lines have the same SKU.

    The recipient's defaults are filled in, and all that the offers require is present.
    """

    # Alphanumeric, and the same on a resend.
    reference: str
    customer: Customer
    recipient: Recipient
    lines: list[Line]
    options: OrderOptions = OrderOptions()
    payment_status: PaymentStatus = PaymentStatus.PAID
    payment_notes: str | None = None
    pingback_url: str | None = None


class Concern(StrEnum):
    """Something that a provider reported and a person should look at."""

    UNFAMILIAR_STATUS = "unfamiliar_status"
    STOPPED = "stopped_by_provider"
    CHARGEBACK = "chargeback"


class ProviderLine(msgspec.Struct, frozen=True, kw_only=True):
    """A row of a provider's order. Several rows may make up one item."""

    id: str | None = None
    sku: str
    name: str = ""
    # The units that this row stands for. None: the provider does not say.
    quantity: int | None = None
    # None: an unfamiliar word, which must also raise Concern.UNFAMILIAR_STATUS.
    status: Status | None
    tracking: Tracking | None = None
    assets: list[Asset] = []
    # The provider sends this row's codes to the recipient itself.
    codes_sent: bool = False
    # Its codes cannot be spent, though its status says that it is still to be paid for.
    codes_void: bool = False
    # For the recipient, as plain text: how to use it, and on what terms.
    instructions: str | None = None
    terms: str | None = None


class Note(msgspec.Struct, frozen=True, kw_only=True):
    """An entry in the provider's own history. `key` is the same on every read."""

    key: str
    type: Literal["notice", "refund", "fee"] = "notice"
    text: str | None = None
    amount: Money | None = None
    at: datetime | None = None


class ProviderOrder(msgspec.Struct, frozen=True, kw_only=True):
    """An order as the provider showed it at one moment. What it left out is None or empty."""

    id: str
    # What the provider's own staff know it by, where that is not `id`.
    number: str | None = None
    # Our reference, exactly as the provider returned it.
    reference: str | None = None
    # For items that no line speaks of. None leaves them as they are.
    status: Status | None = None
    provider_status: str | None = None
    # Why it failed or was cancelled. The code is one of the adapter's own, never free text.
    reason: Reason | None = None
    lines: list[ProviderLine] = []
    # The reply lacks something that `read_order` would bring, such as codes or rows.
    partial: bool = False
    payment_status: PaymentStatus | None = None
    concerns: list[Concern] = []
    # The bill, and only where the provider states all of it.
    cost: Money | None = None
    notes: list[Note] = []
    customer: Customer = Customer()
    recipient: Recipient = Recipient()
    delivery_instructions: str | None = None
    created_at: datetime | None = None
    # The provider stopped it, or a part of it, because our account there could not pay.
    out_of_funds: bool = False
    # Whether it has yet to be posted, where its status does not tell.
    dispatch_due: bool | None = None


class Changes(msgspec.Struct, frozen=True):
    """A page of a change list. An order of which only the id is known is `partial`."""

    orders: list[ProviderOrder]
    # Handed back with the next request, once this list has been read to its end.
    bookmark: str = ""


class Search(msgspec.Struct, frozen=True):
    """An order that may or may not have been placed, first sent at `sent_at`."""

    placement: Placement
    sent_at: datetime
    # It may have been sent more than once, so one match is no reason to stop looking.
    resent: bool = False
    # From an earlier finding. The orders that were listed then need not be read again.
    bookmark: str | None = None


class Finding(msgspec.Struct, frozen=True):
    # Every order that carries our reference. More than one follows an operator's resend.
    matches: list[ProviderOrder] = []
    # Orders with no reference that look like ours. They are only ever shown to an operator.
    candidates: list[ProviderOrder] = []
    # Every order that could be this one was seen and read. `absent_after` counts no other search.
    complete: bool = False
    # A failed call cut the search short, so it is soon made again.
    failed: bool = False
    # How far the list has been read for this search, if the adapter can go on from there.
    bookmark: str | None = None
