"""Repricing an unsent fulfilment at its provider's present prices. Plain functions: no I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from msgspec.structs import replace

from gateway.catalogue.pricing import ExactCost, item_cost
from gateway.config import ProgrammeSettings
from gateway.lib.errors import Unprocessable
from gateway.orders.model import attempt_prices
from gateway.orders.model.records import FulfilmentRecord, OrderRecord, Sourcing
from gateway.orders.rules.destinations import shipping_to
from providers.errors import Refused
from providers.listings import Offer, Shipping
from schemas.money import Money


class PriceChanged(Refused):
    """Our own refusal: at its new price, the order may not be sent."""

    def __init__(self, why: str) -> None:
        super().__init__("price_changed", f"The provider's price has changed. {why}")


@dataclass(slots=True)
class NewPrices:
    # The new cost of each item whose cost has changed, by position.
    costs: dict[int, ExactCost] = field(default_factory=dict)
    # The exchange rates used for those costs.
    rates: dict[str, Decimal] = field(default_factory=dict)


def new_prices(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    offers: Mapping[str, Offer],
    programme: ProgrammeSettings | None,
) -> NewPrices | None:
    """None if these offers, by SKU, change nothing. An item without one keeps its price.

    Raises PriceChanged for a price that has moved to a currency with no exchange rate.
    """
    prices, currency = NewPrices(), order.cost.currency
    for at, item in enumerate(fulfilment.items):
        offer = offers.get(item.sourcing.sku)
        if offer is None or (unit_price := _unit_price(offer, item.sourcing)) is None:
            continue
        if (rate := _rate(order, offer.currency, programme)) is None:
            if order.terms.rates is None:  # it may have been in that currency all along
                continue
            raise PriceChanged(f"It is now in {offer.currency}, which has no exchange rate.")
        shipping = shipping_to(offer.delivered_by(order.options.delivery_method), order.recipient)
        cost = item_cost(
            offer,
            shipping or Shipping(),
            (currency, rate),
            unit_price=unit_price,
            quantity=item.quantity,
            shares_parcel=at > 0,
        )
        # If the offer no longer ships to the address, the new cost lacks delivery. A fall may then
        # be false, so only a rise counts.
        was = item.sourcing.cost
        if cost != was and (shipping or cost.amount > was.amount):
            prices.costs[item.position] = cost
            if offer.currency != currency:
                prices.rates[offer.currency] = rate
    return prices if prices.costs else None


def reprice(
    prices: NewPrices, order: OrderRecord, fulfilment: FulfilmentRecord, now: float
) -> None:
    """Raises PriceChanged if the order can no longer be totalled. Its commit runs the rules."""
    before = Money.rounded(fulfilment.exact_cost, order.cost.currency)
    attempt_prices.remember(fulfilment, now)
    for item in fulfilment.items:
        if cost := prices.costs.get(item.position):
            item.sourcing = replace(item.sourcing, cost=cost)
    if prices.rates:
        order.terms = replace(order.terms, rates=(order.terms.rates or {}) | prices.rates)
    try:
        order.reprice()
    except Unprocessable as refusal:
        raise PriceChanged(refusal.detail) from refusal
    if (after := Money.rounded(fulfilment.exact_cost, order.cost.currency)) != before:
        message = f"its cost went from {before} to {after}"
        order.note(fulfilment, now, type="notice", code="repriced", message=message)


def _unit_price(offer: Offer, sourcing: Sourcing) -> Decimal | None:
    if offer.price is None and sourcing.value and sourcing.value.currency == offer.currency:
        return sourcing.value.amount
    # A price that has fallen to 0 is taken to be unreadable, and is ignored.
    return None if offer.price == 0 and sourcing.cost.goods else offer.price


def _rate(order: OrderRecord, currency: str, programme: ProgrammeSettings | None) -> Decimal | None:
    """The order's own exchange rate, so that a reload does not reprice it, or else today's."""
    rate = order.terms.rate(currency, to=order.cost.currency)
    if rate is None and programme and programme.currency == order.cost.currency:
        return programme.exchange_rates.get(currency)
    return rate
