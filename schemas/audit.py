"""The audit trail: who did what, and when."""

from datetime import datetime
from enum import StrEnum

import msgspec

from schemas.pages import PageQuery
from schemas.reading import Fault, Invalid
from schemas.text import Label


class AuditAction(StrEnum):
    """What was done. `code_read` reads an order's codes, and `code_lookup` one code's balance.

    `code_email` asks for an order's codes to be e-mailed.
    """

    CODE_READ = "code_read"
    CODE_LOOKUP = "code_lookup"
    CODE_EMAIL = "code_email"
    EXPORT = "export"
    ERASURE = "erasure"
    DECISION = "decision"
    PAUSE = "pause"
    RESUME = "resume"
    RELOAD = "reload"
    RESTORE = "restore"
    SIGN_IN = "sign_in"
    SIGN_IN_FAILED = "sign_in_failed"


class AuditEntry(msgspec.Struct, frozen=True, kw_only=True):
    """One action in the audit trail.

    `client` is null where no known key was used. `detail` says which kind of export or decision it
    was, or what a reload changed. An `id` may be given as a `cursor`.
    """

    id: str
    at: datetime
    action: AuditAction
    client: str | None
    detail: str | None
    programme: str | None
    connection: str | None
    order_id: str | None
    case_id: str | None


class AuditQuery(PageQuery, frozen=True, kw_only=True):
    """Entries made at or after `since`, and before `until`."""

    action: AuditAction | None = None
    client: Label | None = None
    order_id: Label | None = None
    since: datetime | None = None
    until: datetime | None = None

    def __post_init__(self) -> None:
        if self.since and self.until and self.until <= self.since:
            raise Invalid(Fault("until", "must be later than since"))
