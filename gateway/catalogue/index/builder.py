"""Builds an index. A large one takes seconds of CPU, so it is built in a process of its own."""

import asyncio
import contextlib
import os
import sys
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial

import msgspec

from gateway.catalogue.chunks import MAX_CHUNK, Chunk, Metadata
from gateway.catalogue.index.costs import CostsBuilder
from gateway.catalogue.index.model import (
    GOES_ANYWHERE,
    Index,
    as_of,
    facet,
    milliseconds,
    sort_key,
)
from gateway.catalogue.index.tables import (
    UNBOUNDED,
    HashLookup,
    Prices,
    RangeIndex,
    Sets,
    Strings,
    Words,
    packed,
    serialised,
)
from gateway.catalogue.index.text import TextIndexBuilder
from gateway.catalogue.index.tokenizer import words_of
from providers.listings import Listing
from schemas.catalogue import Category, Product, Variant

# Up to this many products are indexed in less time than a process takes to start.
SMALL = 300
PIECE = 2**18

_CHILD = f"from {__name__} import main; main()"


class _Named(msgspec.Struct):
    id: str
    name: str


async def encoded_index(
    chunks: list[Chunk], metadata: Metadata, now: int, *, small: int | None = None
) -> memoryview:
    """`small` replaces SMALL, for products that are quicker to index than a provider's."""
    if sum(len(chunk.products) for chunk in chunks) <= (small or SMALL):
        return memoryview(await asyncio.to_thread(_build, list(chunks), metadata, now))
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-c", _CHILD),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
    )
    assert child.stdin
    assert child.stdout
    try:
        for message in ((metadata, now, len(chunks)), *chunks):
            frame = msgspec.msgpack.encode(message)
            child.stdin.write(len(frame).to_bytes(4) + frame)
            await child.stdin.drain()
            await asyncio.sleep(0)
        index = bytearray()
        while piece := await child.stdout.read(PIECE):
            index += piece
        if status := await child.wait():
            raise ChildProcessError(f"the indexer ended with status {status}")
        return memoryview(index)
    finally:
        child.stdin.close()
        if child.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.communicate()


def main() -> None:
    def frame() -> bytes:
        return sys.stdin.buffer.read(int.from_bytes(sys.stdin.buffer.read(4)))

    os.nice(5)
    metadata, now, count = msgspec.msgpack.decode(frame(), type=tuple[Metadata, int, int])
    chunks = [msgspec.msgpack.decode(frame(), type=Chunk) for _ in range(count)]
    sys.stdout.buffer.write(_build(chunks, metadata, now))


def _build(chunks: list[Chunk], metadata: Metadata, now: int) -> bytes:
    named = msgspec.json.Decoder(_Named).decode
    order = sorted(
        (sort_key(product.name, product.id), number * MAX_CHUNK + at)
        for number, chunk in enumerate(chunks)
        for at, product in enumerate(map(named, chunk.products))
    )
    builder = _IndexBuilder(metadata, now)
    for position, (_, slot) in enumerate(order):
        chunk, at = chunks[slot // MAX_CHUNK], slot % MAX_CHUNK
        builder.add(position, chunk.listing(at), chunk.products[at], chunk.encoded_attributes(at))
    chunks.clear()  # the tables are built in the room that this frees
    return msgspec.msgpack.encode(builder.index(order))


class _IndexBuilder:
    """Collects products in order of position, and makes the tables of an `Index`."""

    def __init__(self, metadata: Metadata, now: int) -> None:
        self._metadata = metadata
        self._now = now
        self._tree = {category.id: category for category in metadata.categories}
        self._checksums, self._price_checksums, self._lowest = array("I"), array("I"), array("q")
        self._ids: list[tuple[str, int]] = []
        self._facets: dict[str, array[int]] = defaultdict(partial(array, "I"))
        self._words: dict[str, array[int]] = defaultdict(partial(array, "I"))
        self._price_entries: dict[str, dict[str, list[tuple[int, int]]]] = defaultdict(
            lambda: {range_index: [] for range_index in Prices.__struct_fields__}
        )
        self._text = TextIndexBuilder()
        self._costs = CostsBuilder()
        # The first spelling seen of each brand.
        self._brands: dict[str, str] = {}
        self._countries: set[str] = set()
        self._ages: set[int] = set()
        self._states: list[int] = []
        self._changes: list[tuple[int, int]] = []

    def add(self, position: int, listing: Listing, encoded: bytes, attributes: bytes) -> None:
        product = listing.product
        self._checksums.append(zlib.crc32(encoded + attributes))
        self._ids.append((f"product:{product.id}", position))
        shared_skus = set()
        for variant, offer in zip(product.variants, listing.offers, strict=True):
            sku = offer.qualified_sku or variant.sku
            self._ids += (f"variant:{variant.id}", position), (f"sku:{sku}", position)
            if offer.qualified_sku:
                shared_skus.add(facet("shared_sku", variant.sku))
        categories = list(self._categories_of(product))
        for key in shared_skus.union(_facets_of(product, categories)):
            self._facets[key].append(position)
        for word in words_of(" ".join(_texts(product))):
            self._words[word].append(position)
        self._text.add(position, product, (category.name for category in categories))
        self._costs.add(position, listing, encoded)
        if product.brand:
            self._brands.setdefault(facet("brand", product.brand), product.brand)
        self._countries.update(product.countries)
        self._ages.add(product.minimum_age or 0)
        self._add_prices(position, listing)
        self._add_dates(position, listing)

    def index(self, order: list[tuple[bytes, int]]) -> Index:
        return Index(
            metadata=self._metadata,
            keys=Strings.of([key for key, _ in order]),
            slots=packed("I", (slot for _, slot in order)),
            checksums=packed("I", self._checksums),
            price_checksums=packed("I", self._price_checksums),
            lowest=packed("q", self._lowest),
            ids=HashLookup.of(self._ids),
            facets=Sets.of(self._facets),
            words=Words.of(self._words),
            text=self._text.finish(self._words),
            costs=self._costs.finish(),
            brands=list(self._brands.values()),
            prices={
                currency: Prices(*map(RangeIndex.of, by_field.values()))
                for currency, by_field in self._price_entries.items()
            },
            countries=sorted(self._countries),
            minimum_ages=sorted(self._ages - {0}),
            available=serialised(state >> 2 for state in self._states if state & 2),
            out_of_date=serialised(state >> 2 for state in self._states if state & 1),
            moments=packed("q", sorted(moment for moment, _ in self._changes)),
            changes=packed("I", (change for _, change in sorted(self._changes))),
        )

    def _categories_of(self, product: Product) -> Iterator[Category]:
        """The product's categories, and all their ancestors."""
        seen: set[str] = set()
        for own in product.categories:
            category = self._tree.get(own.id)
            # A provider's tree may loop.
            while category and category.id not in seen:
                seen.add(category.id)
                yield category
                category = self._tree.get(category.parent_id or "")

    def _add_prices(self, position: int, listing: Listing) -> None:
        starts: dict[str, list[int]] = defaultdict(list)
        chosen: dict[str, list[int]] = defaultdict(list)
        for variant, offer in zip(listing.product.variants, listing.offers, strict=True):
            if price := variant.price:
                self._price_entries[price.currency]["fixed"].append((price.minor_units, position))
                starts[price.currency].append(price.minor_units)
            else:
                values = variant.value_range
                least = values.min.minor_units if values and values.min else 0
                most = values.max.minor_units if values and values.max else UNBOUNDED
                starts[offer.currency].append(least)
                chosen[offer.currency] += least, most
        for currency, bounds in chosen.items():
            self._price_entries[currency]["least"].append((min(bounds), position))
            self._price_entries[currency]["most"].append((max(bounds), position))
        for currency in starts:
            self._facets[facet("currency", currency)].append(position)
        currency, amounts = next(iter(starts.items()))
        self._price_entries[currency]["cheapest"].append((min(amounts), position))
        self._lowest.append(min(amounts))
        prices = sorted(map(_price_text, listing.product.variants))
        self._price_checksums.append(zlib.crc32(msgspec.json.encode(prices)))

    def _add_dates(self, position: int, listing: Listing) -> None:
        def state(moment: int) -> int:
            then = as_of(listing, moment)
            return position << 2 | then.product.available << 1 | (then is not listing)

        self._states.append(state(self._now))
        dates = (date for offer in listing.offers for date in (offer.starts_at, offer.ends_at))
        moments = {milliseconds(date) for date in dates if date}
        self._changes += ((moment, state(moment)) for moment in moments if moment > self._now)


def _facets_of(product: Product, categories: list[Category]) -> Iterator[str]:
    yield facet("kind", product.kind)
    yield facet("delivery", product.delivery)
    yield facet("minimum_age", product.minimum_age or 0)
    if product.brand:
        yield facet("brand", product.brand)
    if not product.countries:
        yield GOES_ANYWHERE
    yield from (facet("country", country) for country in product.countries)
    for category in categories:
        yield from (facet("category", category.id), facet("category", category.name))


def _texts(product: Product) -> Iterable[str]:
    yield from (product.name, product.brand or "", product.description)
    yield from (category.name for category in product.categories)
    for variant in product.variants:
        yield from (variant.name, variant.sku)


def _price_text(variant: Variant) -> tuple[str, str, str]:
    """What a variant's price checksum is made from.

    An unset `values` is left out, as in earlier releases, or an upgrade would report a new price.
    """
    return variant.id, str(variant.price), str(variant.value_range).replace(", values=UNSET", "")
