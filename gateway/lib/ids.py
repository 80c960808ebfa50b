"""Identifiers."""

import hashlib
import re
from base64 import b32hexencode
from functools import lru_cache

TAG_LENGTH = 4

_KEY = re.compile(r"([0-9a-v]{4}[0-9a-f]{20})([0-9]{2})?")


def short(digest: bytes, length: int) -> str:
    """The start of a digest, in lower-case letters and digits: five bits to a character."""
    return b32hexencode(digest[: length * 5 // 8 + 1]).decode().lower()[:length]


@lru_cache(maxsize=4096)
def programme_tag(programme: str) -> str:
    """A digest of the programme that starts each id, so that an id alone narrows down its keys."""
    return short(hashlib.sha256(programme.encode()).digest(), TAG_LENGTH)


def record_key(programme: str, digest: bytes) -> str:
    """The part of an order's or an operation's id that its fulfilments or steps share."""
    return programme_tag(programme) + digest[:10].hex()


def part_id(prefix: str, key: str, index: int) -> str:
    """A fulfilment's or a step's id, which providers get as our reference.

    It has only letters and digits, since some providers strip anything else.
    """
    return f"{prefix}{key}{index:02}"


def key_in(identifier: str, prefix: str) -> str | None:
    """The record key in an id with that prefix, or None if it is no such id."""
    match = _KEY.fullmatch(identifier, len(prefix)) if identifier.startswith(prefix) else None
    # A part's id ends in an index, and a record's prefix ends in an underscore: never both.
    return match[1] if match and bool(match[2]) != prefix.endswith("_") else None
