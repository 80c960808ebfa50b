"""What a `kind = "giftpro"` connection takes."""

from datetime import UTC, tzinfo
from decimal import Decimal
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from providers.giftpro.options import CUSTOM, amount_in, is_custom
from providers.port import ConnectionSettings
from schemas.money import MAX_AMOUNT, ZERO
from schemas.places import CountryCode
from schemas.reading import Fault, Invalid, between, rule
from schemas.text import Label, SecretText, WebUrl


def _time_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("must be a time zone, such as Europe/London") from None


class Method(msgspec.Struct, frozen=True, kw_only=True):
    """A delivery method. GiftPro's call that describes these is not public."""

    postal: bool = False
    # For the whole order, in the vouchers' currency.
    charge: Annotated[Decimal, between(0, MAX_AMOUNT)] = ZERO
    # Empty: anywhere.
    countries: list[CountryCode] = []


def _price(amount: Decimal) -> Decimal:
    if not 0 < amount < MAX_AMOUNT:
        raise ValueError("must be above 0; list a voucher that costs nothing in free_skus")
    return amount


def _value(text: str) -> str:
    if not is_custom(text) and (amount_in(text) or ZERO) <= 0:
        raise ValueError(f'must be an amount above 0, such as "25.00", or "{CUSTOM}"')
    return text


class StatedVoucher(msgspec.Struct, frozen=True, kw_only=True):
    """What a voucher costs, in place of what GiftPro publishes."""

    price: Annotated[Decimal, rule(_price)] | None = None
    # Each as GiftPro wants it written.
    values: list[Annotated[Label, rule(_value)]] = []
    # The option that carries the value, if it is not Value.
    value_option: Label | None = None

    def __post_init__(self) -> None:
        if (self.price is None) != bool(self.values):
            raise Invalid(Fault("price", "give either a price or values"))


class GiftProSettings(ConnectionSettings, frozen=True, kw_only=True):
    """The settings of a GiftPro connection."""

    api_key: SecretText
    domain_id: int
    method_id: Label
    # Delivery methods, by id. A method that is not listed counts as free and as needing no address.
    methods: dict[Label, Method] = {}
    # Says that GiftPro's confirmation e-mail carries the code, which its documents do not.
    confirmation_has_code: bool = False
    location_id: int | None = None
    # The zone of the times that GiftPro writes without an offset.
    time_zone: Annotated[str, rule(_time_zone)] | None = None
    # What goes before an image's bare file name.
    image_base_url: WebUrl | None = None
    include_hidden: bool = False
    # By product id.
    vouchers: dict[Label, StatedVoucher] = {}

    @property
    def zone(self) -> tzinfo:
        return ZoneInfo(self.time_zone) if self.time_zone else UTC

    def method(self, chosen: str | None = None) -> Method:
        return self.methods.get(chosen or self.method_id, Method())

    def takes_address(self, chosen: str | None) -> bool:
        """Whether to send an address: for a postal method, or an unlisted one, which may be."""
        return (chosen or self.method_id) not in self.methods or self.method(chosen).postal
