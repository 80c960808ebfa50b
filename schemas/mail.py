"""The e-mail that the gateway sends about an order."""

from datetime import datetime
from enum import StrEnum

import msgspec

from schemas.orders import Reason
from schemas.requests import Written
from schemas.text import Email


class EmailStatus(StrEnum):
    """`sent` means that the relay took it. `cancelled`: none of it needed sending any longer."""

    WAITING = "waiting"
    SENT = "sent"
    FAILED = "failed"
    CANCELLED = "cancelled"


class EmailRequest(Written, frozen=True, kw_only=True):
    """Without `email`, it goes to the order's recipient."""

    email: Email | None = None


class OrderEmail(msgspec.Struct, frozen=True, kw_only=True):
    """One message about an order. Its address and its text are not shown.

    `reason` says why it failed, or why it is still waiting. `requested_by` is the client that asked
    for it, if any did. `message_id` is the header by which the relay's own log knows it.
    """

    id: str
    status: EmailStatus
    item_ids: list[str]
    reason: Reason | None
    requested_by: str | None
    message_id: str | None
    created_at: datetime
    ended_at: datetime | None
