"""The one lifecycle onto which every provider's statuses are mapped."""

from collections.abc import Iterable
from enum import StrEnum


class Status(StrEnum):
    """Where an item, a fulfilment or an order stands."""

    QUEUED = "queued"  # recorded, not sent
    UNCONFIRMED = "unconfirmed"  # sent, outcome unknown: only a found order or a person ends it
    ACCEPTED = "accepted"  # the provider has it
    PROCESSING = "processing"  # the supplier is working on it
    CANCEL_REQUESTED = "cancel_requested"  # may yet go back to processing
    RETURN_REQUESTED = "return_requested"
    FULFILLED = "fulfilled"  # dispatched or issued; still watched for returns and refunds
    DELIVERED = "delivered"  # the carrier says so; still watched
    PARTIALLY_FULFILLED = "partially_fulfilled"  # some parts succeeded, the rest will not
    CANCELLED = "cancelled"  # a refund may follow
    RETURNED = "returned"  # a refund may follow
    REFUNDED = "refunded"  # final
    FAILED = "failed"  # refused, rejected or never sent
    HELD = "held"  # recorded, and not to be sent before its approval or its time

    @property
    def under_way(self) -> bool:
        return self in _UNDER_WAY

    @property
    def costs_nothing(self) -> bool:
        """Whether the money is back with the programme, or never left."""
        return self in _FREE


# Both of these lists are in order of precedence.
_UNDER_WAY = (
    Status.UNCONFIRMED,
    Status.HELD,
    Status.QUEUED,
    Status.CANCEL_REQUESTED,
    Status.RETURN_REQUESTED,
    Status.ACCEPTED,
    Status.PROCESSING,
)
_UNSUCCESSFUL = (Status.REFUNDED, Status.RETURNED, Status.CANCELLED, Status.FAILED)
_FREE = frozenset({Status.FAILED, Status.CANCELLED, Status.REFUNDED})
_SUCCEEDED = frozenset({Status.FULFILLED, Status.DELIVERED})


def roll_up(parts: Iterable[Status]) -> Status:
    """The status of a whole, from those of its parts (at least one)."""
    present = set(parts)
    if len(present) == 1:
        return present.pop()
    for status in _UNDER_WAY:
        if status in present:
            return status
    if present <= _SUCCEEDED:
        return Status.FULFILLED
    if present & _SUCCEEDED or Status.PARTIALLY_FULFILLED in present:
        return Status.PARTIALLY_FULFILLED
    return next(status for status in _UNSUCCESSFUL if status in present)


class PaymentStatus(StrEnum):
    """Whether the programme has taken the customer's payment, as told to the provider."""

    PENDING = "pending"
    PAID = "paid"
    REJECTED = "rejected"
    REFUNDED = "refunded"
    CANCELLED = "cancelled"
    FAILED = "failed"


class CodesState(StrEnum):
    """Whether an item's codes can be read from the gateway."""

    PENDING = "pending"
    READY = "ready"
    SENT_BY_PROVIDER = "sent_by_provider"
    NONE = "none"
