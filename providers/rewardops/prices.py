"""What a supplier item costs. A price that cannot be read is an error, and never zero."""

from decimal import Decimal
from typing import Any, NamedTuple

from providers.decoding import decode, member, money, price, readable
from providers.errors import UnreadableValue
from providers.rewardops import wire
from providers.rewardops.settings import RewardOpsSettings
from schemas.catalogue import ValueRange
from schemas.money import PLACES, ZERO


class Prices(NamedTuple):
    """An item's regular and sale prices. Either may be the higher.

    Where only one is published, it stands for both.
    """

    regular: Decimal
    sale: Decimal

    def quoted(self, settings: RewardOpsSettings) -> Decimal:
        named = {"regular": self.regular, "sale": self.sale}
        return (named | {"lower": min(self), "higher": max(self)})[settings.price]


def by_currency(supplied: wire.SupplierItem) -> dict[str, Prices]:
    """A supplier item's prices by currency, from either of RewardOps' layouts."""
    stated = {
        currency: decode(each, wire.Price)
        for currency, each in supplied.pricing.items()
        if isinstance(each, dict)
    }
    if kinds := supplied.prices:
        for currency in kinds.regular_price | kinds.sale_price:
            regular, sale = kinds.regular_price.get(currency), kinds.sale_price.get(currency)
            stated[currency] = wire.Price(regular_price=regular, sale_price=sale)
    found = {}
    for currency, each in stated.items():
        # A 0 beside the other price only fills the field. So does a sale price of 0 on its own.
        regular = each.regular_price or each.sale_price or each.regular_price
        if regular is not None and currency.upper() in PLACES:
            prices = Prices(regular, each.sale_price or regular)
            if min(prices) >= 0:
                found[currency.upper()] = prices
    return found


def value_range(
    supplied: wire.SupplierItem, currency: str, settings: RewardOpsSettings
) -> ValueRange | None:
    """None unless the buyer chooses the value. `currency` is that of the listed price, if any."""
    value = supplied.retail_value or wire.RetailValue()
    currency = value.currency_code or currency or settings.currency or ""
    if chosen := settings.chosen_values.get(supplied.id):
        bound = chosen.min or chosen.max
        return ValueRange((bound or price(ZERO, currency)).currency, chosen.min, chosen.max)
    if value.fixed_value or not (value.min_value or value.max_value):
        return None
    least, most = money(value.min_value, currency), money(value.max_value or None, currency)
    return ValueRange(price(ZERO, currency).currency, least, most)


def tax_rate(supplied: wire.SupplierItem, settings: RewardOpsSettings) -> Decimal:
    if not settings.tax_allowance:
        return ZERO
    flag = member(supplied.pricing, "tax_eligible") or (
        supplied.prices and supplied.prices.tax_eligible
    )
    return settings.tax_allowance / 100 if any(readable([flag], bool)) else ZERO


def delivery_charge(terms: wire.Terms, currency: str) -> Decimal:
    """Shipping and handling, as far as the price does not include them."""
    shipping = ZERO if terms.shipping_included else _estimate(terms.shipping_estimate, currency)
    handling = ZERO if terms.handling_included else _estimate(terms.handling_estimate, currency)
    return shipping + handling


def _estimate(stated: Any, currency: str) -> Decimal:
    """By currency, or one bare amount. Zero where RewardOps publishes none."""
    amounts = decode(stated if isinstance(stated, dict) else {currency: stated}, dict[str, Decimal])
    amount: Decimal | None = member(amounts, currency)
    if amount is None and not any(amounts.values()):
        return ZERO
    if amount is None or amount < 0:
        raise UnreadableValue("no usable shipping or handling estimate")
    return amount
