"""Reads what providers send into structs, leniently but never by guessing.

Keys match whatever their case or underscores, so `order_id` reads `orderID`. Numbers may be quoted
and text may be bare. Unknown keys are ignored. Null, "" and an empty container count as absent.
A number passes through a float only for a `float` field. Whatever cannot be read raises
ValueError.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Any, TypeVar, cast

import msgspec

from providers._readers import member as member
from providers._readers import reader_of
from providers._readers import word as word
from providers.errors import ReadFailed, UnreadableValue
from schemas.money import PLACES, Money

T = TypeVar("T")
Reader = Callable[[Any], Any]

# What reading one entry of a list may raise without failing the others.
UNREADABLE = (ValueError, ArithmeticError)

_left_out: ContextVar[list[object] | None] = ContextVar("left_out", default=None)

# An escaped backslash, a whole surrogate pair, or (captured) half of one.
_ESCAPE = re.compile(r"\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w|(\\ud[89a-f]\w\w)", re.IGNORECASE)
_document_decoder = msgspec.json.Decoder(float_hook=Decimal)
_array_decoder = msgspec.json.Decoder(list[msgspec.Raw])


class Wire(msgspec.Struct, kw_only=True, gc=False):
    """Something in a provider's own format."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(***)"


def parse(body: bytes | msgspec.Raw) -> Any:
    """JSON as plain values, with fractions as Decimal."""
    return _json(_document_decoder, body)


def split_array(body: bytes) -> list[msgspec.Raw]:
    """The entries of a JSON array, still encoded, so that a huge one is read piece by piece."""
    return _json(_array_decoder, body)


def decode(data: object, into: type[T]) -> T:
    """Builds `into` from plain values, or from one piece of `split_array`."""
    plain = parse(data) if isinstance(data, msgspec.Raw) else data
    try:
        return cast(T, reader_of(cast(Any, into))(plain))
    except UnreadableValue as error:
        error.within(getattr(into, "__name__", ""))
        raise


def each_readable(entries: Iterable[Any], read: Callable[[Any], T]) -> Iterator[T]:
    """What `read` makes of each entry. One that it cannot read is left out."""
    return _each(entries, read, _left_out.get())


def readable(entries: Iterable[object], into: type[T]) -> Iterator[T]:
    """The entries that can be read, for details that can be done without.

    Unlike `each_readable`, what it leaves out does not count for `requiring_whole_lists`.
    """
    return _each(entries, lambda entry: decode(entry, into), None)


class EntriesLeftOut(ReadFailed):
    """A list came to its end, and some of it could not be read."""


@contextmanager
def requiring_whole_lists() -> Iterator[None]:
    """Raises EntriesLeftOut at the block's end if `each_readable` left anything out within it.

    Use it wherever a conclusion is drawn from what a list lacks.
    """
    left_out: list[object] = []
    token = _left_out.set(left_out)
    try:
        yield
    finally:
        _left_out.reset(token)
    if left_out:
        message = f"{len(left_out):,} of the list's entries cannot be read"
        raise EntriesLeftOut("incomplete_list", message)


def _each(
    entries: Iterable[Any], read: Callable[[Any], T], left_out: list[object] | None
) -> Iterator[T]:
    for entry in entries:
        try:
            result = read(entry)
        except UNREADABLE:
            if left_out is not None:
                left_out.append(entry)
            continue
        yield result


def optional_text(value: object) -> str | None:
    """For a field typed `Any`, so that a stray value in it does not hide the whole product."""
    return (str(value).strip() or None) if type(value) in (str, int, Decimal) else None


def require_id(text: str) -> None:
    """Refuses an id of zero, which is what a failed insert returns: it proves no order."""
    if text.strip("0") == "":
        raise UnreadableValue("expected an id")


def moment(text: str | None, zone: tzinfo = UTC) -> datetime | None:
    """A time in UTC, or None if it is unreadable. `zone` applies where it has no offset."""
    try:
        written = datetime.fromisoformat((text or "").upper().removesuffix(" UTC"))
        return written.replace(tzinfo=written.tzinfo or zone).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def timestamp(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def money(amount: Decimal | None, currency: str | None) -> Money | None:
    """None without an amount, and for points or any other unit that ISO 4217 does not list."""
    code = (currency or "").upper()
    return None if amount is None or code not in PLACES else Money.rounded(amount, code)


def price(amount: Decimal | None, currency: str | None) -> Money:
    """Like `money`, where nothing can be sold without it."""
    if (priced := money(amount, currency)) is None or priced.amount < 0:
        raise UnreadableValue("no usable price")
    return priced


def _json(decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw) -> T:
    try:
        return decoder.decode(body)
    except ValueError:
        # A byte-order mark, or one name cut off in mid-character, must not fail a whole reply.
        text = bytes(body).decode("utf-8-sig", errors="replace")
        return decoder.decode(_ESCAPE.sub(lambda found: "\ufffd" if found[1] else found[0], text))
