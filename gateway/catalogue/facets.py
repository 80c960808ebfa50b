"""The filters that take several values, and how many results each value has."""

from collections.abc import Iterable, Mapping
from operator import attrgetter

import msgspec
from pyroaring import AbstractBitMap

from gateway.catalogue.index.tables import union_of
from gateway.catalogue.source import Source
from schemas.catalogue import Facet, FacetCount, ProductQuery

# The most values that a facet shows. Those with most results are kept.
MAX_VALUES = 200

Selection = Mapping[Source, AbstractBitMap]

_FACETS = tuple(Facet)
_VALUE, _COUNT = attrgetter("value"), attrgetter("count")


def chosen_values(query: ProductQuery) -> dict[Facet, tuple[str, ...]]:
    return {
        name: (values,) if isinstance(values, str) else values
        for name in _FACETS
        if (values := getattr(query, name))
    }


class FacetFilters:
    """The facet values that a query chose, each as the set of products that have it."""

    def __init__(self, sources: Iterable[Source], query: ProductQuery) -> None:
        self._chosen = {
            name: {
                source: union_of(source.having(name, value) for value in values)
                for source in sources
            }
            for name, values in chosen_values(query).items()
        }

    def applied(self, matches: Selection, *, but: Facet | None = None) -> Selection:
        for name, having in self._chosen.items():
            if name is not but:
                matches = {source: among & having[source] for source, among in matches.items()}
        return matches

    def counts(self, matches: Selection, name: Facet) -> list[FacetCount]:
        """How many results each value of a facet has, ignoring the filter on that facet itself.

        `matches` must already meet every filter that is not a facet.
        """
        counted: dict[str, FacetCount] = {}
        for source, among in self.applied(matches, but=name).items():
            count_among = among.intersection_cardinality
            for key, value, label, products in source.values(name) if among else ():
                if count := count_among(products):
                    if key in counted:
                        counted[key].count += count
                    else:
                        counted[key] = FacetCount(value, count, label or msgspec.UNSET)
        return sorted(sorted(counted.values(), key=_VALUE), key=_COUNT, reverse=True)[:MAX_VALUES]
