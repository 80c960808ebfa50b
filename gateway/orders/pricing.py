"""What a basket costs: computed exactly, and rounded half up once."""

from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Decimal

import msgspec

from gateway.config import ProgrammeSettings
from gateway.lib.errors import Unprocessable
from providers.listings import Offer, Shipping
from schemas.money import MAX_AMOUNT, ZERO, Money


class ExactCost(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Of one item, unrounded, in the currency that the programme shows."""

    currency: str
    goods: Decimal
    delivery: Decimal = ZERO
    tax: Decimal = ZERO

    @property
    def amount(self) -> Decimal:
        return self.goods + self.delivery + self.tax


class Terms(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The programme's terms when the order was made. A later reload does not reprice it."""

    markup: Decimal = ZERO
    points: Decimal | None = None
    max_total: Money | None = None
    per_order: Decimal | None = None

    def points_for(self, total: Money) -> int | None:
        if self.points is None:
            return None
        return int((total.amount * self.points).to_integral_value(ROUND_HALF_UP))


def item_cost(
    offer: Offer,
    shipping: Shipping,
    programme: ProgrammeSettings,
    *,
    unit_price: Decimal,
    quantity: int,
    shares_parcel: bool = False,
) -> ExactCost:
    """`shares_parcel`: an earlier item in the same provider order has paid for delivery."""
    currency, rate = programme.exchange(offer.currency)
    deliveries = (0 if shares_parcel else 1) if offer.ships_once else quantity
    goods = unit_price * quantity * rate
    delivery = shipping.charge * deliveries * rate
    tax = goods * offer.tax_rate + delivery * shipping.tax_rate
    return ExactCost(currency=currency, goods=goods, delivery=delivery, tax=tax)


def totals(costs: Sequence[ExactCost], terms: Terms) -> tuple[Money, Money]:
    """The cost, and the total with the markup."""
    currencies = sorted({cost.currency for cost in costs})
    if len(currencies) > 1:
        raise mixed_currencies(currencies)
    exact = sum((cost.amount for cost in costs), ZERO)
    if exact >= MAX_AMOUNT:
        raise Unprocessable("total_too_large", f"The cost must be below {MAX_AMOUNT}.")
    cost = Money.rounded(exact, currencies[0])
    return cost, Money.rounded(cost.amount * (1 + terms.markup / 100), cost.currency)


def breakdown(costs: Sequence[ExactCost], cost: Money) -> list[Money]:
    """Goods, delivery and tax, adding up to `cost` exactly.

    Each is rounded on its own. The penny or so by which they then miss goes to the part whose
    rounding went furthest the other way, so a part that needed no rounding is shown as it is.
    """
    exact = [sum((getattr(c, part) for c in costs), ZERO) for part in ("goods", "delivery", "tax")]
    parts = [Money.rounded(amount, cost.currency) for amount in exact]
    while missing := cost.minor_units - sum(part.minor_units for part in parts):
        step = 1 if missing > 0 else -1
        at = max(range(len(parts)), key=lambda at: step * (exact[at] - parts[at].amount))
        parts[at] = Money.from_minor_units(parts[at].minor_units + step, cost.currency)
    return parts


def check_ceilings(total: Money, terms: Terms) -> None:
    if (most := terms.max_total) is not None:
        if most.currency != total.currency:
            detail = (
                f"max_total is in {most.currency}. Give it in {total.currency}, as the total is."
            )
            raise Unprocessable("currency_mismatch", detail)
        if total.amount > most.amount:
            raise Unprocessable("max_total_exceeded", f"The total, {total}, is over max_total.")
    if terms.per_order is not None and total.amount > terms.per_order:
        limit = Money.rounded(terms.per_order, total.currency)
        detail = f"The total, {total}, is over the programme's limit of {limit} for one order."
        raise Unprocessable("spend_limit_exceeded", detail)


def mixed_currencies(currencies: Sequence[str]) -> Unprocessable:
    return Unprocessable(
        "mixed_currencies",
        f"The basket spans {' and '.join(currencies)}. Order them apart, or give the programme a "
        "`currency` and `exchange_rates`.",
    )
