"""One version of one connection's catalogue, in memory."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence

import msgspec
from pyroaring import AbstractBitMap, BitMap

from gateway.catalogue.chunks import MAX_CHUNK, Chunk
from gateway.catalogue.index.model import GOES_ANYWHERE, Index, as_of, facet
from gateway.catalogue.index.tables import NOTHING, pick, union_of
from gateway.catalogue.index.tokenizer import phrase_in, terms_of, words_in_order
from gateway.catalogue.index.vocabulary import Vocabulary
from gateway.catalogue.normalising import unescaped
from gateway.config import ProductRule, ProgrammeSettings
from providers.listings import Listing, Offer
from schemas.catalogue import Product, ProductQuery, Variant

DECODED_LISTINGS = 1024

_starts_word = re.compile(r"(?<![\w'’-])").match
_ends_word = re.compile(r"(?![\w-])").match


class Choice(msgspec.Struct, frozen=True):
    """A variant and all it takes to order it, in the provider's own currency.

    `variant.available` is true only if it can be ordered now.
    """

    provider: str
    product: Product
    variant: Variant
    offer: Offer

    @property
    def name(self) -> str:
        """The product's name and the variant's, joined without repeating either."""
        product, variant = self.product.name, self.variant.name
        if variant.startswith(f"{product} "):
            return variant
        return product if not variant or _says(product, variant) else f"{product} ({variant})"


def _says(text: str, words: str) -> bool:
    """The size S is not the S of "MEN'S" or of "T-Shirt"."""
    at = -1
    while (at := text.find(words, at + 1)) >= 0:
        if _starts_word(text, at) and _ends_word(text, at + len(words)):
            return True
    return False


class _Named(msgspec.Struct):
    name: str


_decode_name = msgspec.json.Decoder(_Named).decode


class Catalogue:
    """One version of one connection's catalogue, with its index.

    Products are known by position: their rank in order of name.
    """

    def __init__(
        self, provider: str, version: str, chunks: dict[str, Chunk], index: memoryview
    ) -> None:
        self.provider = provider
        self.version = version
        self.chunks = chunks
        self.index = msgspec.msgpack.decode(index, type=Index)
        self.vocabulary = Vocabulary(self.index.text, self.index.words)
        self.lowest = self.index.lowest.cast("q")
        self._chunks = list(chunks.values())
        self._slots = self.index.slots.cast("I")
        self._products = tuple(
            self._chunks[slot // MAX_CHUNK].products[slot % MAX_CHUNK] for slot in self._slots
        )
        self.size = len(self._slots)
        self._everything = BitMap(range(self.size))
        self._available = BitMap.deserialize(self.index.available)
        self.out_of_date = BitMap.deserialize(self.index.out_of_date)
        self._moments = self.index.moments.cast("q")
        self._passed = 0
        self._now = 0
        self._decoded: dict[int, Listing] = {}
        self._named: dict[str, AbstractBitMap] = {}

    def advance(self, now: float) -> float:
        """Brings availability up to `now`, and returns when it next changes."""
        self._now = max(self._now, int(now * 1000))
        passed = bisect_right(self._moments, self._now, self._passed)
        if passed > self._passed:
            for change in self.index.changes.cast("I")[self._passed : passed]:
                for bitmap, bit in ((self._available, 2), (self.out_of_date, 1)):
                    (bitmap.add if change & bit else bitmap.discard)(change >> 2)
            self._passed = passed
        # Even if no moment has passed: what was read before the first call was judged at time 0.
        self._decoded.clear()
        return self._moments[passed] / 1000 if passed < len(self._moments) else math.inf

    def listing(self, position: int) -> Listing:
        listing = self._decoded.pop(position, None)
        if listing is None:
            number, at = divmod(self._slots[position], MAX_CHUNK)
            listing = as_of(self._chunks[number].listing(at), self._now)
            if len(self._decoded) >= DECODED_LISTINGS:
                del self._decoded[next(iter(self._decoded))]
        self._decoded[position] = listing
        return listing

    def encoded(self, positions: Sequence[int]) -> list[bytes]:
        products = list(pick(self._products, positions))
        for at, position in enumerate(positions if self.out_of_date else ()):
            if position in self.out_of_date:
                products[at] = msgspec.json.encode(self.listing(position).product)
        return products

    def encoded_attributes(self, position: int) -> bytes:
        number, at = divmod(self._slots[position], MAX_CHUNK)
        return self._chunks[number].encoded_attributes(at)

    def product_id(self, position: int) -> str:
        return self.index.keys[position].rpartition(b"\0")[2].decode()

    def position_of(self, product_id: str) -> int | None:
        position = self.index.ids.get(f"product:{product_id}")
        return None if position is None or self.product_id(position) != product_id else position

    def by_variant(self, variant_id: str, among: AbstractBitMap) -> Choice | None:
        return self._choice(f"variant:{variant_id}", among, lambda each, _: each.id == variant_id)

    def by_sku(self, sku: str, among: AbstractBitMap | None = None) -> Choice | None:
        """Finds a variant by SKU. A SKU that several products share finds none of them."""
        among = self._everything if among is None else among
        return self._choice(
            f"sku:{sku}", among, lambda each, offer: (offer.qualified_sku or each.sku) == sku
        )

    def having(self, name: str, value: str | int) -> AbstractBitMap:
        found = self.index.facets.get(facet(name, value))
        if isinstance(value, str) and "&" in value:
            # A rule may spell a name as the provider does, with its entities.
            return found | self.index.facets.get(facet(name, unescaped(value)))
        return found

    def named(self, phrase: str) -> AbstractBitMap:
        """The products whose name has these whole words, in this order."""
        if phrase not in self._named:
            words = words_in_order(unescaped(phrase))
            found = self.vocabulary.having_in_name(words)
            if len(words) > 1 or not phrase.isascii():
                names = ((at, _decode_name(self._products[at]).name) for at in found)
                found = BitMap(at for at, name in names if phrase_in(words, name))
            self._named[phrase] = found
        return self._named[phrase]

    def reaching(self, country: str) -> AbstractBitMap:
        return union_of((self.having("country", country), self.index.facets.get(GOES_ANYWHERE)))

    def allowed(self, programme: ProgrammeSettings) -> AbstractBitMap:
        included = self.ruled(programme.include) if programme.include else self._everything
        return included - self.ruled(programme.exclude)

    def ruled(self, rules: Iterable[ProductRule]) -> AbstractBitMap:
        """The products that match any of the rules."""
        return union_of(map(self._ruled, rules))

    def matching(self, query: ProductQuery, among: AbstractBitMap) -> AbstractBitMap:
        """Applies the filters that are the same for every programme."""
        found = among
        if query.q is not None:
            terms = terms_of(query.q)
            found = found if terms else NOTHING
            for term in terms:
                found = found & self.index.words.starting(term) if found else found
        if query.country:
            found = found & self.reaching(query.country)
        if query.age is not None:
            for age in self.index.minimum_ages:
                if age > query.age:
                    found = found - self.having("minimum_age", age)
        if query.available is not None:
            found = found & self._available if query.available else found - self._available
        return found

    def _ruled(self, rule: ProductRule) -> AbstractBitMap:
        if rule.sku is None:
            return self._narrowed(self._everything, rule)
        position = self.index.ids.get(f"sku:{rule.sku}")
        found = self.having("shared_sku", rule.sku) if position is None else BitMap([position])
        return self._narrowed(found, rule)

    def _narrowed(self, found: AbstractBitMap, by: ProductRule) -> AbstractBitMap:
        if by.provider not in (None, self.provider):
            return NOTHING
        for name in ("category", "brand", "kind", "delivery"):
            if (value := getattr(by, name)) is not None:
                found = found & self.having(name, value)
        return found if by.name is None else found & self.named(by.name)

    def _choice(
        self, key: str, among: AbstractBitMap, wanted: Callable[[Variant, Offer], bool]
    ) -> Choice | None:
        position = self.index.ids.get(key)
        if position is not None and position in among:
            listing = self.listing(position)
            for variant, offer in zip(listing.product.variants, listing.offers, strict=True):
                if wanted(variant, offer):
                    return Choice(self.provider, listing.product, variant, offer)
        return None
