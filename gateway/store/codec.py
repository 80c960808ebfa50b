"""Records as stored: a format byte, then MessagePack under raw deflate."""

import functools
import zlib
from typing import Any, Final, TypeVar

import msgspec

from gateway.store.errors import StoreRefused

T = TypeVar("T")

_FORMAT: Final = b"\x01"

# Part of format 1: records written with it cannot be read with any other, so a change needs a new
# format byte. Only the last 4 kB count, and the end is the cheapest to refer to.
_DICTIONARY: Final = b""

# Setting up zlib's default 256 kB of state would cost more than compressing a record.
_WINDOW_BITS: Final = -12
_MEMORY_LEVEL: Final = 4
_LEVEL: Final = 1

_encode = msgspec.msgpack.Encoder().encode


def pack(obj: object) -> bytes:
    deflater = zlib.compressobj(_LEVEL, zlib.DEFLATED, _WINDOW_BITS, _MEMORY_LEVEL, 0, _DICTIONARY)
    return _FORMAT + deflater.compress(_encode(obj)) + deflater.flush()


def unpack(data: bytes, type: type[T]) -> T:
    if data[:1] > _FORMAT:
        raise StoreRefused(
            f"A record has format {data[0]}, but this release reads up to {_FORMAT[0]}. "
            "Upgrade the gateway."
        )
    if data[:1] != _FORMAT:
        raise ValueError("Not a stored record.")
    plain = zlib.decompressobj(_WINDOW_BITS, _DICTIONARY).decompress(data[1:])
    kind: Any = type
    record: T = _decoder(kind).decode(plain)
    return record


@functools.cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)
