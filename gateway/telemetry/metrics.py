"""What each process counts. Every label is bounded by the configuration or by an enum."""

from collections.abc import Iterable
from functools import cache
from typing import get_args

from prometheus_client import Counter, Gauge, Histogram

from providers.http import CallOutcome
from schemas.lifecycle import Status
from schemas.mail import EmailStatus
from schemas.webhooks import Outcome

CALL_BUCKETS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 60)
LAG_BUCKETS = (0.05, 0.25, 1, 5, 30, 120, 600, 3600, 21600, 86400)
EMAIL_OUTCOMES = ("sent", "deferred", "rejected", "answer_lost", "relay_unusable")

PROVIDER_CALLS = Counter(
    "rewards_provider_calls", "Calls to providers.", ["connection", "operation", "outcome"]
)
PROVIDER_SECONDS = Histogram(
    "rewards_provider_call_duration_seconds",
    "Time that calls to providers took.",
    ["connection", "operation"],
    buckets=CALL_BUCKETS,
)
BREAKER_OPEN = Gauge(
    "rewards_breaker_open",
    "1 while a connection's circuit breaker is open in any worker.",
    ["connection"],
    multiprocess_mode="livemax",
)
ORDER_STATUS_CHANGES = Counter(
    "rewards_order_status_changes", "Orders that entered a status.", ["programme", "status"]
)
HELD_ORDER_FAILURES = Counter(
    "rewards_held_order_failures", "Held orders that failed, at release or after it.", ["programme"]
)
UNFAMILIAR_STATUSES = Counter(
    "rewards_unfamiliar_statuses", "Status words that no table maps.", ["connection"]
)
BILLS_OVER_QUOTE = Counter(
    "rewards_bills_over_quote", "Bills raised for review as above their quotes.", ["connection"]
)
PINGBACKS = Counter("rewards_pingbacks", "Pingbacks received.", ["connection", "outcome"])
WEBHOOK_ATTEMPTS = Counter(
    "rewards_webhook_attempts", "Attempts to deliver a webhook.", ["programme", "outcome"]
)
WEBHOOK_LAG = Histogram(
    "rewards_webhook_lag_seconds",
    "Time from an event to its delivery.",
    ["programme"],
    buckets=LAG_BUCKETS,
)
EMAIL_ATTEMPTS = Counter(
    "rewards_email_attempts", "Attempts to hand an e-mail to the relay.", ["programme", "outcome"]
)
EMAILS = Counter(
    "rewards_emails", "E-mails that were sent, failed or cancelled.", ["programme", "status"]
)
EMAIL_LAG = Histogram(
    "rewards_email_lag_seconds",
    "Time from queueing an e-mail until the relay took it.",
    ["programme"],
    buckets=LAG_BUCKETS,
)


def start_at_zero(programmes: Iterable[str], connections: Iterable[str]) -> None:
    """Prometheus sees no increase in a series that first appears at 1."""
    for programme in programmes:
        WEBHOOK_LAG.labels(programme)
        HELD_ORDER_FAILURES.labels(programme)
        for outcome in Outcome:
            WEBHOOK_ATTEMPTS.labels(programme, outcome)
        for status in Status:
            ORDER_STATUS_CHANGES.labels(programme, status)
        EMAIL_LAG.labels(programme)
        for attempt in EMAIL_OUTCOMES:
            EMAIL_ATTEMPTS.labels(programme, attempt)
        for ended in set(EmailStatus) - {EmailStatus.WAITING}:
            EMAILS.labels(programme, ended)
    for connection in connections:
        UNFAMILIAR_STATUSES.labels(connection)
        BILLS_OVER_QUOTE.labels(connection)
        PINGBACKS.labels(connection, "stored")
        PINGBACKS.labels(connection, "dropped")
    PINGBACKS.labels("unknown", "ignored")


@cache
def provider_calls(connection: str, operation: str) -> dict[CallOutcome, Counter]:
    """Adapters name their own operations, so each one's outcomes start at its first call."""
    outcomes = get_args(CallOutcome)
    return {outcome: PROVIDER_CALLS.labels(connection, operation, outcome) for outcome in outcomes}
