"""The review queue: what the gateway will not decide without a person."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Literal

import msgspec

from schemas.codes import BalanceEvent
from schemas.money import Money
from schemas.orders import Reason
from schemas.pages import PageQuery, Problem
from schemas.reading import Fault, Invalid, sized
from schemas.text import Label, Paragraph

MAX_CASES_AT_ONCE = 200


class ReviewReason(StrEnum):
    """Why a case is in the queue."""

    NOT_FOUND = "not_found"  # sent, outcome unknown, and still not found
    RESEND_UNSUCCESSFUL = "resend_unsuccessful"  # and the first attempt is as unknown as before
    DUPLICATE = "duplicate_order"  # the provider has a second order with our reference
    FOUND_AFTER_END = "found_after_end"  # we called it failed or cancelled, yet the provider has it
    FOUND_BEFORE_SEND = "found_before_send"  # we never sent it, yet the provider has its reference
    MISMATCH = "order_mismatch"  # the provider now shows someone else's order under its id
    MISSING = "order_missing"  # placed, yet the provider neither lists nor shows it
    UNREADABLE = "order_unreadable"  # placed, but the provider's replies do not say how it stands
    CODES_MISSING = "codes_missing"  # the provider calls it done, and its codes are still not in
    OVERDUE = "overdue"  # placed, and still under way with one status after `overdue_after`
    REVIVED = "revived_by_provider"  # it had failed, or been cancelled or refunded, and is live
    UNFAMILIAR_STATUS = "unfamiliar_status"
    STOPPED = "stopped_by_provider"
    CHARGEBACK = "chargeback"
    BILL_EXCEEDS_QUOTE = "bill_exceeds_quote"  # by more than the connection's `bill_tolerance`
    HELD_AT_RESTORE = "held_at_restore"  # not yet due, but perhaps cancelled since the backup
    NOT_REBUILT = "not_rebuilt"  # made since the backup; the provider's copy lacks items or a cost


# The reasons that only settling the outcome can clear.
DOUBTS = (
    ReviewReason.NOT_FOUND,
    ReviewReason.RESEND_UNSUCCESSFUL,
    ReviewReason.FOUND_BEFORE_SEND,
    ReviewReason.HELD_AT_RESTORE,
)
# The reasons that mean that the provider's orders are not those that we have on record.
DISCREPANCIES = (
    ReviewReason.DUPLICATE,
    ReviewReason.FOUND_AFTER_END,
    ReviewReason.MISSING,
    ReviewReason.MISMATCH,
)


Likeness = Literal["same", "different", "unknown"]


class Comparison(msgspec.Struct, frozen=True, kw_only=True):
    """A candidate's recipient, items and time against ours. `unknown`: one side does not say.

    `seconds_later` is from our first send to its creation, which is by the provider's clock.
    """

    name: Likeness
    email: Likeness
    postcode: Likeness
    items: Likeness
    seconds_later: int | None


class Candidate(msgspec.Struct, frozen=True, kw_only=True):
    """A provider's order that may be the one. Without our reference, it only looks like ours."""

    provider_order_id: str
    has_our_reference: bool
    provider_status: str | None = None
    created_at: datetime | None = None
    comparison: Comparison | None = None


Action = Literal["link", "confirm", "resend", "fail", "dismiss"]


class ReviewCase(msgspec.Struct, kw_only=True):
    """One fulfilment, or one result of an operation. `attempts` counts those that may have arrived.

    `balance_events` are the code's latest, as evidence of whether a redeem or a top-up was applied.
    The `programme` of a supplier's sale or adjustment is `@suppliers`. A fulfilment's
    `quoted_cost` has no markup, and is converted to the currency of its bill, `provider_cost`.
    `cancel_asked_by` names the client whose cancel stands: a resend then needs `force`.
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
    quoted_cost: Money | None = None
    provider_cost: Money | None = None
    status: str
    reasons: list[ReviewReason]
    last_outcome: Reason | None
    attempts: int
    first_sent_at: datetime | None
    candidates: list[Candidate] = []
    balance_events: list[BalanceEvent] = []
    cancel_asked_by: str | None = None
    actions: list[Action]


class Decision(msgspec.Struct, frozen=True, kw_only=True):
    """An operator's decision on a case.

    It is recorded with the name of the key that made it. `by` adds the person behind a shared key.
    With `attempts`, the decision is refused unless the case still shows that number.
    `force` lets a resend override a cancel that stands. It adds nothing to a confirm, a fail or a
    dismiss.
    """

    reason: Paragraph
    by: Label | None = None
    attempts: int | None = None
    force: bool = False


class LinkDecision(Decision, frozen=True, kw_only=True):
    """A decision that a provider's order is this fulfilment's.

    If that order lacks our reference, it must have the same recipient and products, unless `force`
    is set.
    """

    provider_order_id: Label


class CaseFilter(msgspec.Struct, frozen=True, kw_only=True):
    connection: Label | None = None
    reason: ReviewReason | None = None


class CaseQuery(PageQuery, frozen=True, kw_only=True):
    connection: Label | None = None
    reason: ReviewReason | None = None


class ChosenCase(msgspec.Struct, frozen=True, kw_only=True):
    """One case in a bulk decision.

    `attempts` is what the case showed when you read it. `provider_order_id` is for a link.
    """

    id: Label
    attempts: int
    provider_order_id: Label | None = None


class BulkDecision(msgspec.Struct, frozen=True, kw_only=True):
    """One action, taken on each case as if by itself."""

    action: Action
    reason: Paragraph
    by: Label | None = None
    cases: Annotated[list[ChosenCase], sized(1, MAX_CASES_AT_ONCE)]

    def __post_init__(self) -> None:
        faults, seen = [], set()
        for at, case in enumerate(self.cases):
            if case.id in seen:
                faults.append(Fault(f"cases[{at}].id", "is listed twice; list each case once"))
            seen.add(case.id)
            field = f"cases[{at}].provider_order_id"
            if self.action == "link" and not case.provider_order_id:
                faults.append(Fault(field, "is required for a link", "required"))
            elif self.action != "link" and case.provider_order_id:
                faults.append(Fault(field, "is only for a link; link this case, or leave it out"))
        if faults:
            raise Invalid(*faults)


class CaseResult(msgspec.Struct, kw_only=True):
    """One case's result in a bulk decision: the `case` as it now is, or the `error` that it got."""

    id: str
    case: ReviewCase | None
    error: Problem | None


class BulkResult(msgspec.Struct):
    """The results of a bulk decision, in the order of the request."""

    data: list[CaseResult]
