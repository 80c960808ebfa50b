"""Who gives a reward to its recipient, and how far that has got."""

from datetime import datetime
from enum import StrEnum

import msgspec

from schemas.pages import PageQuery


class HandoverMode(StrEnum):
    """How electronic vouchers must reach their recipients.

    `platform`: the caller reads the code. `provider`: the provider sends it. `email`: the provider
    e-mails it if it can, and otherwise the gateway does.
    """

    PLATFORM = "platform"
    PROVIDER = "provider"
    EMAIL = "email"


class HandoverBy(StrEnum):
    """Who gives an item to its recipient. `platform` is the caller, which must read the code."""

    PROVIDER = "provider"
    PLATFORM = "platform"
    GATEWAY = "gateway"


class HandoverStatus(StrEnum):
    """How far a hand-over has got. No status says that the recipient has the reward.

    `sent`: the provider says that it has sent it, or the mail relay took it. `collected`: a caller
    has read the code. `failed`: the gateway's e-mail could not be sent.
    """

    WAITING = "waiting"
    SENT = "sent"
    COLLECTED = "collected"
    FAILED = "failed"


class Handover(msgspec.Struct, frozen=True, kw_only=True):
    """Who gives an item to its recipient, and how far that has got.

    `at` is when it took this status. While `waiting`, it is when the code arrived, or null.
    """

    by: HandoverBy
    status: HandoverStatus
    at: datetime | None


class PlannedHandover(msgspec.Struct, frozen=True, kw_only=True):
    """Who would hand an item over, and who would on its reward's other routes."""

    by: HandoverBy
    on_failover: list[HandoverBy]


class HandoverState(StrEnum):
    """Why a hand-over needs a person.

    `overdue`: a code has been `waiting` for longer than the programme's `handover_overdue_after`.
    `failed`: the gateway's e-mail could not be sent.
    """

    OVERDUE = "overdue"
    FAILED = "failed"


class HandoverQuery(PageQuery, frozen=True, kw_only=True):
    state: HandoverState = HandoverState.OVERDUE
