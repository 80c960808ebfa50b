"""What a voucher costs: a fixed price, or a value that the buyer chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from providers.decoding import decode, each_readable, money, price, readable, word
from providers.errors import UnreadableValue
from providers.giftpro import wire
from providers.giftpro.options import VALUE_OPTION, amount_in, entries_of, is_custom, option
from providers.giftpro.settings import GiftProSettings, StatedVoucher
from schemas.catalogue import Option, ValueRange
from schemas.money import Money

# In a handle, beside each listed amount and how GiftPro writes it.
_OPTION_KEY = "value_option"


@dataclass(frozen=True, slots=True)
class Pricing:
    """How one voucher is priced: it has either a `price` or `bounds`."""

    # Every option but the one that carries the value.
    options: list[Option]
    price: Decimal | None = None
    bounds: ValueRange | None = None
    handle: dict[str, str] = field(default_factory=dict)


def pricing(entry: object, item: wire.Voucher, currency: str, settings: GiftProSettings) -> Pricing:
    try:
        if stated := settings.vouchers.get(item.product_id):
            return _stated(entry, item, currency, stated)
        return _published(entry, item, currency, may_be_free=item.product_id in settings.free_skus)
    except UnreadableValue as error:
        fix = "state its price or values in the vouchers setting"
        raise UnreadableValue(f"{error}; {fix}") from error


def value_option(value: Money, handle: Mapping[str, str]) -> dict[str, str]:
    """A listed value goes as GiftPro published it, and any other as a plain number."""
    plain = _plain(value.amount)
    return {handle.get(_OPTION_KEY, VALUE_OPTION): handle.get(plain, plain)}


def _published(entry: object, item: wire.Voucher, currency: str, *, may_be_free: bool) -> Pricing:
    prices = decode(entry, wire.VoucherPrices)
    value, others = _split([option(*each) for each in entries_of(item.options)], VALUE_OPTION)
    if value:
        return _chosen(value, others, prices, currency)
    # A bound of 0 is one that is not set.
    least, most = prices.minimum or None, prices.maximum or None
    if least != most or (least and not prices.price):
        return _chosen(Option(VALUE_OPTION, "", []), others, prices, currency)
    if not price(prices.price, currency).amount and not may_be_free:
        raise UnreadableValue("its price is 0, and it offers no values that can be read")
    return Pricing(others, price=prices.price)


def _stated(entry: object, item: wire.Voucher, currency: str, stated: StatedVoucher) -> Pricing:
    """A voucher's pricing as the settings state it, in place of what GiftPro publishes."""
    options = list(each_readable(entries_of(item.options), lambda each: option(*each)))
    value, others = _split(options, stated.value_option or VALUE_OPTION)
    if stated.price is not None:
        return Pricing(others, price=stated.price)
    key = stated.value_option or (value.key if value else VALUE_OPTION)
    prices = next(readable([entry], wire.VoucherPrices), wire.VoucherPrices())
    return _chosen(Option(key, "", stated.values), others, prices, currency)


def _split(options: list[Option], key: str) -> tuple[Option | None, list[Option]]:
    """The option with that key, and the others that offer a choice."""
    found = next((each for each in options if word(each.key) == word(key)), None)
    return found, [each for each in options if each is not found and each.values]


def _chosen(
    value: Option, others: list[Option], prices: wire.VoucherPrices, currency: str
) -> Pricing:
    listed = {_exact(text, currency): text for text in value.values if not is_custom(text)}
    handle = {_plain(each.amount): text for each, text in listed.items()}
    if value.key != VALUE_OPTION:
        handle[_OPTION_KEY] = value.key
    if listed and not any(map(is_custom, value.values)):
        amounts = sorted(listed, key=lambda each: each.amount)
        bounds = ValueRange(currency, amounts[0], amounts[-1], amounts)
    else:
        least, most = (money(end or None, currency) for end in (prices.minimum, prices.maximum))
        bounds = ValueRange(currency, least, most)
    return Pricing(others, bounds=bounds, handle=handle)


def _exact(text: str, currency: str) -> Money:
    amount = amount_in(text)
    if not amount or amount < 0 or (exact := price(amount, currency)).amount != amount:
        raise UnreadableValue("one of its values is not an amount of its currency")
    return exact


def _plain(amount: Decimal) -> str:
    return f"{amount.normalize():f}"
