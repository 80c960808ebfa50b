"""Operations: the calls other than an order that move money."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Literal

import msgspec

from schemas.codes import BalanceEvent
from schemas.orders import HistoryEntry, Reason
from schemas.reading import sized
from schemas.requests import MAX_ITEMS
from schemas.text import Label, Paragraph


class OperationKind(StrEnum):
    """What an operation does. `sale` and `adjustment` are a supplier's, and in no programme."""

    CANCEL = "cancel"
    PAYMENT = "payment"
    REDEEM = "redeem"
    TOP_UP = "top_up"
    SALE = "sale"
    ADJUSTMENT = "adjustment"


class OperationStatus(StrEnum):
    """Where an operation stands.

    `partially_succeeded` is for an operation whose results differ between fulfilments.
    """

    QUEUED = "queued"
    UNCONFIRMED = "unconfirmed"
    SUCCEEDED = "succeeded"
    PARTIALLY_SUCCEEDED = "partially_succeeded"
    REFUSED = "refused"


class CancelRequest(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Cancels the whole order, or only the `fulfilments` named."""

    reason: Paragraph | None = None
    fulfilments: Annotated[list[Label], sized(0, MAX_ITEMS)] = []
    release_codes: bool = False


class PaymentRequest(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A change to an order's payment. Without `status`, only the notes change."""

    status: Literal["paid", "rejected", "refunded"] | None = None
    notes: Paragraph | None = None

    def __post_init__(self) -> None:
        if self.status is None and self.notes is None:
            raise ValueError("nothing to change: give status or notes")


class OperationResult(msgspec.Struct, kw_only=True):
    """How the operation went for one fulfilment, or for the code."""

    id: str
    fulfilment_id: str | None
    provider: str
    status: OperationStatus
    reason: Reason | None
    balance_event: BalanceEvent | None


class Operation(msgspec.Struct, kw_only=True):
    """A call other than an order that moves money, such as a cancel or a redeem.

    `reason` repeats that of the first result that did not succeed. `history` has withdrawals and
    operators' decisions. `version` is that of its latest event.
    """

    id: str
    programme: str
    kind: OperationKind
    status: OperationStatus
    reason: Reason | None
    needs_review: bool
    order_id: str | None
    results: list[OperationResult]
    history: list[HistoryEntry]
    created_at: datetime
    updated_at: datetime
    version: int = 0
