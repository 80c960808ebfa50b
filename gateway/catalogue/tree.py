"""A programme's own categories, and which of one catalogue's products each holds."""

from collections import defaultdict
from functools import cached_property

import msgspec
from pyroaring import AbstractBitMap, BitMap

from gateway.catalogue.index.model import facet
from gateway.catalogue.index.tables import NOTHING
from gateway.catalogue.index.vocabulary import TreeVocabulary
from gateway.catalogue.snapshot import Catalogue
from gateway.config import ProgrammeSettings
from schemas.catalogue import Category

# A quote inside a JSON string is escaped, so no product's text can look like these.
_BEFORE, _AFTER = b',"categories":', b',"countries":'


def own_categories(programme: ProgrammeSettings) -> dict[str, Category]:
    return {id: Category(id, each.name, each.parent) for id, each in programme.categories.items()}


class CategoryTree:
    """A programme's own categories, with the products of one catalogue that are in each."""

    def __init__(self, catalogue: Catalogue, programme: ProgrammeSettings) -> None:
        self._catalogue = catalogue
        self.categories = own_categories(programme)
        matched = {id: catalogue.ruled(each.match) for id, each in programme.categories.items()}
        below: dict[str, BitMap] = defaultdict(BitMap)
        for id, products in matched.items():
            for ancestor in programme.lineage(id)[1:]:
                below[ancestor] |= products
        self._within = {id: products | below[id] for id, products in matched.items()}
        # A product in Wine is in Drinks too, but names only Wine.
        self._deepest = [
            (self.categories[id], own) for id in matched if (own := matched[id] - below[id])
        ]
        self._by_key: dict[str, AbstractBitMap] = {}
        for id, category in self.categories.items():
            key = facet("category", category.name)
            self._by_key[key] = self._within[id] | self._by_key.get(key, NOTHING)
        # An id outranks another category's name.
        self._by_key |= {facet("category", id): each for id, each in self._within.items()}
        # By position, filled as products are shown. Products filed alike share their bytes.
        self._encoded: list[bytes | None] = [None] * catalogue.size
        self._distinct: dict[bytes, bytes] = {}

    @cached_property
    def vocabulary(self) -> TreeVocabulary:
        named = ((self.categories[id].name, each) for id, each in self._within.items())
        return TreeVocabulary(self._catalogue.vocabulary, named)

    def within(self, id_or_name: str) -> AbstractBitMap:
        return self._by_key.get(facet("category", id_or_name), NOTHING)

    def categories_of(self, position: int) -> list[Category]:
        return [category for category, products in self._deepest if position in products]

    def refiled(self, position: int, product: bytes) -> bytes:
        """A product's JSON, with these categories in place of its provider's."""
        categories = self._encoded[position]
        if categories is None:
            categories = msgspec.json.encode(self.categories_of(position))
            self._encoded[position] = self._distinct.setdefault(categories, categories)
        start = product.index(_BEFORE) + len(_BEFORE)
        return categories.join((product[:start], product[product.index(_AFTER, start) :]))
