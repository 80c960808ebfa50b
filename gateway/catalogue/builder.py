"""From an adapter's batches to a catalogue."""

import zlib
from collections.abc import AsyncIterator, Callable
from itertools import zip_longest
from typing import Any

import msgspec

from gateway.catalogue.chunks import MAX_CHUNK, OFFER_DICTIONARY, Chunk, Metadata, digest
from gateway.catalogue.index.builder import encoded_index
from gateway.catalogue.index.model import EDITION
from gateway.catalogue.index.tables import hash64
from gateway.catalogue.normalising import normalised, with_plain_name
from gateway.catalogue.pacing import Pacer
from gateway.catalogue.snapshot import Catalogue
from gateway.connections import in_background
from providers.listings import CatalogueBatch, Listing
from providers.port import Adapter
from schemas.catalogue import Category, Region, SkippedProduct
from schemas.money import MAX_AMOUNT, PLACES
from schemas.text import escaped

# A chunk ends after any product whose id hashes to a boundary, about one in this many. So adding or
# removing a product changes only its own chunk.
USUAL_CHUNK = 64
# How many skipped products are listed, and how much of each one's id and reason.
MAX_SKIPPED_LISTED = 100
MAX_SKIPPED_TEXT = 200

_encode = msgspec.json.Encoder(order="deterministic").encode


class CatalogueBuilder:
    """Collects an adapter's listings into a catalogue. If an id is repeated, the first stays."""

    def __init__(
        self, previous: Catalogue | None = None, *, may_be_free: Callable[[str], bool]
    ) -> None:
        self._may_be_free = may_be_free
        self.products = self.skipped = self.duplicates = 0
        self.skipped_products: list[SkippedProduct] = []
        # The provider's own lists that gave any product.
        self.sections: set[str] = set()
        self._shared = previous.chunks if previous else {}
        self._chunks: dict[str, Chunk] = {}
        self._open: list[tuple[bytes, bytes, bytes]] = []
        # Unlike a set, a dict of strings is left alone by the garbage collector.
        self._ids: dict[str, None] = {}
        self._checksum = 0
        self._categories: dict[str, Category] = {}
        self._regions: dict[str, Region] = {}
        self._currencies: set[str] = set()
        self._pace = Pacer()

    async def take(self, batches: AsyncIterator[CatalogueBatch], *, again: bool = False) -> None:
        """Adds the listings of one fetch.

        With `again`, it adds only the products that the first fetch lacked, and counts skips
        afresh.
        """
        if again:
            self.skipped, self.skipped_products = 0, []
        with in_background():
            async for batch in batches:
                await self._pace()
                self._note(batch)
                for listing in batch.listings:
                    await self._pace()
                    if fault := _fault_in(listing):
                        self.skipped += 1
                        variants = listing.product.variants
                        self._list_skipped(variants[0].sku if variants else None, fault)
                    elif not (priced := self._priced(listing)).offers:
                        continue
                    elif not again:
                        self.duplicates += self._add(normalised(priced))
                    elif not self.has(listing.product.id):
                        self._add(normalised(priced))

    def has(self, product_id: str) -> bool:
        return product_id in self._ids

    async def count_missing(self, previous: Catalogue) -> int:
        missing = 0
        for position in range(previous.size):
            await self._pace()
            missing += not self.has(previous.product_id(position))
        return missing

    async def fill_from(self, previous: Catalogue) -> None:
        """Adds the products of `previous` that the changes taken so far have not replaced."""
        metadata = previous.index.metadata
        self._categories = {each.id: each for each in metadata.categories} | self._categories
        self._regions = {region.name: region for region in metadata.regions} | self._regions
        self._currencies.update(metadata.currencies)
        for chunk in previous.chunks.values():
            for listing in chunk.listings():
                await self._pace()
                self._add(listing)

    @property
    def version(self) -> str:
        """A digest that is the same for the same content, in whatever order it came."""
        return digest(_encode([str(self._checksum), self._metadata(), EDITION]))

    async def finish(
        self, provider: str, now: float, *, small: int | None = None
    ) -> tuple[Catalogue, memoryview]:
        """The catalogue, and its index as it is published."""
        self._close_chunk()
        self._ids.clear()
        chunks = list(self._chunks.values())
        index = await encoded_index(chunks, self._metadata(), int(now * 1000), small=small)
        return Catalogue(provider, self.version, self._chunks, index), index

    def _note(self, batch: CatalogueBatch) -> None:
        """Records everything in a batch except its listings."""
        self._categories |= {each.id: each for each in map(with_plain_name, batch.categories)}
        self._regions |= {each.name: each for each in map(with_plain_name, batch.regions)}
        self._currencies.update(batch.currencies)
        if batch.section is not None and batch.listings:
            self.sections.add(batch.section)
        self.skipped += batch.skipped
        for id, reason in zip_longest(batch.skipped_ids, batch.skip_reasons):
            self._list_skipped(id, reason or "the adapter gave no reason")

    def _priced(self, listing: Listing) -> Listing:
        """The listing without its unpriced variants, which would get past every spending limit."""
        variants, offers = [], []
        for variant, offer in zip(listing.product.variants, listing.offers, strict=True):
            if offer.price is None and variant.value_range is None:
                fault = "it has neither a price nor a value to choose"
            elif offer.price == 0 and not self._may_be_free(variant.sku):
                fault = "its price is 0; if it really is free, list it in free_skus"
            else:
                variants.append(variant)
                offers.append(offer)
                continue
            self.skipped += 1
            self._list_skipped(variant.sku, fault)
        if len(offers) == len(listing.offers):
            return listing
        return Listing(msgspec.structs.replace(listing.product, variants=variants), offers)

    def _list_skipped(self, id: str | None, reason: str) -> None:
        if len(self.skipped_products) < MAX_SKIPPED_LISTED:
            shown = None if id is None else escaped(str(id)[:MAX_SKIPPED_TEXT])
            self.skipped_products.append(SkippedProduct(shown, escaped(reason[:MAX_SKIPPED_TEXT])))

    def _metadata(self) -> Metadata:
        return Metadata(
            [self._rooted(self._categories[key]) for key in sorted(self._categories)],
            [self._regions[key] for key in sorted(self._regions)],
            sorted(self._currencies),
        )

    def _rooted(self, category: Category) -> Category:
        """The category, moved to the top of the tree if the provider does not show its parent."""
        if category.parent_id is None or category.parent_id in self._categories:
            return category
        return msgspec.structs.replace(category, parent_id=None)

    def _add(self, listing: Listing) -> int:
        """Returns how many variants were left out as duplicates."""
        product = listing.product
        if product.id in self._ids:
            return len(product.variants)
        variants, offers = [], []
        for variant, offer in zip(product.variants, listing.offers, strict=True):
            if variant.id not in self._ids:
                self._ids[variant.id] = None
                offers.append(offer)
                variants.append(
                    variant
                    if product.available
                    else msgspec.structs.replace(variant, available=False)
                )
        if variants:
            self._ids[product.id] = None
            for category in product.categories:
                self._categories.setdefault(category.id, category)
            available = any(variant.available for variant in variants)
            kept = msgspec.structs.replace(
                product, variants=variants, available=available, attributes=msgspec.UNSET
            )
            attributes = _encode(product.attributes) if product.attributes else b""
            self._keep(product.id, _encode(kept), _encode(offers), attributes)
        return len(product.variants) - len(variants)

    def _keep(self, product_id: str, product: bytes, offers: bytes, attributes: bytes) -> None:
        self.products += 1
        self._checksum += hash64(product + offers + attributes)
        # A small window, because setting up the usual one costs more than the compressing.
        packer = zlib.compressobj(6, wbits=10, memLevel=2, zdict=OFFER_DICTIONARY)
        offers = packer.compress(offers) + packer.flush()
        if attributes:
            packer = zlib.compressobj(6, wbits=10, memLevel=2)
            attributes = packer.compress(attributes) + packer.flush()
        # The encoder's buffer was grown in steps; the copy takes no more room than it needs.
        self._open.append((bytes(memoryview(product)), offers, attributes))
        if len(self._open) == MAX_CHUNK or zlib.crc32(product_id.encode()) % USUAL_CHUNK == 0:
            self._close_chunk()

    def _close_chunk(self) -> None:
        if self._open:
            chunk = Chunk(*zip(*self._open, strict=True))
            name = digest(msgspec.msgpack.encode(chunk))
            self._chunks[name] = self._shared.get(name, chunk)
            self._open = []


def _fault_in(listing: Listing) -> str | None:
    """Why a listing cannot be indexed, if so. One bad product must not fail the whole catalogue."""
    variants = listing.product.variants
    if not 0 < len(variants) == len(listing.offers):
        return "it needs a variant, and one offer for each"
    amounts = [x for each in variants for x in (each.price, each.regular_price, each.sale_price)]
    for variant in variants:
        if variant.value_range:
            amounts += variant.value_range.min, variant.value_range.max
            amounts += variant.value_range.values or ()
    prices = [money for money in amounts if money]
    currencies = [each.currency for each in listing.offers] + [each.currency for each in prices]
    if not all(currency in PLACES for currency in currencies):
        return "a price is not in an ISO 4217 currency"
    if not all(each.amount.is_finite() and 0 <= each.amount < MAX_AMOUNT for each in prices):
        return "a price is out of range"
    return None


async def build_catalogue(
    adapter: Adapter[Any], *, now: float, builder: CatalogueBuilder | None = None
) -> Catalogue:
    """Fetches and indexes a catalogue, and publishes nothing. Raises ProviderError.

    Pass a new `builder` to read its counts afterwards.
    """
    builder = builder or CatalogueBuilder(may_be_free=adapter.may_be_free)
    await builder.take(adapter.fetch_catalogue())
    catalogue, _ = await builder.finish(adapter.name, now)
    return catalogue
