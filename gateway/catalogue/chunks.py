"""Listings as they are kept: products ready to send, in chunks that versions can share."""

import hashlib
import zlib
from collections.abc import Iterator

import msgspec

from providers.listings import Listing, Offer
from schemas.catalogue import Category, Product, Region

# Raise it with any change to what is stored that an earlier release cannot read. It is part of
# every key, so releases that differ keep a catalogue each, and the later one starts with none.
FORMAT = "1"
MAX_CHUNK = 256
# What most offers say. One product's are too short to compress well without it.
OFFER_DICTIONARY = (
    b'"requires":["address","email"],"codes":"pending","basket":"","handle":{"},'
    b'[{"currency":"GBP","price":"0.00","shipping":{"*":{}}},"GB":{"charge":"","tax_rate":"0.2"}}]'
)

_decode_product = msgspec.json.Decoder(Product).decode
_decode_offers = msgspec.json.Decoder(list[Offer]).decode


class Chunk(msgspec.Struct, frozen=True, array_like=True, gc=False):
    products: tuple[bytes, ...]
    # Compressed, since only ordering reads them and a table of shipping charges is long.
    offers: tuple[bytes, ...]

    def listing(self, at: int) -> Listing:
        offers = _decode_offers(
            zlib.decompressobj(zdict=OFFER_DICTIONARY).decompress(self.offers[at])
        )
        return Listing(_decode_product(self.products[at]), offers)

    def listings(self) -> Iterator[Listing]:
        return map(self.listing, range(len(self.products)))


class Metadata(msgspec.Struct, frozen=True):
    """What a catalogue holds besides its products."""

    categories: list[Category]
    regions: list[Region]
    currencies: list[str]


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
