"""For each type, the function that reads it from a provider's JSON. See `providers.decoding`.

No message here quotes a value or a provider's key: either may be a voucher code.
"""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache, lru_cache, reduce
from typing import Any
from uuid import UUID

import msgspec
from msgspec import inspect as types

from providers._watching import current_watcher
from providers.errors import UnreadableValue
from schemas.field_types import (
    COLLECTIONS,
    Reader,
    Record,
    allows_none,
    checked_type,
    choices_of,
    constrained,
    rules_of,
    spelling,
    union_reader,
)
from schemas.money import MAX_AMOUNT
from schemas.reading import Invalid

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_FLAGS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
# Room for a 64-bit id, or a time in milliseconds.
_MAX_NUMBER = 2**63
# From 2001 to 2286, a Unix time has ten digits in seconds and thirteen in milliseconds.
_UNIX_UNITS = {10: 1, 13: 1000}


def member(data: object, *path: str) -> Any:
    """The value under these keys, in any letter case, or None."""
    for name in path:
        if not isinstance(data, dict):
            return None
        if watcher := current_watcher.get():
            watcher.read_keys(data, (key for key in data if _key(key) == _key(name)))
        data = next((value for key, value in data.items() if _key(key) == _key(name)), None)
    return data


def word(text: str | None) -> str:
    """A status or a type as the tables spell it: lower case, with single spaces."""
    return " ".join(re.split(r"[\s_-]+", text.lower())).strip() if text else ""


@cache
def reader_of(annotation: Any) -> Reader:
    """Raises UnsupportedType."""
    return _reader(checked_type(annotation), {})


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return name.lower().replace("_", "")


def _reader(info: types.Type, built: dict[type, Reader]) -> Reader:
    return constrained(_unconstrained_reader(info, built), info, UnreadableValue)


def _unconstrained_reader(info: types.Type, built: dict[type, Reader]) -> Reader:
    if isinstance(info, Record):
        return built.get(info.cls) or _struct_reader(info, built)
    match info:
        case types.Metadata(extra={"reader": reader}):
            return _with_rule(_SCALARS[types.AnyType], reader)
        case types.Metadata(type=inner):
            return reduce(_with_rule, rules_of(info), _reader(inner, built))
        case types.UnionType():
            errors = (ValueError,)
            return union_reader(info, lambda each: _reader(each, built), _tagged_reader, errors)
        case types.CollectionType(item_type=item):
            return _collection_reader(COLLECTIONS[type(info)], _reader(item, built))
        case types.TupleType(item_types=items):
            return _tuple_reader([(_reader(item, built), allows_none(item)) for item in items])
        case types.DictType(key_type=key, value_type=value):
            # A key is taken as it stands, where a value would be trimmed.
            read_key = str if key == types.StrType() else _reader(key, built)
            return _dict_reader(read_key, _reader(value, built))
        case types.EnumType() | types.LiteralType():
            return _choice_reader(info)
        case types.DateTimeType(tz=None):
            return _parsed(_utc_time, "a time in ISO 8601, or a Unix time")
        case types.CustomType(cls=cls):
            return _SCALARS[types.AnyType] if cls is object else _with_rule(_text, cls)
    return _SCALARS[type(info)]


def _struct_reader(info: Record, built: dict[type, Reader]) -> Reader:
    required = [field for field in info.fields if field.required]
    nones = {field.name: None for field in required if allows_none(field.type)}
    positional = isinstance(info, types.NamedTupleType) or getattr(info, "array_like", False)
    tag = getattr(info, "tag", None)

    def read_struct(data: Any) -> Any:
        if positional and type(data) is list:
            if tag is not None and data[:1] != [tag]:
                raise UnreadableValue(f"expected the tag {tag}")
            data = dict(zip(exact, data[tag is not None :], strict=False))
        if (watcher := current_watcher.get()) and type(data) is dict:
            watcher.read_keys(data, (key for key in data if _key(key) in loose))
        values = nones.copy()
        for key, value in _must_be(dict, data).items():
            if (found := exact.get(key) or loose.get(_key(key))) and not _absent(value):
                try:
                    values[found[0]] = found[1](value)
                except UnreadableValue as error:
                    error.within(f".{found[0]}")
                    raise
        for field in required:
            if field.name not in values:
                raise UnreadableValue("expected a value, got none", path=f".{field.name}")
        try:
            return info.cls(**values)
        except (TypeError, Invalid) as error:
            raise UnreadableValue("failed its own check") from error

    # The reader is registered before its fields are built, since they may lead back to it.
    built[info.cls] = read_struct
    exact = {field.encode_name: (field.name, _reader(field.type, built)) for field in info.fields}
    loose = {_key(name): found for name, found in exact.items()}
    return read_struct


def _tagged_reader(tag_field: str, readers: dict[str, Reader]) -> Reader:
    read_tag = _one_of(readers)

    def read_tagged(data: Any) -> Any:
        tag = member(_must_be(dict, data), tag_field)
        return _at(f".{tag_field}", read_tag, "" if tag is None else tag)(data)

    return read_tagged


def _collection_reader(collection: type, read_item: Reader) -> Reader:
    def read_collection(data: Any) -> Any:
        items = []
        for index, item in enumerate(_must_be(list, data)):
            if not _absent(item):
                try:
                    items.append(read_item(item))
                except UnreadableValue as error:
                    error.within(f"[{index}]")
                    raise
        return items if collection is list else collection(items)

    return read_collection


def _tuple_reader(items: list[tuple[Reader, bool]]) -> Reader:
    def read_tuple(data: Any) -> tuple[Any, ...]:
        if len(_must_be(list, data)) != len(items):
            raise UnreadableValue(f"expected {len(items)} entries, got {len(data)}")
        return tuple(
            None if optional and _absent(data[index]) else _at(f"[{index}]", reader, data[index])
            for index, (reader, optional) in enumerate(items)
        )

    return read_tuple


def _dict_reader(read_key: Reader, read_value: Reader) -> Reader:
    return lambda data: {
        _at("[key]", read_key, key): _at("[*]", read_value, value)
        for key, value in _must_be(dict, data).items()
        if not _absent(value)
    }


def _choice_reader(info: types.EnumType | types.LiteralType) -> Reader:
    read_choice = _one_of(choices_of(info))
    if isinstance(info, types.LiteralType):
        return read_choice
    enum = info.cls

    def read_member(value: Any) -> Any:
        try:
            return read_choice(value)
        except UnreadableValue:
            # The enum may have a `_missing_` for values that it does not list.
            with suppress(ValueError):
                return enum(value)
            raise

    return read_member


def _one_of(choices: dict[str, Any]) -> Reader:
    uses = Counter(map(word, choices))
    loose = {word(text): choice for text, choice in choices.items() if uses[word(text)] == 1}

    def read_choice(value: Any) -> Any:
        text = spelling(value) if type(value) is bool else _text(value)
        # `word` would drop the sign of a number.
        choice = choices.get(text, None if _NUMBER.fullmatch(text) else loose.get(word(text)))
        if choice is None:
            raise UnreadableValue(f"expected one of {', '.join(choices)}")
        return choice

    return read_choice


def _with_rule(reader: Reader, check: Reader) -> Reader:
    def read_checked(data: Any) -> Any:
        value = reader(data)
        try:
            return check(value)
        except UnreadableValue:
            raise
        except (ValueError, Invalid) as error:
            raise UnreadableValue("failed its rule") from error

    return read_checked


def _at(step: str, reader: Reader, value: Any) -> Any:
    try:
        return reader(value)
    except UnreadableValue as error:
        error.within(step)
        raise


def _absent(value: Any) -> bool:
    if type(value) is str:
        return not value or value.isspace()
    return value is None or (type(value) in (list, dict) and not value)


def _must_be(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise UnreadableValue(f"expected {kind.__name__}, got {type(value).__name__}")
    return value


def _text(value: Any) -> str:
    if type(value) is str:
        return value.strip()
    return str(value if type(value) in (int, Decimal) else _must_be(str, value))


def _decimal(value: Any, limit: int = MAX_AMOUNT) -> Decimal:
    if type(value) not in (int, Decimal) and not _NUMBER.fullmatch(value := _text(value)):
        raise UnreadableValue("expected a number")
    number = Decimal(value)
    if number.copy_abs() >= limit:
        raise UnreadableValue("a number is out of range")
    return number


def _integer(value: Any) -> int:
    number = _decimal(value, _MAX_NUMBER)
    if number % 1:
        raise UnreadableValue("expected a whole number")
    return int(number)


def _boolean(value: Any) -> bool:
    if (flag := value if type(value) is bool else _FLAGS.get(_text(value).lower())) is None:
        raise UnreadableValue("expected true or false")
    return flag


def _parsed(parse: Callable[[str], Any], expected: str) -> Reader:
    def read_parsed(value: Any) -> Any:
        text = _text(value)
        try:
            return parse(text)
        except (ValueError, ArithmeticError) as error:
            raise UnreadableValue(f"expected {expected}") from error

    return read_parsed


def _time(text: str) -> datetime:
    """A time in UTC if the text has an offset or is a Unix time. Otherwise, a time with no zone."""
    if _NUMBER.fullmatch(text):
        if (per_second := _UNIX_UNITS.get(len(text.partition(".")[0]))) is None:
            raise ValueError("not a Unix time")
        return datetime.fromtimestamp(float(text) / per_second, UTC)
    written = datetime.fromisoformat(re.sub(" UTC$", "Z", text.upper()))
    return written.astimezone(UTC) if written.tzinfo else written


def _utc_time(text: str) -> datetime:
    return _time(text).replace(tzinfo=UTC)


def _date(text: str) -> date:
    """Midnight stands for its day. Which day any other time falls on depends on the zone."""
    written = datetime.fromisoformat(text.upper())
    if written.time() != time.min:
        raise ValueError("not midnight")
    return written.date()


def _duration(text: str) -> timedelta:
    if _NUMBER.fullmatch(text):
        return timedelta(seconds=float(text))
    return msgspec.convert(text, timedelta)


_SCALARS: dict[type[types.Type], Reader] = {
    types.AnyType: lambda value: value,
    types.BoolType: _boolean,
    types.BytesType: _parsed(lambda text: msgspec.convert(text, bytes), "base64"),
    types.DateTimeType: _parsed(_time, "a time in ISO 8601, or a Unix time"),
    types.DateType: _parsed(_date, "a date in ISO 8601"),
    types.DecimalType: _decimal,
    types.FloatType: lambda value: float(_decimal(value, _MAX_NUMBER)),
    types.IntType: _integer,
    types.NoneType: lambda value: _must_be(type(None), value),
    types.StrType: _text,
    types.TimeDeltaType: _parsed(_duration, "seconds, or a duration in ISO 8601"),
    types.TimeType: _parsed(time.fromisoformat, "a time of day in ISO 8601"),
    types.UUIDType: _parsed(UUID, "a UUID"),
}
