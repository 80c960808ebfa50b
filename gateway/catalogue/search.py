"""Filters, orders and pages the products of several catalogues as one list.

No step visits more products than a page needs: the rest is done on bitmaps.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import islice
from typing import NamedTuple

from pyroaring import AbstractBitMap, BitMap

from gateway.catalogue.catalogue import Catalogue
from gateway.catalogue.cursors import Place, cursor_at, place_of
from gateway.config import ProgrammeSettings
from gateway.errors import Unprocessable
from schemas.catalogue import ProductQuery, Sort
from schemas.money import PLACES, ZERO, Money

Selection = dict[Catalogue, AbstractBitMap]
Hit = tuple[Catalogue, int]
# Sorted positions, and what places one of them among those of other runs.
_Run = tuple[Catalogue, Iterator[int], Callable[[int], Place]]


class Found(NamedTuple):
    hits: list[Hit]
    next_cursor: str | None
    total: int


def search(programme: ProgrammeSettings, allowed: Selection, query: ProductQuery) -> Found:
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

    ordered = _merged(runs, descending, query.limit + 1)
    next_cursor = None
    if len(ordered) > query.limit:
        ordered.pop()
        number, position = ordered[-1]
        next_cursor = cursor_at(query.sort, runs[number][2](position))
    hits = [(runs[number][0], position) for number, position in ordered]
    return Found(hits, next_cursor, sum(map(len, matches.values())))


def _merged(runs: list[_Run], descending: bool, count: int) -> list[tuple[int, int]]:
    """The first of all runs, each as its run's number and its position."""
    if len(runs) == 1:
        return [(0, position) for position in islice(runs[0][1], count)]

    def placed(number: int) -> Iterator[tuple[Place, int, int]]:
        _, positions, place = runs[number]
        return ((place(position), number, position) for position in positions)

    merged = heapq.merge(*map(placed, range(len(runs))), reverse=descending)
    return [(number, position) for _, number, position in islice(merged, count)]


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
    low, high = query.min_price, query.max_price
    found: AbstractBitMap = BitMap()
    for currency in rates.keys() & catalogue.index.prices.keys():
        prices, shown = catalogue.index.prices[currency], _shown_in(*rates[currency])
        found = found | prices.fixed.between(low, high, shown)
        if prices.least:
            starts_below = prices.least.between(None, high, shown)
            found = found | starts_below & prices.most.between(low, None, shown)
    return found


def _shown_in(currency: str, unit: Decimal) -> Callable[[int], Decimal]:
    # The cap keeps an unbounded value within what a Decimal can round.
    return lambda units: Money.rounded(min(units * unit, Decimal("1e20")), currency).amount


def _by_name(
    catalogue: Catalogue, among: AbstractBitMap, after: Place | None, descending: bool, count: int
) -> _Run:
    keys = catalogue.index.keys
    positions: Iterator[int]
    if descending:
        stop = among.range_cardinality(0, bisect_left(keys, after[1])) if after else len(among)
        positions = (among[rank] for rank in range(stop - 1, max(stop - count, 0) - 1, -1))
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
    ladder = catalogue.index.prices[currency].cheapest

    def place(position: int) -> Place:
        return lowest[position] * unit, keys[position]

    if after:
        bisect = bisect_left if descending else bisect_right
        rung = bisect(ladder, after, key=place)
        among = among & (ladder.span(0, rung) if descending else ladder.span(rung, len(ladder)))

    def positions() -> Iterator[int]:
        for group in ladder.climb(among, descending=descending):
            ordered = sorted(group, key=lowest.__getitem__)
            yield from reversed(ordered) if descending else ordered

    return catalogue, positions(), place
