"""Identifiers."""

import hashlib
from base64 import b32hexencode
from functools import lru_cache

TAG_LENGTH = 4


def short(digest: bytes, length: int) -> str:
    """The start of a digest, in lower-case letters and digits: five bits to a character."""
    return b32hexencode(digest[: length * 5 // 8 + 1]).decode().lower()[:length]


@lru_cache(maxsize=4096)
def programme_tag(programme: str) -> str:
    """Starts each id, so that an id alone narrows down where its record is kept."""
    return short(hashlib.sha256(programme.encode()).digest(), TAG_LENGTH)
