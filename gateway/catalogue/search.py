"""Filters, orders and pages the products of several catalogues as one list.

No step visits more products than a page needs: the rest is done on bitmaps.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import chain, islice
from math import ceil, floor
from typing import NamedTuple

from pyroaring import AbstractBitMap, BitMap

from gateway.catalogue.snapshot import Catalogue
from gateway.config import ProgrammeSettings
from gateway.lib.errors import Unprocessable
from schemas.catalogue import ProductQuery, Sort
from schemas.cursors import Place, cursor_at, place_of
from schemas.money import PLACES, ZERO

Selection = dict[Catalogue, AbstractBitMap]
# Sorted positions, and what places one of them among those of other runs.
_Run = tuple[Catalogue, Iterator[int], Callable[[int], Place]]


class SearchResult(NamedTuple):
    # As JSON.
    products: list[bytes]
    next_cursor: str | None
    total: int


def search(programme: ProgrammeSettings, allowed: Selection, query: ProductQuery) -> SearchResult:
    after = place_of(query.sort, query.cursor) if query.cursor else None
    by_price = query.sort in (Sort.PRICE, Sort.PRICE_DESCENDING)
    descending = query.sort in (Sort.NAME_DESCENDING, Sort.PRICE_DESCENDING)
    bounded = query.min_price is not None or query.max_price is not None

    matches = {each: each.matching(query, among) for each, among in allowed.items()}
    rates = _rates(programme, matches) if by_price or bounded else {}
    if bounded:
        matches = {each: among & _priced(each, rates, query) for each, among in matches.items()}

    runs: list[_Run] = []
    for catalogue, among in matches.items():
        if among and by_price:
            for currency in rates.keys() & catalogue.index.prices.keys():
                unit = rates[currency][1]
                runs.append(_by_price(catalogue, among, currency, unit, after, descending))
        elif among:
            runs.append(_by_name(catalogue, among, after, descending, query.limit + 1))

    # One more than a page tells whether there is a next.
    if len(runs) == 1:
        catalogue, positions, place = runs[0]
        first = list(islice(positions, query.limit + 1))
        products = catalogue.encoded(first[: query.limit])
        last = place(first[-2]) if len(first) > query.limit else None
    else:
        merged = list(islice(_merged(runs, descending), query.limit + 1))
        products = [runs[number][0].encoded([at])[0] for _, number, at in merged[: query.limit]]
        last = merged[-2][0] if len(merged) > query.limit else None
    return SearchResult(
        products, last and cursor_at(query.sort, last), sum(map(len, matches.values()))
    )


def _merged(runs: list[_Run], descending: bool) -> Iterator[tuple[Place, int, int]]:
    """Each product of all runs as its place, its run's number and its position."""

    def placed(number: int) -> Iterator[tuple[Place, int, int]]:
        _, positions, place = runs[number]
        return ((place(position), number, position) for position in positions)

    return heapq.merge(*map(placed, range(len(runs))), reverse=descending)


def _rates(programme: ProgrammeSettings, matches: Selection) -> dict[str, tuple[str, Decimal]]:
    """For each currency among the matches, the one shown and what a minor unit is worth in it."""
    rates = {}
    for catalogue, among in matches.items():
        for currency in catalogue.index.prices:
            if among.intersect(catalogue.having("currency", currency)):
                shown, rate = programme.exchange(currency)
                rates[currency] = shown, rate.scaleb(-PLACES[currency])
    if len({shown for shown, _ in rates.values()}) > 1:
        raise Unprocessable(
            "currency_required",
            f"These products are priced in {' and '.join(sorted(rates))}. To filter or sort them "
            "by price, set the programme's currency and exchange_rates, or narrow the query.",
        )
    return rates


def _priced(
    catalogue: Catalogue, rates: dict[str, tuple[str, Decimal]], query: ProductQuery
) -> AbstractBitMap:
    """The products with a price within the bounds, or a value that can be chosen within them."""
    found: AbstractBitMap = BitMap()
    for currency in rates.keys() & catalogue.index.prices.keys():
        prices = catalogue.index.prices[currency]
        least, beyond = _in_units(query, *rates[currency])
        found = found | prices.fixed.between(least, beyond)
        if prices.least:
            found = found | prices.least.between(None, beyond) & prices.most.between(least, None)
    return found


def _in_units(query: ProductQuery, shown: str, unit: Decimal) -> tuple[int | None, int | None]:
    """The first amounts, in a provider's minor units, that are shown within the bounds and above.

    A price is shown rounded half up, so each step of the shown currency starts half a step early.
    """
    low, high, places = query.min_price, query.max_price, PLACES[shown]
    steps, units = unit.scaleb(places).as_integer_ratio()

    def first_shown_as(step: int) -> int:
        return -((1 - 2 * step) * units // (2 * steps))

    return (
        None if low is None else first_shown_as(ceil(low.scaleb(places))),
        None if high is None else first_shown_as(floor(high.scaleb(places)) + 1),
    )


def _by_name(
    catalogue: Catalogue, among: AbstractBitMap, after: Place | None, descending: bool, count: int
) -> _Run:
    keys = catalogue.index.keys
    positions: Iterator[int]
    if descending:
        stop = among.range_cardinality(0, bisect_left(keys, after[1])) if after else len(among)
        positions = map(among.__getitem__, range(stop - 1, max(stop - count, 0) - 1, -1))
    else:
        positions = among.iter_equal_or_larger(bisect_right(keys, after[1]) if after else 0)
    return catalogue, positions, lambda position: (ZERO, keys[position])


def _by_price(
    catalogue: Catalogue,
    among: AbstractBitMap,
    currency: str,
    unit: Decimal,
    after: Place | None,
    descending: bool,
) -> _Run:
    keys, lowest = catalogue.index.keys, catalogue.lowest
    range_index = catalogue.index.prices[currency].cheapest

    def place(position: int) -> Place:
        return lowest[position] * unit, keys[position]

    if after:
        bisect = bisect_left if descending else bisect_right
        rank = bisect(range_index, after, key=place)
        among = among & (
            range_index.span(0, rank) if descending else range_index.span(rank, len(range_index))
        )

    def in_order(group: AbstractBitMap) -> list[int]:
        return sorted(group, key=lowest.__getitem__)[:: -1 if descending else 1]

    groups = range_index.iter_sorted(among, descending=descending)
    return catalogue, chain.from_iterable(map(in_order, groups)), place
