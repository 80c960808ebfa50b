"""Cursors name the last entry seen, not a place in a version, so a refresh leaves them valid."""

from base64 import b64decode, urlsafe_b64encode
from bisect import bisect_right
from collections.abc import Callable
from decimal import Decimal
from typing import TypeVar

import msgspec

from schemas.pages import Page, PageQuery, bad_cursor

T = TypeVar("T")

# A place in a list: a price (zero unless sorting by price), then a key that no two entries share.
Place = tuple[Decimal, bytes]


def cursor_at(order: str, place: Place) -> str:
    return urlsafe_b64encode(msgspec.msgpack.encode((order, *place))).decode().rstrip("=")


def place_of(order: str, cursor: str) -> Place:
    try:
        encoded = b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True)
        issued_for, price, key = msgspec.msgpack.decode(encoded, type=tuple[str, Decimal, bytes])
        if issued_for == order and price.is_finite():
            return price, key
    except (ValueError, ArithmeticError, msgspec.DecodeError):
        pass
    raise bad_cursor()


def page_of(name: str, entries: list[T], key: Callable[[T], bytes], query: PageQuery) -> Page[T]:
    """`entries` are in order of `key`."""
    start = bisect_right(entries, place_of(name, query.cursor)[1], key=key) if query.cursor else 0
    data = entries[start : start + query.limit]
    more = start + query.limit < len(entries)
    return Page(data, cursor_at(name, (Decimal(0), key(data[-1]))) if more else None)
