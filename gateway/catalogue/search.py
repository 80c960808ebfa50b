"""Filters, orders and pages the products of several catalogues as one list.

No step visits more products than a page needs: the rest is done on bitmaps.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, islice
from math import ceil, floor
from typing import NamedTuple

from pyroaring import AbstractBitMap

from gateway.catalogue.facets import FacetFilters, Selection
from gateway.catalogue.index.tables import RangeIndex, union_of
from gateway.catalogue.relevance import Matches, find
from gateway.catalogue.source import Source
from gateway.config import ProgrammeSettings
from gateway.lib.errors import Unprocessable
from schemas.catalogue import Facet, FacetCount, ProductQuery, Sort
from schemas.cursors import Place, cursor_at, place_of
from schemas.money import PLACES, ZERO

# For each of the providers' currencies, the one shown and what a minor unit is worth in it.
_Rates = dict[str, tuple[str, Decimal]]
# One sorted run of results: its source, its positions, and a sort key for merging with others.
_Run = tuple[Source, Iterator[int], Callable[[int], Place]]

_BY_PRICE = (Sort.PRICE, Sort.PRICE_DESCENDING)
_BY_TOTAL = (Sort.TOTAL, Sort.TOTAL_DESCENDING)


class SearchResult(NamedTuple):
    # As JSON.
    products: list[bytes]
    next_cursor: str | None
    total: int
    facets: dict[Facet, list[FacetCount]]


def search(
    programme: ProgrammeSettings, sources: Sequence[Source], query: ProductQuery
) -> SearchResult:
    sort = query.order
    after = place_of(sort, query.cursor) if query.cursor else None
    descending = sort.startswith("-")

    unfiltered = {source.catalogue: source.allowed for source in sources}
    found = {} if query.search is None else find(query.search, sources)
    unfiltered |= {catalogue: products for catalogue, (products, _) in found.items()}
    # Facets are counted from these, which meet every filter but the facets' own.
    unfaceted: Selection = {
        source: source.catalogue.matching(query, unfiltered[source.catalogue]) for source in sources
    }
    filters = FacetFilters(sources, query)
    rates: _Rates = {}
    if query.bounds_price or query.needs_totals or sort in _BY_PRICE:
        rates = _rates(programme, filters.applied(unfaceted))
        unfaceted = {each: _priced(each, among, rates, query) for each, among in unfaceted.items()}
    matches = filters.applied(unfaceted)

    runs: list[_Run] = []
    for source, among in matches.items():
        if not among:
            continue
        if sort in _BY_PRICE:
            runs += _by_price(source, among, rates, after, descending)
        elif sort in _BY_TOTAL:
            runs += _by_total(source, among, rates, str(query.country), after, descending)
        elif sort is Sort.RELEVANCE:
            runs.append(_by_relevance(source, among, found[source.catalogue][1], after))
        else:
            runs.append(_by_name(source, among, after, descending, query.limit + 1))
    products, last = _page(runs, query, descending)
    return SearchResult(
        products,
        last and cursor_at(sort, last),
        sum(map(len, matches.values())),
        {name: filters.counts(unfaceted, name) for name in query.facets},
    )


def _page(
    runs: list[_Run], query: ProductQuery, descending: bool
) -> tuple[list[bytes], Place | None]:
    """The products, and the place of the last if there are more."""
    limit, country = query.limit, query.country
    # Reading one product more than a page tells whether there is a next page.
    if len(runs) == 1:
        source, positions, place = runs[0]
        first = list(islice(positions, limit + 1))
        last = place(first[-2]) if len(first) > limit else None
        return source.encoded(first[:limit], country), last
    merged = list(islice(_merged(runs, descending), limit + 1))
    products = [runs[number][0].encoded([at], country)[0] for _, number, at in merged[:limit]]
    return products, merged[-2][0] if len(merged) > limit else None


def _merged(runs: list[_Run], descending: bool) -> Iterator[tuple[Place, int, int]]:
    """Each product of all runs as its place, its run's number and its position."""

    def placed(number: int) -> Iterator[tuple[Place, int, int]]:
        _, positions, place = runs[number]
        return ((place(position), number, position) for position in positions)

    return heapq.merge(*map(placed, range(len(runs))), reverse=descending)


def _rates(programme: ProgrammeSettings, matches: Selection) -> _Rates:
    """The rates that put the matching products' prices into one currency, for comparing.

    Raises if the matches are in currencies that cannot be compared.
    """
    known = {currency for source in matches for currency in source.catalogue.index.prices}
    if len(known) == 1 and programme.currency in (None, *known):
        return {currency: (currency, Decimal(1).scaleb(-PLACES[currency])) for currency in known}
    used = {
        currency
        for source, among in matches.items()
        for currency in source.catalogue.index.prices
        if among.intersect(source.catalogue.having("currency", currency))
    }
    if len({programme.exchange(currency)[0] for currency in used}) > 1:
        raise Unprocessable(
            "currency_required",
            f"These products are priced in {' and '.join(sorted(used))}. To filter or sort them "
            "by price, set the programme's currency and exchange_rates, or narrow the query.",
        )
    # A facet also counts products that its own filter leaves out, in whatever currency.
    convertible = known & {programme.currency, *programme.exchange_rates}
    comparable = convertible if programme.currency else used or known
    rates = {}
    for currency in comparable:
        shown, rate = programme.exchange(currency)
        rates[currency] = shown, rate.scaleb(-PLACES[currency])
    return rates


def _priced(
    source: Source, among: AbstractBitMap, rates: _Rates, query: ProductQuery
) -> AbstractBitMap:
    if query.bounds_price:
        among = among & union_of(
            prices.between(*_in_units(query, *rates[currency]))
            for currency, prices in source.catalogue.index.prices.items()
            if currency in rates
        )
    return source.prices.within(among, query, list(rates)) if query.needs_totals else among


def _in_units(query: ProductQuery, shown: str, unit: Decimal) -> tuple[int | None, int | None]:
    """The query's price bounds in a provider's minor units: the first within and the first above.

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
    source: Source, among: AbstractBitMap, after: Place | None, descending: bool, count: int
) -> _Run:
    keys = source.catalogue.index.keys
    positions: Iterator[int]
    if descending:
        stop = among.range_cardinality(0, bisect_left(keys, after[1])) if after else len(among)
        positions = map(among.__getitem__, range(stop - 1, max(stop - count, 0) - 1, -1))
    else:
        positions = among.iter_equal_or_larger(bisect_right(keys, after[1]) if after else 0)
    return source, positions, lambda position: (ZERO, keys[position])


def _by_relevance(
    source: Source, among: AbstractBitMap, matches: Matches, after: Place | None
) -> _Run:
    keys = source.catalogue.index.keys
    scores: list[tuple[AbstractBitMap, Decimal]] = []

    def groups() -> Iterator[Iterable[int]]:
        for score, group in matches.ranked(among):
            if after is None or score >= after[0]:
                scores.append((group, Decimal(score)))
                start = bisect_right(keys, after[1]) if after and score == after[0] else 0
                yield group.iter_equal_or_larger(start)

    def place(position: int) -> Place:
        return next(score for group, score in reversed(scores) if position in group), keys[position]

    return source, chain.from_iterable(groups()), place


def _by_price(
    source: Source, among: AbstractBitMap, rates: _Rates, after: Place | None, descending: bool
) -> Iterator[_Run]:
    lowest = source.catalogue.lowest
    for currency, prices in source.catalogue.index.prices.items():
        if currency in rates and among.intersect(prices.cheapest.everything):
            worth = rates[currency][1].__mul__
            yield _by_amount(source, among, prices.cheapest, lowest, worth, after, descending)


def _by_total(
    source: Source,
    among: AbstractBitMap,
    rates: _Rates,
    country: str,
    after: Place | None,
    descending: bool,
) -> Iterator[_Run]:
    worth = source.prices.exact
    for products, currency, destination in source.prices.destinations(among, country, list(rates)):
        cheapest, lowest = destination.prices[currency].cheapest, destination.lowest.cast("I")
        if products.intersect(cheapest.everything):
            yield _by_amount(source, products, cheapest, lowest, worth, after, descending)


def _by_amount(
    source: Source,
    among: AbstractBitMap,
    range_index: RangeIndex,
    lowest: memoryview,
    worth: Callable[[int], Decimal],
    after: Place | None,
    descending: bool,
) -> _Run:
    """`lowest` has each position's amount in `range_index`, and `worth` converts one."""
    keys = source.catalogue.index.keys

    def place(position: int) -> Place:
        return worth(lowest[position]), keys[position]

    if after:
        bisect = bisect_left if descending else bisect_right
        rank = bisect(range_index, after, key=place)
        among = among & (
            range_index.span(0, rank) if descending else range_index.span(rank, len(range_index))
        )

    def in_order(group: AbstractBitMap) -> list[int]:
        return sorted(group, key=lowest.__getitem__)[:: -1 if descending else 1]

    groups = range_index.iter_sorted(among, descending=descending)
    return source, chain.from_iterable(map(in_order, groups)), place
