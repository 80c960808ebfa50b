"""An order's e-mail as it is stored. Field names here are stored data: never rename one."""

from typing import Literal

import msgspec

from gateway.ledger.send_state import SendState
from schemas.mail import EmailStatus
from schemas.orders import Reason


class Content(msgspec.Struct, frozen=True, array_like=True):
    """One thing that an e-mail tells of an item. The text is written when it is sent."""

    position: int
    kind: Literal["asset", "message", "parcel"]
    # An asset's index in the item, or a parcel's tracking number or URL.
    key: int | str = ""


class EmailRecord(msgspec.Struct, kw_only=True, omit_defaults=True):
    """One message, from the commit that calls for it until the relay takes it or it is given up."""

    contents: list[Content]
    created_at: float
    status: EmailStatus = EmailStatus.WAITING
    send_state: SendState
    # Why it failed, or why its latest try did. Never the relay's own words.
    reason: Reason | None = None
    message_id: str | None = None
    first_tried_at: float | None = None
    ended_at: float | None = None
    # If a client asked for it: which, and keyed hashes of its Idempotency-Key and its request.
    requested_by: str | None = None
    request_key: bytes = b""
    fingerprint: bytes = b""


class MailRecord(msgspec.Struct, kw_only=True, omit_defaults=True):
    # Oldest first. None is ever removed, so an index identifies one.
    emails: list[EmailRecord] = []
    # The address that the latest request gave, which is used in place of the recipient's.
    address: str | None = None
    # When a restore brought the order back unfinished. The lost store may have mailed more of it.
    restored_at: float | None = None

    @property
    def waiting(self) -> list[EmailRecord]:
        return [email for email in self.emails if email.status is EmailStatus.WAITING]

    @property
    def due_at(self) -> float | None:
        return min((email.send_state.due_at or 0 for email in self.waiting), default=None)
