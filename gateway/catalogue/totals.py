"""A catalogue's costs as totals and points, on one programme's terms."""

from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple
from weakref import WeakValueDictionary

import msgspec
from pyroaring import AbstractBitMap

from gateway.catalogue.index.costs import NO_COST, Costs, Destination, variant_ends
from gateway.catalogue.index.tables import pick, remember, union_of
from gateway.catalogue.pricing import Terms, totals
from gateway.catalogue.snapshot import Catalogue
from gateway.config import ProgrammeSettings
from gateway.lib.errors import Unprocessable
from providers.listings import ANYWHERE
from schemas.catalogue import ProductQuery
from schemas.money import Money

# How many costs a price list remembers. Pages of 100,000 products show about 125,000 different
# ones, and working out those of one page takes longer than finding it. Bounds need far fewer.
REMEMBERED_FIELDS = 2**17
REMEMBERED_FIGURES = 2**14

_FIELDS = b',"total":%b,"points":%b,"estimate":%b'
_TOO_LARGE = Decimal("Infinity")


class _Figures(NamedTuple):
    # Before rounding and markup.
    exact: Decimal
    total: Decimal
    points: int | Decimal


class PriceList:
    """Turns one catalogue's costs into the totals and points that a programme shows."""

    def __init__(
        self, catalogue: Catalogue, programme: ProgrammeSettings, costs: Costs | None = None
    ) -> None:
        self._catalogue = catalogue
        self._costs = costs or catalogue.index.costs
        self._programme = programme
        self._terms = Terms(markup=programme.markup, points=programme.points)
        self._first_variants = self._costs.first_variants.cast("I")
        self._ends = self._costs.ends.cast("I")
        # Both caches are keyed by the number of a cost.
        self._fields: dict[int, bytes] = {}
        self._figures: dict[int, _Figures] = {}
        # Most products have one variant. By position, filled as they are shown: where that variant
        # ends, and its fields for each destination. This halves what totals add to a page's time.
        self._sole_ends = array("I", [0]) * catalogue.size
        self._sole_fields: dict[int, list[bytes]] = defaultdict(lambda: [b""] * catalogue.size)

    def encoded(self, positions: Sequence[int], country: str) -> list[bytes]:
        """The products, with each variant's `total`, `points` and `estimate`."""
        destination = self._costs.to(country)
        costs, known = destination.by_variant.cast("I"), self._sole_fields[id(destination)]
        out_of_date = self._catalogue.out_of_date or ()
        products = self._catalogue.encoded(positions)
        return [
            fields.join((product[:end], product[end:]))
            if fields and position not in out_of_date
            else self._with_fields(position, product, costs, known)
            for position, product, fields, end in zip(
                positions,
                products,
                pick(known, positions),
                pick(self._sole_ends, positions),
                strict=True,
            )
        ]

    def destinations(
        self, among: AbstractBitMap, country: str, currencies: Sequence[str]
    ) -> Iterator[tuple[AbstractBitMap, str, Destination]]:
        """Each table of costs for a country, with its currency and its part of `among`."""
        own, anywhere = self._costs.to(country), self._costs.to(ANYWHERE)
        for currency in currencies:
            if currency in own.prices:
                yield among, currency, own
            if own is not anywhere and currency in anywhere.prices:
                yield among - own.naming, currency, anywhere

    def within(
        self, among: AbstractBitMap, query: ProductQuery, currencies: Sequence[str]
    ) -> AbstractBitMap:
        """The products with a total that meets the query's bounds, if it has any."""
        found = []
        country = str(query.country)
        for products, currency, destination in self.destinations(among, country, currencies):
            prices = destination.prices[currency]
            least, beyond = self._numbers_within(query, currency)
            if least <= beyond:
                cheapest = prices.cheapest.between(least, beyond)
                found.append(products & union_of((cheapest, prices.between(least, beyond))))
        return union_of(found)

    def exact(self, cost: int) -> Decimal:
        """An amount that puts costs in the order of their totals."""
        return self._figures_of(cost).exact

    def _with_fields(
        self, position: int, product: bytes, costs: memoryview, known: list[bytes]
    ) -> bytes:
        first, beyond = self._first_variants[position], self._first_variants[position + 1]
        out_of_date = position in self._catalogue.out_of_date
        if beyond == first + 1 and not out_of_date:
            end = self._sole_ends[position] = self._ends[first]
            fields = known[position] = self._fields.get(costs[first]) or self._encode(costs[first])
            return fields.join((product[:end], product[end:]))
        ends = variant_ends(product) if out_of_date else self._ends[first:beyond]
        pieces, start = [], 0
        for end, cost in zip(ends, costs[first:beyond], strict=True):
            pieces += [product[start:end], self._fields.get(cost) or self._encode(cost)]
            start = end
        return b"".join((*pieces, product[start:]))

    def _numbers_within(self, query: ProductQuery, currency: str) -> tuple[int, int]:
        first, end = self._costs.numbers[currency]
        least, beyond, numbers = first, end, range(end)
        for figure, low, high in (
            (lambda cost: self._figures_of(cost).total, query.min_total, query.max_total),
            (lambda cost: self._figures_of(cost).points, query.min_points, query.max_points),
        ):
            if low is not None:
                least = max(least, bisect_left(numbers, low, first, end, key=figure))
            if high is not None:
                beyond = min(beyond, bisect_right(numbers, high, first, end, key=figure))
        return least, beyond

    def _figures_of(self, cost: int) -> _Figures:
        figures = self._figures.get(cost)
        if figures is None:
            exact = self._costs.unit(cost).exact(self._programme)
            try:
                total = totals([exact], self._terms)[1]
                figures = _Figures(exact.amount, total.amount, self._terms.points_for(total) or 0)
            except Unprocessable:
                figures = _Figures(exact.amount, _TOO_LARGE, _TOO_LARGE)
            remember(self._figures, cost, figures, REMEMBERED_FIGURES)
        return figures

    def _encode(self, cost: int) -> bytes:
        total, estimate = self._quoted(cost)
        values = total, total and self._terms.points_for(total), estimate
        fields = _FIELDS % tuple(map(msgspec.json.encode, values))
        return remember(self._fields, cost, fields, REMEMBERED_FIELDS)

    def _quoted(self, cost: int) -> tuple[Money | None, bool]:
        if cost == NO_COST or not (unit := self._costs.unit(cost)).published:
            return None, False
        try:
            return totals([unit.exact(self._programme)], self._terms)[1], unit.estimate
        except Unprocessable:
            return None, False


_in_use: WeakValueDictionary[tuple[int, bytes], PriceList] = WeakValueDictionary()


def price_list(catalogue: Catalogue, programme: ProgrammeSettings) -> PriceList:
    """The price list for a programme. Programmes with the same terms share one."""
    terms = programme.currency, programme.exchange_rates, programme.markup, programme.points
    key = id(catalogue), msgspec.json.encode(terms)
    return _in_use.setdefault(key, PriceList(catalogue, programme))
