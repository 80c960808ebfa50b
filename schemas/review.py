"""The review queue: what the gateway will not decide without a person."""

from datetime import datetime
from enum import StrEnum
from typing import Literal

import msgspec

from schemas.codes import BalanceEvent
from schemas.orders import Reason
from schemas.text import Label, Paragraph


class ReviewReason(StrEnum):
    """Why a case is in the queue."""

    NOT_FOUND = "not_found"  # sent, outcome unknown, and still not found
    RESEND_UNSUCCESSFUL = "resend_unsuccessful"  # and the first attempt is as unknown as before
    DUPLICATE = "duplicate_order"  # the provider has a second order with our reference
    FOUND_AFTER_END = "found_after_end"  # we called it failed or cancelled, yet the provider has it
    FOUND_BEFORE_SEND = "found_before_send"  # we never sent it, yet the provider has its reference
    MISMATCH = "order_mismatch"  # the provider now shows someone else's order under its id
    UNREADABLE = "order_unreadable"  # placed, but the provider's replies do not say how it stands
    CODES_MISSING = "codes_missing"  # the provider calls it done, and its codes are still not in
    UNFAMILIAR_STATUS = "unfamiliar_status"
    STOPPED = "stopped_by_provider"
    CHARGEBACK = "chargeback"


# The reasons that only settling the outcome can clear.
DOUBTS = (ReviewReason.NOT_FOUND, ReviewReason.RESEND_UNSUCCESSFUL, ReviewReason.FOUND_BEFORE_SEND)


class Candidate(msgspec.Struct, frozen=True, kw_only=True):
    """A provider's order that may be the one. Without our reference, it only looks like ours."""

    provider_order_id: str
    has_our_reference: bool
    provider_status: str | None = None
    created_at: datetime | None = None


Action = Literal["link", "confirm", "resend", "fail", "dismiss"]


class ReviewCase(msgspec.Struct, kw_only=True):
    """One fulfilment, or one result of an operation. `attempts` counts those that may have arrived.

    `balance_events` are the code's latest, as evidence of whether a redeem or a top-up was applied.
    The `programme` of a supplier's sale or adjustment is `@suppliers`.
    """

    id: str
    programme: str
    kind: Literal["order", "cancel", "payment", "redeem", "top_up", "sale", "adjustment"]
    order_id: str | None
    operation_id: str | None = None
    summary: str
    provider: str
    provider_order_id: str | None = None
    provider_status: str | None = None
    status: str
    reasons: list[ReviewReason]
    last_outcome: Reason | None
    attempts: int
    first_sent_at: datetime | None
    candidates: list[Candidate] = []
    balance_events: list[BalanceEvent] = []
    actions: list[Action]


class Decision(msgspec.Struct, frozen=True, kw_only=True):
    """Recorded with the name of the key that made it. `by` adds the person behind a shared key.

    With `attempts`, the decision is refused unless the case still shows that number.
    """

    reason: Paragraph
    by: Label | None = None
    attempts: int | None = None


class LinkDecision(Decision, frozen=True, kw_only=True):
    """Without our reference, the order must have the same recipient and products, or `force`."""

    provider_order_id: Label
    force: bool = False
