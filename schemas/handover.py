"""Who gives a reward to its recipient, and how far that has got."""

from datetime import datetime
from enum import StrEnum

import msgspec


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
