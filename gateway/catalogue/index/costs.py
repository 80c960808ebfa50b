"""What one unit of each variant costs in each country, before any programme's terms.

An exchange rate, a markup and points all keep costs in their order. So the costs are numbered in
that order once, and a bound on a total is, for any programme, a bound on that number.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from functools import cached_property, partial
from itertools import groupby

import msgspec
from pyroaring import FrozenBitMap

from gateway.catalogue.index.tables import (
    UNBOUNDED,
    Prices,
    RangeIndex,
    Strings,
    packed,
    serialised,
)
from gateway.catalogue.pricing import ExactCost, item_cost, shipping_in
from gateway.config import ProgrammeSettings
from providers.listings import ANYWHERE, Listing, Offer, Shipping
from schemas.catalogue import Variant
from schemas.money import ZERO, Money

# The number of a variant's cost where it cannot be ordered, as in a country that it does not go to.
NO_COST = 0

_AS_PROVIDED = ProgrammeSettings(providers=[])
_NO_LIMIT = 2**32 - 1


class UnitCost(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """All that the total of one unit depends on."""

    currency: str
    price: Decimal
    tax_rate: Decimal
    shipping: Shipping
    estimate: bool
    # False if `price` stands in for a least value that the provider does not publish.
    published: bool

    def exact(self, programme: ProgrammeSettings) -> ExactCost:
        offer = Offer(currency=self.currency, price=self.price, tax_rate=self.tax_rate, shipping={})
        exchange = programme.exchange(self.currency)
        return item_cost(offer, self.shipping, exchange, unit_price=self.price, quantity=1)


class Destination(msgspec.Struct, dict=True):
    """The costs of every variant, delivered to one country.

    For comparing, costs of equal amount all take the number of the first of them.
    """

    # Cost numbers: by variant, and by position for each product's cheapest variant.
    by_variant: memoryview
    lowest: memoryview
    # The products whose offers name the country. The others cost what they do ANYWHERE.
    named: bytes
    # The costs of the `named` products, by currency. `fixed` leaves out what `cheapest` has.
    prices: dict[str, Prices]

    @cached_property
    def naming(self) -> FrozenBitMap:
        return FrozenBitMap.deserialize(self.named)


class Costs(msgspec.Struct):
    # Each UnitCost, by its number, and the numbers that are in each currency.
    units: Strings
    numbers: dict[str, tuple[int, int]]
    # By position, with one more at the end: the number of the product's first variant.
    first_variants: memoryview
    # By variant: see `variant_ends`.
    ends: memoryview
    # Countries with the same costs share one destination.
    destinations: list[Destination]
    countries: dict[str, int]

    def unit(self, number: int) -> UnitCost:
        return _decode_unit(self.units[number])

    def to(self, country: str) -> Destination:
        return self.destinations[self.countries.get(country, self.countries[ANYWHERE])]


class _RawVariants(msgspec.Struct):
    variants: list[msgspec.Raw]


_decode_unit = msgspec.msgpack.Decoder(UnitCost).decode
_decode_variants = msgspec.json.Decoder(_RawVariants).decode


def variant_ends(product: bytes) -> Iterator[int]:
    """Where each variant's closing brace is in a product's JSON."""
    at = 0
    for variant in _decode_variants(product).variants:
        at = product.index(bytes(variant), at) + len(variant)
        yield at - 1


class CostsBuilder:
    """Builds `Costs` from products, which must be added in order of position."""

    def __init__(self) -> None:
        # Costs are numbered as they come. `finish` numbers them again, in order of amount.
        self._units: dict[UnitCost, int] = {}
        self._first_variants, self._ends = array("I", [0]), array("I")
        # Five numbers for each variant, flat to save memory: see `_destination`.
        self._rows: dict[str, array[int]] = defaultdict(partial(array, "I"))

    def add(self, position: int, listing: Listing, encoded: bytes) -> None:
        product, offers = listing.product, listing.offers
        places = {place for offer in offers for place in (*offer.shipping, *offer.excluded)}
        for country in {place.partition("-")[0] for place in places}:
            pairs = zip(product.variants, offers, strict=True)
            for number, (variant, offer) in enumerate(pairs, len(self._ends)):
                least, most = self._bounds(variant, offer, shipping_in(offer, country))
                # A variant that is sold out must not make its product look affordable.
                compared = variant.available or not product.available
                self._rows[country].extend((position, number, least, most, compared))
        self._ends.extend(variant_ends(encoded))
        self._first_variants.append(len(self._ends))

    def finish(self) -> Costs:
        amounts = {unit: unit.exact(_AS_PROVIDED).amount for unit in self._units}
        ordered = sorted(amounts, key=lambda unit: (unit.currency, amounts[unit]))
        # By a cost's provisional number: its final number, the number that it is compared by, and
        # its currency.
        renumbered = [(NO_COST, NO_COST, "")] * (len(ordered) + 1)
        numbers: dict[str, tuple[int, int]] = {}
        following = 1
        for (currency, _), equal in groupby(ordered, lambda unit: (unit.currency, amounts[unit])):
            first = following
            for unit in equal:
                renumbered[self._units[unit]] = following, first, currency
                following += 1
            numbers[currency] = numbers.get(currency, (first,))[0], following

        distinct = {self._rows[ANYWHERE].tobytes(): 0}
        destinations = [self._destination(self._rows.pop(ANYWHERE), renumbered, None)]
        countries = {ANYWHERE: 0}
        for country, rows in sorted(self._rows.items()):
            countries[country] = distinct.setdefault(rows.tobytes(), len(destinations))
            if countries[country] == len(destinations):
                destinations.append(self._destination(rows, renumbered, destinations[0]))
        return Costs(
            units=Strings.of([b"", *map(msgspec.msgpack.encode, ordered)]),
            numbers=numbers,
            first_variants=packed("I", self._first_variants),
            ends=packed("I", self._ends),
            destinations=destinations,
            countries=countries,
        )

    def _bounds(self, variant: Variant, offer: Offer, shipping: Shipping | None) -> tuple[int, int]:
        """The cost numbers at the least and the most value on offer.

        A fixed price gives one twice.
        """
        over_limit = offer.max_goods is not None and (offer.price or ZERO) > offer.max_goods
        if shipping is None or over_limit:
            return NO_COST, NO_COST

        def number(price: Decimal, *, published: bool = True) -> int:
            amounts = price, offer.tax_rate, shipping.charge, shipping.tax_rate
            if not all(amount.is_finite() for amount in amounts):
                return NO_COST
            unit = UnitCost(
                offer.currency, price, offer.tax_rate, shipping, offer.estimate, published
            )
            return self._units.setdefault(unit, len(self._units) + 1)

        values = variant.value_range
        if offer.price is not None or values is None:
            return (fixed := number(offer.price or ZERO)), fixed
        most = number(values.max.amount) if values.max else _NO_LIMIT
        if values.min and values.min.amount:
            return number(values.min.amount), most
        return number(Money.from_minor_units(1, offer.currency).amount, published=False), most

    def _destination(
        self,
        rows: "array[int]",
        renumbered: list[tuple[int, int, str]],
        anywhere: Destination | None,
    ) -> Destination:
        by_variant = array("I", anywhere.by_variant.tobytes() if anywhere else bytes(self._size))
        lowest = array("I", anywhere.lowest.tobytes() if anywhere else bytes(self._size))
        del lowest[len(self._first_variants) - 1 :]
        entries: dict[str, dict[str, list[tuple[int, int]]]] = defaultdict(
            lambda: {name: [] for name in Prices.__struct_fields__}
        )
        columns = zip(*(rows[at::5] for at in range(5)), strict=True)
        for position, variants in groupby(columns, lambda row: row[0]):
            fixed: set[tuple[int, str]] = set()
            chosen: dict[str, list[int]] = {}
            for _, variant, least, most, compared in variants:
                by_variant[variant], amount, currency = renumbered[least]
                if compared and amount != NO_COST and most == least:
                    fixed.add((amount, currency))
                elif compared and amount != NO_COST:
                    top = UNBOUNDED if most == _NO_LIMIT else renumbered[most][1]
                    chosen.setdefault(currency, []).extend((amount, top))
            for currency, bounds in chosen.items():
                entries[currency]["least"].append((min(bounds), position))
                entries[currency]["most"].append((max(bounds), position))
                fixed.add((min(bounds), currency))
            for at, (amount, currency) in enumerate(sorted(fixed)):
                entries[currency]["fixed" if at else "cheapest"].append((amount, position))
            lowest[position] = min(fixed)[0] if fixed else NO_COST
        return Destination(
            by_variant=packed("I", by_variant),
            lowest=packed("I", lowest),
            named=serialised(rows[::5]),
            prices={
                currency: Prices(*map(RangeIndex.of, by_field.values()))
                for currency, by_field in entries.items()
            },
        )

    @property
    def _size(self) -> int:
        return len(self._ends) * self._ends.itemsize
