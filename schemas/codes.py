"""Voucher codes: what an order yields, and what one is worth later."""

from datetime import datetime
from enum import StrEnum
from typing import Literal

import msgspec

from schemas.money import Money, WrittenMoney
from schemas.reading import Fault, Invalid
from schemas.text import Label, Secret


class Masked(msgspec.Struct, frozen=True):
    """The base of structs that contain something spendable, which `repr` must not show."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(***)"


class Asset(Masked, frozen=True, kw_only=True, omit_defaults=True):
    """Something needed to claim a reward: a code, a PIN, or the URL of a page or an image."""

    type: Literal["code", "pin", "link", "image"]
    value: str
    label: str | None = None
    expires_at: datetime | None = None
    # The code is still honoured until this time, although it has expired.
    grace_expires_at: datetime | None = None
    valid_from: datetime | None = None

    def __post_init__(self) -> None:
        # An adapter may have read the code as a Secret, which msgspec cannot encode.
        if isinstance(self.value, Secret):
            msgspec.structs.force_setattr(self, "value", str(self.value))


class IssuedStatus(StrEnum):
    """Whether an issued code still stands.

    `void`: its unit was cancelled or refunded, or its payment is disputed. `replaced`: the provider
    has issued another.
    """

    VALID = "valid"
    VOID = "void"
    REPLACED = "replaced"


class IssuedCode(Asset, frozen=True, kw_only=True, omit_defaults=False):
    """An asset, and the item that it belongs to."""

    item_id: str
    status: IssuedStatus = IssuedStatus.VALID
    # How to use it, and on what terms, as plain text. None: the provider's order does not say.
    instructions: str | None = None
    terms: str | None = None


class CodeStatus(StrEnum):
    """Where a code stands. `unknown` is a word that the gateway has not met."""

    VALID = "valid"
    GRACE_PERIOD = "grace_period"
    PARTIALLY_REDEEMED = "partially_redeemed"
    REDEEMED = "redeemed"
    VOID = "void"
    CHARGEBACK = "chargeback"
    NOT_YET_VALID = "not_yet_valid"
    EXPIRED = "expired"
    UNKNOWN = "unknown"


class BalanceEvent(msgspec.Struct, frozen=True, kw_only=True):
    """A change to a code's balance. `amount` has no sign: `type` gives the direction."""

    id: str
    type: str
    amount: Money | None = None
    balance: Money | None = None
    at: datetime | None = None


class CodeDetails(msgspec.Struct, frozen=True, kw_only=True):
    provider: str
    name: str | None = None
    status: CodeStatus
    provider_status: str
    spendable: bool
    balance: Money | None
    partially_redeemable: bool | None = None
    valid_from: datetime | None = None
    expires_at: datetime | None = None
    history: list[BalanceEvent] = []
    grace_expires_at: datetime | None = None
    # Whether it may be spent at the connection's location. None: the provider was not asked.
    location_allowed: bool | None = None
    # How to use it, and on what terms, as plain text.
    instructions: str | None = None
    terms: str | None = None


class CodeRequest(Masked, frozen=True, kw_only=True, omit_defaults=True):
    """A code to look up or act on.

    `provider` is needed only for a code issued elsewhere, when several providers could know it.
    """

    code: Label
    provider: Label | None = None


class RedeemRequest(CodeRequest, frozen=True, kw_only=True):
    """A request to spend from a code. Give an `amount`, or ask for `whole_balance` outright."""

    amount: WrittenMoney | None = None
    whole_balance: bool = False

    def __post_init__(self) -> None:
        if (self.amount is None) != self.whole_balance:
            raise Invalid(Fault("amount", "give either an amount or whole_balance: true"))
        _refuse_zero(self.amount)


class TopUpRequest(CodeRequest, frozen=True, kw_only=True):
    """Value to add to a code, in the code's own currency."""

    amount: WrittenMoney

    def __post_init__(self) -> None:
        _refuse_zero(self.amount)


def _refuse_zero(amount: Money | None) -> None:
    # A provider could read zero as "no amount", which means the whole balance.
    if amount is not None and not amount.amount:
        raise Invalid(Fault("amount.amount", "must be more than zero"))
