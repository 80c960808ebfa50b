"""Quotes and orders as callers see them."""

from datetime import datetime
from typing import Literal

import msgspec
from msgspec import UNSET, UnsetType

from schemas.handover import Handover, PlannedHandover
from schemas.holds import Approval, HoldReason
from schemas.lifecycle import CodesState, PaymentStatus, Status
from schemas.money import Money
from schemas.pages import PageQuery
from schemas.requests import Customer, Recipient
from schemas.text import Label, SoughtEmail


class QuotedItem(msgspec.Struct, kw_only=True):
    """One item of a quote. `total` is this item's share of the quote's total."""

    reward: str | None
    variant: str
    provider: str
    name: str
    quantity: int
    total: Money
    points: int | None = None


class Quote(msgspec.Struct, kw_only=True):
    """What a basket would cost.

    `goods`, `delivery` and `tax` add up to `cost`; `total` adds the programme's markup. A reward
    with a `price` counts in `total` at that price, whatever it costs.

    `estimate` is true where a provider sets the final price only when it bills.
    """

    goods: Money
    delivery: Money
    tax: Money
    cost: Money
    total: Money
    points: int | None
    estimate: bool
    items: list[QuotedItem]


class Reason(msgspec.Struct, frozen=True):
    """Why something stands as it does. `code` is stable; `message` may be a provider's words."""

    code: str
    message: str | None = None


class Tracking(msgspec.Struct, frozen=True, kw_only=True):
    carrier: str | None = None
    number: str | None = None
    url: str | None = None
    dispatched_at: datetime | None = None
    expected_at: datetime | None = None


class Item(msgspec.Struct, kw_only=True):
    """One item of an order.

    `total` and `points` are its share of the order's. The net figures leave out the `void_quantity`
    units that failed or were cancelled or refunded. Imported items have no amounts.

    `tracking` is the first of its `parcels`. `handover` is null if the item ended with nothing
    sent, was imported, or was ordered before the gateway recorded hand-overs.
    """

    id: str
    fulfilment_id: str
    reward: str | None
    variant: str
    name: str
    quantity: int
    value: Money | None
    status: Status
    codes: CodesState
    tracking: Tracking | None
    product: str | None = None
    total: Money | None = None
    points: int | None = None
    void_quantity: int = 0
    net_total: Money | None = None
    net_points: int | None = None
    parcels: list[Tracking] = []
    handover: Handover | None = None


class Fulfilment(msgspec.Struct, kw_only=True):
    """One order at one provider. `cost` is its share of the quote, `provider_cost` the bill.

    `dispatch_due` is whether the provider has yet to post what it calls complete, where it says.
    `tracking` is the first of its `parcels`. `provider_order_number` is what the provider's own
    staff know it by, where that is not its id.
    """

    id: str
    provider: str
    provider_order_id: str | None
    status: Status
    provider_status: str | None
    reason: Reason | None
    tracking: Tracking | None
    cost: Money
    provider_cost: Money | None
    needs_review: bool
    dispatch_due: bool | None = None
    provider_order_number: str | None = None
    parcels: list[Tracking] = []


class HistoryEntry(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One thing that happened to an order. `by` names the client or operator who did it."""

    at: datetime
    type: Literal["created", "status", "route", "review", "operation", "notice", "refund", "fee"]
    fulfilment_id: str | None = None
    provider: str | None = None
    status: Status | None = None
    code: str | None = None
    message: str | None = None
    amount: Money | None = None
    by: str | None = None


class Hold(msgspec.Struct, kw_only=True):
    """Why an order is `held`. Once it no longer is, `reasons` is empty and the rest is history.

    It is not sent before `until`. `warning` says why it could not be bought when last checked.
    """

    reasons: list[HoldReason]
    until: datetime | None
    approval: Approval | None
    warning: Reason | None
    released_at: datetime | None


class Order(msgspec.Struct, kw_only=True):
    """An order, with its items and its fulfilments at providers.

    `version` rises with every event, so a receiver can drop one that arrives late. A `recovered`
    order was rebuilt from providers' copies after a restore. Repeat its request to complete it.
    """

    id: str
    programme: str
    reference: str | None
    status: Status
    payment_status: PaymentStatus
    needs_review: bool
    imported: bool = False
    recovered: bool = False
    version: int
    customer: Customer
    recipient: Recipient
    metadata: dict[str, str] = {}
    cost: Money
    total: Money
    points: int | None
    net_total: Money | None = None
    net_points: int | None = None
    items: list[Item]
    fulfilments: list[Fulfilment]
    history: list[HistoryEntry]
    created_at: datetime
    updated_at: datetime
    hold: Hold | None = None
    batch: str | None = None


class Allowance(msgspec.Struct, kw_only=True):
    """What one of `limits.per_recipient` leaves a recipient. What it does not limit is null."""

    days: int
    orders: int | None = None
    amount: Money | None = None


class OrderPreview(msgspec.Struct, kw_only=True):
    """What placing an order would do. `key` is `same` for a replay, `conflict` for a refusal.

    A `new` key has the `total` to pay, and the programme's `spendable` if it has a daily or monthly
    limit. Any other has its first order's id and, until retention removes it, status and total.
    `hold` is the first order's, or what would hold a new one. `spendable` is for the day on which
    a new one would be due.

    For a `new` key, `same_reference` is the id of the latest order that has this reference, in any
    usual letter case, and has not failed, or been cancelled or refunded.
    `allowances` are the recipient's, before this order. `handovers` says who would hand each item
    over. `batch` is the first order's, if it has one.
    """

    key: Literal["new", "same", "conflict"]
    total: Money | None = None
    spendable: Money | None = None
    order_id: str | None = None
    status: Status | None = None
    hold: Hold | UnsetType = UNSET
    same_reference: str | None = None
    allowances: list[Allowance] | UnsetType = UNSET
    handovers: list[PlannedHandover] | UnsetType = UNSET
    batch: str | UnsetType = UNSET


class OrderQuery(PageQuery, frozen=True, kw_only=True):
    """The filters of an order list. `at_risk` is for held orders that have a `hold.warning`."""

    status: Status | None = None
    reference: Label | None = None
    customer: Label | None = None
    updated_since: datetime | None = None
    needs_review: bool | None = None
    created_since: datetime | None = None
    created_before: datetime | None = None
    provider: Label | None = None
    recipient_email: SoughtEmail | None = None
    awaiting_approval: bool | None = None
    at_risk: bool | None = None
    batch: Label | None = None
