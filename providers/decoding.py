"""Reads what providers send into structs, forgiving form but never guessing at meaning.

Keys match whatever their case or underscores, so `order_id` reads `orderID`. Numbers may be quoted
and text may be bare. Unknown keys are ignored. Null, "" and an empty container count as absent.
No number ever passes through a float. Whatever cannot be read raises ValueError.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any, TypeVar, cast

import msgspec
from msgspec import inspect as types

from schemas.money import MAX_AMOUNT, PLACES, Money

T = TypeVar("T")
Reader = Callable[[Any], Any]

# What reading one entry of a list may raise without spoiling the others.
UNREADABLE = (ValueError, ArithmeticError)

# An escaped backslash, a whole surrogate pair, or (captured) half of one.
_ESCAPE = re.compile(r"\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w|(\\ud[89a-f]\w\w)", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_FLAGS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_whole = msgspec.json.Decoder(float_hook=Decimal)
_in_pieces = msgspec.json.Decoder(list[msgspec.Raw])


class Wire(msgspec.Struct, kw_only=True, gc=False):
    """Something in a provider's own format."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(***)"


def parse(body: bytes | msgspec.Raw) -> Any:
    """JSON as plain values, with fractions as Decimal."""
    return _json(_whole, body)


def split_array(body: bytes) -> list[msgspec.Raw]:
    """The entries of a JSON array, still encoded, so that a huge one is read piece by piece."""
    return _json(_in_pieces, body)


def decode(data: object, into: type[T]) -> T:
    """Builds `into` from plain values, or from one piece of `split_array`."""
    plain = parse(data) if isinstance(data, msgspec.Raw) else data
    return cast(T, _reader_of(cast(Any, into))(plain))


def each_readable(entries: Iterable[Any], read: Callable[[Any], T]) -> Iterator[T]:
    """What `read` makes of each entry. One that it cannot read does not spoil the rest."""
    for entry in entries:
        try:
            result = read(entry)
        except UNREADABLE:
            continue
        yield result


def readable(entries: Iterable[object], into: type[T]) -> Iterator[T]:
    return each_readable(entries, lambda entry: decode(entry, into))


def require_id(text: str) -> None:
    """Zero is what a failed insert returns: it proves no order."""
    if text.strip("0") == "":
        raise ValueError("expected an id")


def member(data: object, *path: str) -> Any:
    """The value under these keys, in any letter case, or None."""
    for name in path:
        if not isinstance(data, dict):
            return None
        data = next((value for key, value in data.items() if _key(key) == _key(name)), None)
    return data


def word(text: str | None) -> str:
    """A status or a type as the tables spell it: lower case, with single spaces."""
    return " ".join(re.split(r"[\s_-]+", text.lower())).strip() if text else ""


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
        raise ValueError("no usable price")
    return priced


def _json(decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw) -> T:
    try:
        return decoder.decode(body)
    except ValueError:
        # A byte-order mark, or one name cut off in mid-character, must not spoil a whole reply.
        text = bytes(body).decode("utf-8-sig", errors="replace")
        return decoder.decode(_ESCAPE.sub(lambda found: "\ufffd" if found[1] else found[0], text))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return name.lower().replace("_", "")


@cache
def _reader_of(annotation: Any) -> Reader:
    return _reader(types.type_info(annotation))


def _reader(info: types.Type) -> Reader:
    match info:
        case types.UnionType(types=members):
            # Only `X | None` is used, and an absent value never reaches its reader.
            (inner,) = (each for each in members if not isinstance(each, types.NoneType))
            return _reader(inner)
        case types.StructType():
            return _struct_reader(info)
        case types.ListType(item_type=item):
            read_item = _reader(item)
            return lambda data: [read_item(x) for x in _must_be(list, data) if not _absent(x)]
        case types.DictType(value_type=value):
            read_value = _reader(value)
            return lambda data: {
                key: read_value(x) for key, x in _must_be(dict, data).items() if not _absent(x)
            }
    return _SCALARS[type(info)]


def _struct_reader(info: types.StructType) -> Reader:
    fields = {_key(field.encode_name): (field.name, _reader(field.type)) for field in info.fields}

    def read_struct(data: Any) -> Any:
        values = {}
        for key, value in _must_be(dict, data).items():
            if (field := fields.get(_key(key))) and not _absent(value):
                values[field[0]] = field[1](value)
        try:
            return info.cls(**values)
        except TypeError as missing:
            raise ValueError(str(missing)) from None

    return read_struct


def _absent(value: Any) -> bool:
    if type(value) is str:
        return not value or value.isspace()
    return value is None or (type(value) in (list, dict) and not value)


def _must_be(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise ValueError(f"expected {kind.__name__}, got {type(value).__name__}")
    return value


def _text(value: Any) -> str:
    if type(value) in (int, Decimal):
        return str(value)
    return cast(str, _must_be(str, value).strip())


def _decimal(value: Any) -> Decimal:
    if type(value) not in (int, Decimal) and not _NUMBER.fullmatch(value := _text(value)):
        raise ValueError("expected a number")
    number = Decimal(value)
    if number.copy_abs() >= MAX_AMOUNT:
        raise ValueError("a number is out of range")
    return number


def _integer(value: Any) -> int:
    number = _decimal(value)
    if number % 1:
        raise ValueError("expected a whole number")
    return int(number)


def _boolean(value: Any) -> bool:
    if (flag := value if type(value) is bool else _FLAGS.get(_text(value).lower())) is None:
        raise ValueError("expected true or false")
    return flag


_SCALARS: dict[type[types.Type], Reader] = {
    types.AnyType: lambda value: value,
    types.BoolType: _boolean,
    types.DecimalType: _decimal,
    types.IntType: _integer,
    types.StrType: _text,
}
