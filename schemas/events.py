"""What webhooks and the event log carry. These structs are the allow-list."""

from datetime import datetime
from decimal import Decimal

import msgspec
from msgspec import UNSET, UnsetType

from schemas.holds import ApprovalDecision, HoldReason
from schemas.lifecycle import CodesState, PaymentStatus, Status
from schemas.money import Money
from schemas.operations import OperationKind, OperationStatus
from schemas.orders import Tracking

ORDER_CREATED = "order.created"
ORDER_UPDATED = "order.updated"
OPERATION_UPDATED = "operation.updated"
CATALOGUE_UPDATED = "catalogue.updated"
BUDGET_THRESHOLD = "budget.threshold"


class ItemEvent(msgspec.Struct, kw_only=True):
    id: str
    fulfilment_id: str
    reward: str | None
    variant: str
    quantity: int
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


class FulfilmentEvent(msgspec.Struct, kw_only=True):
    """A fulfilment as an event shows it.

    `reason` is the code alone: a provider's own words may contain personal details.
    """

    id: str
    provider: str
    provider_order_id: str | None
    status: Status
    reason: str | None
    tracking: Tracking | None
    provider_cost: Money | None
    parcels: list[Tracking] = []


class HoldEvent(msgspec.Struct, kw_only=True):
    """An order's hold as an event shows it.

    `expires_at` and `decision` are those of its approval. `warning` is the code alone.
    """

    reasons: list[HoldReason]
    until: datetime | None
    expires_at: datetime | None
    decision: ApprovalDecision | None
    warning: str | None
    released_at: datetime | None


class OrderEvent(msgspec.Struct, kw_only=True):
    """The `data` of order.created and order.updated. Only an order that was held has `hold`."""

    id: str
    programme: str
    reference: str | None
    version: int
    status: Status
    payment_status: PaymentStatus
    needs_review: bool
    cost: Money
    total: Money
    points: int | None
    net_total: Money | None = None
    net_points: int | None = None
    items: list[ItemEvent]
    fulfilments: list[FulfilmentEvent]
    hold: HoldEvent | UnsetType = UNSET


class OperationResultEvent(msgspec.Struct, kw_only=True):
    """One result of an operation as an event shows it.

    `reason` is the code alone, and null while the result is `queued`.
    """

    id: str
    fulfilment_id: str | None
    provider: str
    status: OperationStatus
    reason: str | None


class OperationEvent(msgspec.Struct, kw_only=True):
    """The `data` of operation.updated. `amount` is that of a redeem or a top-up, once known."""

    id: str
    programme: str
    kind: OperationKind
    version: int
    status: OperationStatus
    needs_review: bool
    order_id: str | None
    amount: Money | None
    results: list[OperationResultEvent]


class ChangedProducts(msgspec.Struct):
    """Products that changed in one way. `ids` has the first few, and `count` counts them all."""

    count: int
    ids: list[str]


class CatalogueEvent(msgspec.Struct, kw_only=True):
    """The `data` of catalogue.updated."""

    programme: str
    provider: str
    products: int
    added: ChangedProducts
    removed: ChangedProducts
    repriced: ChangedProducts


class BudgetEvent(msgspec.Struct, kw_only=True):
    """The `data` of budget.threshold: `spent` and any `reserved` make `percent` of `limit`.

    `budget` is `per_day` or `per_month`, and `period` the day or the month, such as 2026-03.
    """

    programme: str
    budget: str
    period: str
    percent: Decimal
    limit: Money
    spent: Money
    resets_at: datetime
    reserved: Money | UnsetType = UNSET
