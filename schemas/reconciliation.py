"""A provider's own list of orders, compared with the gateway's records."""

from datetime import datetime
from typing import Literal

import msgspec

from schemas.text import Label

# The most discrepancies of each kind that one result lists.
MAX_DISCREPANCIES = 1000

DiscrepancyKind = Literal["duplicate", "missing", "unknown", "status", "amount"]
CaseState = Literal["open", "closed"]
Verdict = Literal["agrees", "differs", "needs_review", "could_not_check"]


class ReconcileRequest(msgspec.Struct, frozen=True, kw_only=True):
    """Asks for a comparison of the orders sent at or after `since`.

    With no `connection`, every connection is compared.
    """

    since: datetime
    connection: Label | None = None


class Discrepancy(msgspec.Struct, frozen=True, kw_only=True):
    """One difference between a provider's orders and the gateway's records.

    For a duplicate, `provider_order_id` is the extra order.

    `case` is how its case in the review queue stood at the time, if it is of a kind that has one.
    The case's id is `fulfilment_id`.
    """

    kind: DiscrepancyKind
    provider_order_id: str
    order_id: str | None = None
    fulfilment_id: str | None = None
    ours: str | None = None
    theirs: str | None = None
    detail: str | None = None
    case: CaseState | None = None


class DiscrepancyCounts(msgspec.Struct, frozen=True, kw_only=True):
    duplicate: int = 0
    missing: int = 0
    unknown: int = 0
    status: int = 0
    amount: int = 0


class Reconciliation(msgspec.Struct, frozen=True, kw_only=True):
    """One connection's result. With a `problem`, what was found is true, and there may be more.

    `compared` counts our fulfilments that the provider showed, and `in_flight` those that are
    unconfirmed or too new to judge. `counts` is in full, even where `discrepancies` is cut short.
    """

    connection: str
    since: datetime
    started_at: datetime
    finished_at: datetime
    verdict: Verdict
    problem: str | None
    compared: int
    in_flight: int
    counts: DiscrepancyCounts
    discrepancies: list[Discrepancy]


class Reconciliations(msgspec.Struct):
    data: list[Reconciliation]
