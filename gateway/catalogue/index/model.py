"""What answers a query about one version of a catalogue. `builder` builds it."""

from datetime import datetime

import msgspec

from gateway.catalogue.chunks import Metadata
from gateway.catalogue.index.tables import HashLookup, RangeIndex, Sets, Strings, Words
from providers.listings import ANYWHERE, Listing, Offer
from schemas.places import fold

# Of a name, only so much counts for sorting: a cursor has to carry it.
SORTED_LETTERS = 100


class Prices(msgspec.Struct):
    """Of one currency, in minor units."""

    # Every fixed price.
    fixed: RangeIndex
    # The bounds of the value that a buyer may choose.
    least: RangeIndex
    most: RangeIndex
    # One entry for each product: its lowest price.
    cheapest: RangeIndex


class Index(msgspec.Struct, kw_only=True):
    metadata: Metadata = msgspec.field(name="outline")
    # By position: the sort key; the chunk and the place in it; checksums of all, and of prices.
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
    prices: dict[str, Prices]
    countries: list[str]
    minimum_ages: list[int]
    # As of building: what can be ordered, and what has a variant outside its offer's dates.
    available: bytes
    out_of_date: bytes
    # What changes later, in order: milliseconds, and position << 2 | available << 1 | out of date.
    moments: memoryview
    changes: memoryview


def facet(name: str, value: object) -> str:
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
