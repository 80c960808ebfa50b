"""Webhook endpoints, their attempts, and events as receivers and pollers get them."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any
from urllib.parse import urlsplit

import msgspec

from schemas import events
from schemas.events import BudgetEvent, CatalogueEvent, OperationEvent, OrderEvent
from schemas.pages import PageQuery
from schemas.programmes import Pause
from schemas.reading import Fault, Invalid, between, rule, sized
from schemas.text import Label, require_web_url

TEST_EVENT = "webhook.test"


class EventType(StrEnum):
    ORDER_CREATED = events.ORDER_CREATED
    ORDER_UPDATED = events.ORDER_UPDATED
    CATALOGUE_UPDATED = events.CATALOGUE_UPDATED
    BUDGET_THRESHOLD = events.BUDGET_THRESHOLD
    OPERATION_UPDATED = events.OPERATION_UPDATED


def _receiver_url(url: str) -> str:
    require_web_url(url)
    if "@" in urlsplit(url).netloc:
        raise ValueError("must not hold a user name or password; verify the signature instead")
    return url


ReceiverUrl = Annotated[str, rule(_receiver_url, maxLength=2000)]
# Empty: every type.
EventTypes = Annotated[list[EventType], sized(0, 20)]


class EndpointRequest(msgspec.Struct, frozen=True, kw_only=True):
    """A new webhook endpoint. Without `events`, it gets every type."""

    url: ReceiverUrl
    events: EventTypes = []
    description: Label | None = None


class EndpointUpdate(msgspec.Struct, frozen=True, kw_only=True):
    """Changes to a webhook endpoint. What is left out stays as it is.

    An empty `events` means every type, and a null or empty `description` clears it.
    """

    url: ReceiverUrl | None = None
    events: EventTypes | None = None
    description: Label | msgspec.UnsetType | None = msgspec.UNSET

    def changes(self) -> dict[str, Any]:
        given = {"url": self.url, "events": self.events}
        changes: dict[str, Any] = {k: v for k, v in given.items() if v is not None}
        if self.description is not msgspec.UNSET:
            changes["description"] = self.description
        return changes


class RotationRequest(msgspec.Struct, frozen=True, kw_only=True):
    """A request for a new secret. Earlier secrets go on signing for at most `overlap_seconds`."""

    overlap_seconds: Annotated[int, between(0, 30 * 86400)] = 86400


class ReplayRequest(msgspec.Struct, frozen=True, kw_only=True):
    """The events to send again: either one `event` by its id, or all `since` a time."""

    event: Label | None = None
    since: datetime | None = None

    def __post_init__(self) -> None:
        if (self.event is None) == (self.since is None):
            raise Invalid(Fault("event", "give either event or since"))


class EndpointSource(StrEnum):
    CONFIGURATION = "configuration"
    API = "api"


class EndpointState(StrEnum):
    ACTIVE = "active"
    # Its latest attempt failed.
    FAILING = "failing"
    # It asked for a pause, and gets one event at a time until one is delivered.
    SLOWED = "slowed"
    DISABLED = "disabled"


class DisabledReason(StrEnum):
    GONE = "gone"
    KEPT_FAILING = "kept_failing"


class Endpoint(msgspec.Struct, kw_only=True):
    """A webhook endpoint and its state. A configured endpoint shows only the origin of its `url`.

    `backlog` counts the undelivered events, with at most 1,000 that have not been tried yet. While
    `paused`, as after a restore, no endpoint is delivered to, whatever its `state`.
    """

    id: str
    source: EndpointSource
    url: str
    description: str | None
    events: list[EventType]
    state: EndpointState
    disabled_reason: DisabledReason | None
    failing_since: datetime | None
    backlog: int
    oldest_undelivered_at: datetime | None
    replaying: bool
    created_at: datetime
    paused: bool = False


class EndpointWithSecret(Endpoint, kw_only=True):
    """An endpoint with its new secret. This is the only time that `secret` is shown."""

    secret: str


class WebhookDelivery(msgspec.Struct):
    """Whether events are being delivered at all. A restore pauses them."""

    paused: Pause | None


class Outcome(StrEnum):
    DELIVERED = "delivered"
    # Any status that has no outcome of its own.
    REJECTED = "rejected"
    REDIRECTED = "redirected"
    GONE = "gone"
    THROTTLED = "throttled"
    TIMEOUT = "timeout"
    UNREACHABLE = "unreachable"
    CONNECTION_LOST = "connection_lost"
    # The address is outside the operator's allow-list.
    NOT_ALLOWED = "not_allowed"


class Attempt(msgspec.Struct, kw_only=True):
    """One attempt to deliver an event.

    `status` is the reply's HTTP status. Without `retry_at`, no retry is planned.

    `cause` says in words why the endpoint was `unreachable`.
    """

    event_id: str
    event_type: str
    number: int
    at: datetime
    outcome: Outcome
    status: int | None
    duration_ms: int
    retry_at: datetime | None = None
    cause: str | None = None


class _Envelope(msgspec.Struct, tag_field="type"):
    id: str
    timestamp: datetime


class OrderCreated(_Envelope, tag=events.ORDER_CREATED):
    data: OrderEvent


class OrderUpdated(_Envelope, tag=events.ORDER_UPDATED):
    data: OrderEvent


class CatalogueUpdated(_Envelope, tag=events.CATALOGUE_UPDATED):
    data: CatalogueEvent


class OperationUpdated(_Envelope, tag=events.OPERATION_UPDATED):
    data: OperationEvent


class BudgetThreshold(_Envelope, tag=events.BUDGET_THRESHOLD):
    data: BudgetEvent


class WebhookTestEvent(msgspec.Struct):
    """The `data` of webhook.test."""

    programme: str
    endpoint: str


class WebhookTest(_Envelope, tag=TEST_EVENT):
    """Sent only when a test is asked for, and never listed."""

    data: WebhookTestEvent


class EventQuery(PageQuery, frozen=True, kw_only=True):
    type: EventType | None = None
    since: datetime | None = None


class EventPage(msgspec.Struct):
    """A page of events.

    `next_cursor` is never null: keep it, and ask again at once while `has_more`.

    New types of event may be added. Ignore any that you do not know.
    """

    data: list[OrderCreated | OrderUpdated | CatalogueUpdated | BudgetThreshold | OperationUpdated]
    next_cursor: str
    has_more: bool
