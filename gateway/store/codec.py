"""Records as stored: a format byte, then MessagePack under raw deflate."""

import functools
import struct
import zlib
from typing import Any, Final, TypeVar

import msgspec
from isal import isal_zlib

from gateway.store.errors import StoreRefused

T = TypeVar("T")

_FIRST_FORMAT: Final = b"\x01"
# Every format so far has the same encoding. Orders and operations carry the latest, so that an
# earlier release, which would drop their newer fields, refuses to read them.
LATEST_FORMAT: Final = b"\x03"

# Part of format 1: records written with it cannot be read with any other, so a change needs a new
# format byte. Only the last 4 kB count, and the end is the cheapest to refer to.
_WORDS: Final = """
    notes_seen candidates flags lookup_at fallbacks reward options value message max_total terms
    markup points provider_cost tracking carrier number url dispatched_at assets label expires_at
    address line1 line2 city region postcode delivery tax quantity reason notice code
    key programme fingerprint client created_at updated_at revision traceparent parts id provider
    guard phase settled turn due_at attempts first_sent_at last_sent_at items position supply
    variant sku name handle codes pending ready sent_by_provider cost currency goods total status
    provider_order_id provider_status placed_at finished_at observed_at observed watch_at version
    reference customer email phone recipient country amount history at type created by
    fulfilment_id accepted processing fulfilled order.created order.updated
"""
_EVENT: Final = (
    b'"tracking":{"carrier":null,"number":null,"url":"https://","dispatched_at":null,'
    b'"expected_at":null}"status":"queued","status":"processing","status":"fulfilled",'
    b'{"id":"ord_","programme":"","reference":null,"version":1,"status":"accepted",'
    b'"payment_status":"paid","needs_review":false,"cost":{"amount":".00","currency":"GBP"},'
    b'"total":{"amount":".00","currency":"USD"},"points":null,"items":[{"id":"itm",'
    b'"fulfilment_id":"ful","reward":null,"variant":"var_","quantity":1,"status":"accepted",'
    b'"codes":"pending","tracking":null}],"fulfilments":[{"id":"ful","provider":"",'
    b'"provider_order_id":null,"status":"","reason":null,"tracking":null,"provider_cost":null}]}'
)
_DICTIONARY: Final = b"".join(map(msgspec.msgpack.encode, _WORDS.split())) + _EVENT

# ISA-L compresses to zlib's size in half the time. Setting up the default state of either would
# cost more than compressing a record.
_WINDOW_BITS: Final = -12
_MEMORY_LEVEL: Final = 4
_LEVEL: Final = 1
_MAX_BLOCK: Final = 0xFFFF

_encode = msgspec.msgpack.Encoder().encode


def pack(obj: object, format: bytes = _FIRST_FORMAT, *, compress: bool = True) -> bytes:
    plain = _encode(obj)
    if not compress:
        return format + _stored_blocks(plain)
    deflater = isal_zlib.compressobj(
        _LEVEL, zlib.DEFLATED, _WINDOW_BITS, _MEMORY_LEVEL, 0, _DICTIONARY
    )
    return format + deflater.compress(plain) + deflater.flush()


def _stored_blocks(plain: bytes) -> bytes:
    """Deflate with no compression (RFC 1951, 3.2.4). A library would still set up its state."""
    block, rest = plain[:_MAX_BLOCK], plain[_MAX_BLOCK:]
    header = struct.pack("<?HH", not rest, len(block), len(block) ^ _MAX_BLOCK)
    return header + block + (rest and _stored_blocks(rest))


def unpack(data: bytes, type: type[T]) -> T:
    if data[:1] > LATEST_FORMAT:
        raise StoreRefused(
            f"A record has format {data[0]}, but this release reads up to {LATEST_FORMAT[0]}. "
            "Upgrade the gateway."
        )
    if data[:1] < _FIRST_FORMAT:
        raise ValueError("Not a stored record.")
    plain = zlib.decompressobj(-zlib.MAX_WBITS, _DICTIONARY).decompress(data[1:])
    kind: Any = type
    record: T = _decoder(kind).decode(plain)
    return record


@functools.cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)
