"""One catalogue as one programme sees it. Filters, facets and category counts all ask this."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from pyroaring import AbstractBitMap

from gateway.catalogue.index.model import facet
from gateway.catalogue.index.tables import NOTHING
from gateway.catalogue.snapshot import Catalogue
from gateway.catalogue.synonyms import synonyms_with
from gateway.catalogue.totals import price_list
from gateway.catalogue.tree import CategoryTree
from gateway.config import ProgrammeSettings
from schemas.catalogue import Category, Delivery, Facet, Kind


class FacetValue(NamedTuple):
    # The same for spellings that a filter takes as one.
    key: str
    value: str
    name: str | None
    products: AbstractBitMap


class Source:
    """One catalogue under one programme's rules, prices and categories."""

    def __init__(self, catalogue: Catalogue, programme: ProgrammeSettings) -> None:
        self.catalogue = catalogue
        self.allowed = catalogue.allowed(programme)
        self.prices = price_list(catalogue, programme)
        self.synonyms = synonyms_with(tuple(map(tuple, programme.synonyms)))
        self._programme = programme
        self._values: dict[Facet, list[FacetValue]] = {}

    @cached_property
    def tree(self) -> CategoryTree | None:
        """The programme's own categories, or None if it uses its providers'."""
        return CategoryTree(self.catalogue, self._programme) if self._programme.categories else None

    @cached_property
    def categories(self) -> list[Category]:
        if self.tree:
            return list(self.tree.categories.values())
        return self.catalogue.index.metadata.categories

    def having(self, name: Facet, value: str) -> AbstractBitMap:
        """The products with a facet value, allowed or not. A category is given by id or by name."""
        if name is Facet.PROVIDER:
            return self.allowed if value == self.catalogue.provider else NOTHING
        if name is Facet.CATEGORY and self.tree:
            return self.tree.within(value)
        return self.catalogue.having(name, value)

    def encoded(self, positions: Sequence[int], country: str | None) -> list[bytes]:
        """Products as JSON. With a country, each variant has its total for delivery there."""
        if country:
            products = self.prices.encoded(positions, country)
        else:
            products = self.catalogue.encoded(positions)
        return list(map(self.tree.refiled, positions, products)) if self.tree else products

    def values(self, name: Facet) -> list[FacetValue]:
        """The values of a facet that at least one allowed product has."""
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
