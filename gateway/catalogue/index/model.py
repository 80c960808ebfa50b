"""What answers a query about one version of a catalogue. `builder` builds it."""

from datetime import datetime
from functools import lru_cache

import msgspec

from gateway.catalogue.chunks import Metadata
from gateway.catalogue.index.costs import Costs
from gateway.catalogue.index.tables import HashLookup, Prices, Sets, Strings, Words
from gateway.catalogue.index.text import TextIndex
from providers.listings import ANYWHERE, Listing, Offer
from schemas.places import fold

# Of a name, only so much counts for sorting: a cursor has to carry it.
SORTED_LETTERS = 100
# Raise it when the index gains something. An index of an earlier edition is built again from the
# stored products. Earlier releases go on reading the new index, so a field that they know keeps its
# meaning.
EDITION = 3


class _AnyEdition(msgspec.Struct):
    metadata: Metadata = msgspec.field(name="outline")
    edition: int = 1


def is_current(index: memoryview) -> bool:
    return msgspec.msgpack.decode(index, type=_AnyEdition).edition >= EDITION


def metadata_in(index: memoryview) -> Metadata:
    return msgspec.msgpack.decode(index, type=_AnyEdition).metadata


class Index(msgspec.Struct, kw_only=True):
    """The tables that find, filter and sort the products of one version of a catalogue."""

    edition: int = EDITION
    metadata: Metadata = msgspec.field(name="outline")
    # By position: the product's sort key; its chunk and its place there; a checksum of the whole
    # product; a checksum of its prices.
    keys: Strings
    slots: memoryview
    checksums: memoryview = msgspec.field(name="marks")
    price_checksums: memoryview = msgspec.field(name="price_marks")
    # By position: the amount in `Prices.cheapest`.
    lowest: memoryview
    # Keyed by product:ID, variant:ID and sku:SKU.
    ids: HashLookup
    # Keyed by `facet`.
    facets: Sets
    words: Words
    text: TextIndex
    # In minor units.
    prices: dict[str, Prices]
    costs: Costs
    brands: list[str]
    countries: list[str]
    minimum_ages: list[int]
    # As of building: what can be ordered, and what has a variant outside its offer's dates.
    available: bytes
    out_of_date: bytes
    # What changes later, in order: milliseconds, and position << 2 | available << 1 | out of date.
    moments: memoryview
    changes: memoryview


@lru_cache(maxsize=1024)
def facet(name: str, value: str | int) -> str:
    return f"{name}:{' '.join(fold(str(value)).split())}"


GOES_ANYWHERE = facet("country", ANYWHERE)


def sort_key(name: str, product_id: str) -> bytes:
    return f"{fold(name)[:SORTED_LETTERS]}\0{product_id}".encode()


def milliseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def in_date(offer: Offer, now: int) -> bool:
    started = offer.starts_at is None or milliseconds(offer.starts_at) <= now
    return started and (offer.ends_at is None or now < milliseconds(offer.ends_at))


def as_of(listing: Listing, now: int) -> Listing:
    """The listing without the availability that its offers' dates rule out."""
    if all(in_date(offer, now) for offer in listing.offers):
        return listing
    variants = [
        variant if in_date(offer, now) else msgspec.structs.replace(variant, available=False)
        for variant, offer in zip(listing.product.variants, listing.offers, strict=True)
    ]
    available = any(variant.available for variant in variants)
    product = msgspec.structs.replace(listing.product, variants=variants, available=available)
    return Listing(product, listing.offers)
