"""Amounts of money: decimal throughout, and never apart from their currency."""

from collections.abc import Sequence
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal
from typing import Annotated, Any, Self

import iso4217
import msgspec

from schemas.reading import Fault, Invalid, read, read_by, rule

ZERO = Decimal(0)
MAX_AMOUNT = 10**12

# Gold, drawing rights and the like have no minor unit, and no reward is priced in them.
PLACES = {c.code: c.exponent for c in iso4217.Currency if c.exponent is not None}
_UNIT = {code: Decimal(1).scaleb(-places) for code, places in PLACES.items()}


def _currency(text: str) -> str:
    if text.upper() not in PLACES:
        raise ValueError("must be an ISO 4217 currency code, such as GBP")
    return text.upper()


Currency = Annotated[str, rule(_currency, examples=["GBP"])]


class Money(msgspec.Struct, frozen=True, gc=False):
    """An amount in major units, written in its currency's own number of places."""

    amount: Annotated[Decimal, msgspec.Meta(examples=["12.50"])]
    currency: Currency

    @classmethod
    def rounded(cls, exact: Decimal, currency: str) -> Self:
        return cls(exact.quantize(_UNIT[currency], ROUND_HALF_UP), currency)

    @classmethod
    def from_minor_units(cls, units: int, currency: str) -> Self:
        return cls(units * _UNIT[currency], currency)

    @property
    def minor_units(self) -> int:
        return int(self.amount.scaleb(PLACES[self.currency]))

    def split(self, weights: Sequence[Decimal]) -> list["Money"]:
        """Shares in proportion to `weights` that add up to exactly this amount."""
        if self.amount < 0:
            positive = Money(-self.amount, self.currency).split(weights)
            return [Money(-share.amount, self.currency) for share in positive]
        whole = sum(weights, ZERO)
        if not whole:
            weights, whole = [Decimal(1)] * len(weights), Decimal(len(weights))
        unit = _UNIT[self.currency]
        exact = [self.amount * weight / whole for weight in weights]
        shares = [share.quantize(unit, ROUND_DOWN) for share in exact]
        left_over = int((self.amount - sum(shares)) / unit)
        for at in sorted(range(len(shares)), key=lambda at: shares[at] - exact[at])[:left_over]:
            shares[at] += unit
        return [Money(share, self.currency) for share in shares]

    def __str__(self) -> str:
        return f"{self.amount} {self.currency}"


def unambiguous(money: Money) -> Money:
    """An amount that someone wrote, refused where reading it would take a guess."""
    places = PLACES[money.currency]
    if not 0 <= money.amount < MAX_AMOUNT:
        raise Invalid(Fault("amount", f"must be at least 0 and below {MAX_AMOUNT}"))
    rounded = Money.rounded(abs(money.amount), money.currency)
    # "1.000" means a thousand in many countries.
    if rounded.amount != money.amount or (money.amount.as_tuple().exponent == -3 and places != 3):
        fix = f"at most {places} decimal places" if places else "no decimal places"
        raise Invalid(Fault("amount", f"is ambiguous: {money.currency} has {fix}"))
    return rounded


WrittenMoney = Annotated[Money, rule(unambiguous)]


def read_percentage(written: Any) -> Decimal:
    percent = read(written.strip().removesuffix("%") if type(written) is str else written, Decimal)
    if not 0 <= percent <= 1000:
        raise ValueError('must be a percentage between 0 and 1000, such as "7.5%"')
    if 0 < percent < 1 and "%" not in str(written):
        raise ValueError(f'is ambiguous: write "{percent}%" or "{(percent * 100).normalize():f}%"')
    return percent


Percentage = Annotated[Decimal, read_by(read_percentage)]
