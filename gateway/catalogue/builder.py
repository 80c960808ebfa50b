"""From an adapter's batches to a catalogue."""

import zlib
from collections.abc import AsyncIterator
from typing import Any

import msgspec

from gateway.catalogue.chunks import MAX_CHUNK, OFFER_DICTIONARY, Chunk, Metadata, digest
from gateway.catalogue.index.builder import encoded_index
from gateway.catalogue.index.model import EDITION
from gateway.catalogue.index.tables import hash64
from gateway.catalogue.pacing import Pacer
from gateway.catalogue.snapshot import Catalogue
from gateway.connections import in_background
from providers.listings import CatalogueBatch, Listing
from providers.port import Adapter
from schemas.catalogue import Category, Region
from schemas.money import MAX_AMOUNT, PLACES

# A chunk ends after a product whose id says so, one in this many. So a product that comes or goes
# changes its own chunk and moves no other's bounds.
USUAL_CHUNK = 64

_encode = msgspec.json.Encoder(order="deterministic").encode


class CatalogueBuilder:
    """Collects listings. Of two products or variants with one id, the first stays."""

    def __init__(self, previous: Catalogue | None = None) -> None:
        self.products = self.skipped = self.duplicates = 0
        self._shared = previous.chunks if previous else {}
        self._chunks: dict[str, Chunk] = {}
        self._open: list[tuple[bytes, bytes]] = []
        # Unlike a set, a dict of strings is left alone by the garbage collector.
        self._ids: dict[str, None] = {}
        self._checksum = 0
        self._categories: dict[str, Category] = {}
        self._regions: dict[str, Region] = {}
        self._currencies: set[str] = set()
        self._pace = Pacer()

    async def take(self, batches: AsyncIterator[CatalogueBatch]) -> None:
        with in_background():
            async for batch in batches:
                await self._pace()
                self.skipped += batch.skipped
                self._categories |= {category.id: category for category in batch.categories}
                self._regions |= {region.name: region for region in batch.regions}
                self._currencies.update(batch.currencies)
                for listing in batch.listings:
                    await self._pace()
                    if _usable(listing):
                        self.duplicates += self._add(listing)
                    else:
                        self.skipped += 1

    async def fill_from(self, previous: Catalogue) -> None:
        """Adds whatever the changes taken so far have not replaced."""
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
        """The same for the same content, in whatever order it came."""
        return digest(_encode([str(self._checksum), self._metadata(), EDITION]))

    async def finish(self, provider: str, now: float) -> tuple[Catalogue, memoryview]:
        """The catalogue, and its index as it is published."""
        self._close_chunk()
        self._ids.clear()
        index = await encoded_index(list(self._chunks.values()), self._metadata(), int(now * 1000))
        return Catalogue(provider, self.version, self._chunks, index), index

    def _metadata(self) -> Metadata:
        return Metadata(
            [self._categories[key] for key in sorted(self._categories)],
            [self._regions[key] for key in sorted(self._regions)],
            sorted(self._currencies),
        )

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
            kept = msgspec.structs.replace(product, variants=variants, available=available)
            self._keep(product.id, _encode(kept), _encode(offers))
        return len(product.variants) - len(variants)

    def _keep(self, product_id: str, product: bytes, offers: bytes) -> None:
        self.products += 1
        self._checksum += hash64(product + offers)
        # A small window, because setting up the usual one costs more than the compressing.
        packer = zlib.compressobj(6, wbits=10, memLevel=2, zdict=OFFER_DICTIONARY)
        # The encoder's buffer was grown in steps; the copy takes no more room than it needs.
        self._open.append((bytes(memoryview(product)), packer.compress(offers) + packer.flush()))
        if len(self._open) == MAX_CHUNK or zlib.crc32(product_id.encode()) % USUAL_CHUNK == 0:
            self._close_chunk()

    def _close_chunk(self) -> None:
        if self._open:
            chunk = Chunk(*zip(*self._open, strict=True))
            name = digest(msgspec.msgpack.encode(chunk))
            self._chunks[name] = self._shared.get(name, chunk)
            self._open = []


def _usable(listing: Listing) -> bool:
    """One product that cannot be indexed must not cost the whole catalogue."""
    variants = listing.product.variants
    amounts = [variant.price for variant in variants]
    for variant in variants:
        if variant.value_range:
            amounts += variant.value_range.min, variant.value_range.max
    return (
        0 < len(variants) == len(listing.offers)
        and all(offer.currency in PLACES for offer in listing.offers)
        and all(
            money.currency in PLACES and money.amount.is_finite() and 0 <= money.amount < MAX_AMOUNT
            for money in amounts
            if money
        )
    )


async def build_catalogue(adapter: Adapter[Any], *, now: float) -> Catalogue:
    """Fetches and indexes a catalogue, and publishes nothing. Raises ProviderError."""
    builder = CatalogueBuilder()
    await builder.take(adapter.fetch_catalogue())
    catalogue, _ = await builder.finish(adapter.name, now)
    return catalogue
