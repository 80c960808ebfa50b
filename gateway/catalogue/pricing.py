"""What things cost: computed exactly, and rounded half up once. Lists and quotes both use it."""

from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Decimal
from itertools import chain
from typing import NamedTuple

import msgspec

from gateway.lib.errors import Unprocessable
from providers.listings import ANYWHERE, Offer, Shipping
from schemas.money import MAX_AMOUNT, ZERO, Money


class ExactCost(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The cost of one item, unrounded, in the currency that the programme shows."""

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
    # The exchange rates used for the order's prices. None in orders stored before rates were kept.
    rates: dict[str, Decimal] | None = None
    # The amount approved or, where the programme asks for approvals, the most that needs none.
    approved: Money | None = None

    def rate(self, currency: str, *, to: str) -> Decimal | None:
        """The recorded rate from `currency` to the order's currency, `to`.

        None if there is none.
        """
        return Decimal(1) if currency == to else (self.rates or {}).get(currency)

    def points_for(self, total: Money) -> int | None:
        if self.points is None:
            return None
        return int((total.amount * self.points).to_integral_value(ROUND_HALF_UP))


def shipping_in(offer: Offer, country: str, region: str | None = None) -> Shipping | None:
    """An offer's shipping to a place, or None if it does not ship there.

    Without a region, shipping to anywhere in the country counts.
    """
    if country in offer.excluded or region in offer.excluded:
        return None
    regions = [region] if region else []
    fallbacks = () if region else (key for key in offer.shipping if key.startswith(f"{country}-"))
    places = chain(regions, (country, ANYWHERE), fallbacks)
    return next((offer.shipping[place] for place in places if place in offer.shipping), None)


def item_cost(
    offer: Offer,
    shipping: Shipping,
    exchange: tuple[str, Decimal],
    *,
    unit_price: Decimal,
    quantity: int,
    shares_parcel: bool = False,
) -> ExactCost:
    """`exchange` is the currency to give it in, and the rate from the offer's.

    `shares_parcel`: an earlier item in the same provider order has paid for delivery.
    """
    currency, rate = exchange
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


class ItemPrice(NamedTuple):
    cost: ExactCost
    # What all its units come to, if it is a reward with a price of its own.
    fixed: Decimal | None = None


class BasketPrice(NamedTuple):
    cost: Money
    total: Money
    # Each item's share of `total`.
    shares: list[Money]


def price_basket(items: Sequence[ItemPrice], terms: Terms) -> BasketPrice:
    """Items with a fixed price pay that. The rest pay what they would in a basket of their own."""
    cost, marked_up = totals([item.cost for item in items], terms)
    rest = [item.cost for item in items if item.fixed is None]
    if len(rest) == len(items):
        return BasketPrice(cost, marked_up, marked_up.split([each.amount for each in rest]))
    of_rest = iter(totals(rest, terms)[1].split([each.amount for each in rest]) if rest else ())
    shares = [
        next(of_rest) if item.fixed is None else Money.rounded(item.fixed, cost.currency)
        for item in items
    ]
    if (total := sum((share.amount for share in shares), ZERO)) >= MAX_AMOUNT:
        raise Unprocessable("total_too_large", f"The total must be below {MAX_AMOUNT}.")
    return BasketPrice(cost, Money(total, cost.currency), shares)


def cost_over(max_cost: Decimal | None, cost: ExactCost, quantity: int) -> str | None:
    """Says how an item's cost is over a reward's `max_cost` for each unit. None if it is not."""
    if max_cost is None:
        return None
    rounded = Money.rounded(cost.amount, cost.currency)
    most = Money.rounded(max_cost * quantity, cost.currency)
    if rounded.amount <= most.amount:
        return None
    return f"it would cost {rounded}, and max_cost allows {most}"


def mixed_currencies(currencies: Sequence[str]) -> Unprocessable:
    return Unprocessable(
        "mixed_currencies",
        f"The basket spans {' and '.join(currencies)}. Order them apart, or give the programme a "
        "`currency` and `exchange_rates`.",
    )
