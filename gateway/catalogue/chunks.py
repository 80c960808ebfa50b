"""Listings as they are kept: products ready to send, in chunks that versions can share."""

import hashlib
import zlib
from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from providers.listings import Listing, Offer
from schemas.catalogue import Attribute, Category, Product, Region

# Raise it with any change to what is stored that an earlier release cannot read. It is part of
# every key, so releases that differ keep a catalogue each, and the later one starts with none.
FORMAT = "1"
MAX_CHUNK = 256
# A compression dictionary of what most offers say. One product's offers are too short to compress
# well without it.
OFFER_DICTIONARY = (
    b'"requires":["address","email"],"codes":"pending","basket":"","handle":{"},'
    b'[{"currency":"GBP","price":"0.00","shipping":{"*":{}}},"GB":{"charge":"","tax_rate":"0.2"}}]'
)

_decode_product = msgspec.json.Decoder(Product).decode
_decode_offers = msgspec.json.Decoder(list[Offer]).decode
_decode_attributes = msgspec.json.Decoder(list[Attribute]).decode


class Chunk(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A run of encoded products and their offers. Versions share the chunks that are unchanged."""

    products: tuple[bytes, ...]
    # Compressed, since only ordering reads them and a table of shipping charges is long.
    offers: tuple[bytes, ...]
    # Each product's attributes, kept apart and compressed since no list shows them. Empty for a
    # product that has none. A chunk that an earlier release made has no entries.
    attributes: tuple[bytes, ...] = ()

    def listing(self, at: int) -> Listing:
        offers = _decode_offers(
            zlib.decompressobj(zdict=OFFER_DICTIONARY).decompress(self.offers[at])
        )
        return Listing(_decode_product(self.products[at]), offers)

    def encoded_attributes(self, at: int) -> bytes:
        packed = self.attributes[at] if self.attributes else b""
        return packed and zlib.decompress(packed)

    def listings(self) -> Iterator[Listing]:
        """Every listing in the chunk, with its product's attributes put back."""
        for at in range(len(self.products)):
            listing = self.listing(at)
            if encoded := self.encoded_attributes(at):
                product = replace(listing.product, attributes=_decode_attributes(encoded))
                listing = Listing(product, listing.offers)
            yield listing


class Metadata(msgspec.Struct, frozen=True):
    """What a catalogue holds besides its products."""

    categories: list[Category]
    regions: list[Region]
    currencies: list[str]


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
