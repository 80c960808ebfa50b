"""One catalogue as one programme sees it. Filters, facets and category counts all ask this."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from pyroaring import AbstractBitMap

from gateway.catalogue.index.model import facet
from gateway.catalogue.index.tables import NOTHING
from gateway.catalogue.snapshot import Catalogue
from gateway.catalogue.totals import price_list
from gateway.config import ProgrammeSettings
from schemas.catalogue import Category, Delivery, Facet, Kind


class FacetValue(NamedTuple):
    # The same for spellings that a filter takes as one.
    key: str
    value: str
    name: str | None
    products: AbstractBitMap


class Source:
    def __init__(self, catalogue: Catalogue, programme: ProgrammeSettings) -> None:
        self.catalogue = catalogue
        self.allowed = catalogue.allowed(programme)
        self.prices = price_list(catalogue, programme)
        self._values: dict[Facet, list[FacetValue]] = {}

    @cached_property
    def categories(self) -> list[Category]:
        return self.catalogue.index.metadata.categories

    def having(self, name: Facet, value: str) -> AbstractBitMap:
        """May include products that are not allowed. A category is given by id or by name."""
        if name is Facet.PROVIDER:
            return self.allowed if value == self.catalogue.provider else NOTHING
        return self.catalogue.having(name, value)

    def encoded(self, positions: Sequence[int], country: str | None) -> list[bytes]:
        """With a country, each variant has its total there."""
        if country:
            return self.prices.encoded(positions, country)
        return self.catalogue.encoded(positions)

    def values(self, name: Facet) -> list[FacetValue]:
        """Those that some allowed product has."""
        if name not in self._values:
            self._values[name] = [
                FacetValue(facet(name, value), value, label, products)
                for value, label in self._candidates(name).items()
                if self.allowed.intersect(products := self.having(name, value))
            ]
        return self._values[name]

    def _candidates(self, name: Facet) -> dict[str, str | None]:
        match name:
            case Facet.CATEGORY:
                return {category.id: category.name for category in self.categories}
            case Facet.BRAND:
                return dict.fromkeys(self.catalogue.index.brands)
            case Facet.KIND:
                return dict.fromkeys(Kind)
            case Facet.DELIVERY:
                return dict.fromkeys(Delivery)
            case Facet.PROVIDER:
                return {self.catalogue.provider: None}
