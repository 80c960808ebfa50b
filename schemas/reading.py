"""Reads what people wrote (a request, a query, a configuration file) into structs.

`msgspec.convert` stops at the first mistake and takes values literally. This reader names every
mistake at once, trims text, treats an empty optional value as absent, takes numbers quoted or
bare, and refuses keys that it does not know. A field adds its own checks with `msgspec.Meta` or
`rule`.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache, reduce
from typing import Any, TypeVar, cast
from uuid import UUID

import msgspec
from msgspec import inspect as types

from schemas.field_types import (
    COLLECTIONS,
    Reader,
    Record,
    checked_type,
    choices_of,
    constrained,
    rules_of,
    spelling,
    union_reader,
)
from schemas.pasted import as_typed

T = TypeVar("T")

MAX_FAULTS = 100


class Fault(msgspec.Struct, frozen=True):
    """One mistake: where it is, and how to fix it."""

    field: str
    message: str
    code: str = "invalid"

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class Invalid(Exception):
    """Input with mistakes.

    If it is raised inside a struct or a rule, its fields are named relative to that.
    """

    def __init__(self, *faults: Fault) -> None:
        self.faults = list(faults[:MAX_FAULTS])
        super().__init__("; ".join(map(str, self.faults)))


def rule(
    check: Callable[[Any], Any], *, earlier: Reader | None = None, **json_schema: Any
) -> msgspec.Meta:
    """Passes a field's value through `check`, which returns it normalised or raises ValueError.

    Stored data is decoded without rules, so that a stricter one never makes an old record
    unreadable. A rule that is new or changed in a request with an idempotency key gives `earlier`:
    what was done before, for `read_as_earlier`.
    """
    # msgspec merges a type's `extra` by key, and one rule must not replace another.
    extra = {f"check {id(check)}": check, f"earlier {id(check)}": earlier or check}
    return msgspec.Meta(extra=extra, extra_json_schema=json_schema)


def unchecked(value: T) -> T:
    """Accepts anything. Use it as `earlier` for a rule that earlier releases did not have."""
    return value


def read_by(reader: Callable[[Any], Any]) -> msgspec.Meta:
    """Like `rule`, but `reader` gets the value as it was written, whatever its type."""
    return msgspec.Meta(extra={"reader": reader})


def between(low: int | Decimal, high: int | Decimal) -> msgspec.Meta:
    def check(number: Any) -> Any:
        if not low <= number <= high:
            raise ValueError(f"must be between {low} and {high}")
        return number

    whole = isinstance(low, int) and isinstance(high, int)
    return rule(check, minimum=low, maximum=high) if whole else rule(check)


def sized(least: int, most: int) -> msgspec.Meta:
    def check(entries: list[Any]) -> list[Any]:
        if not least <= len(entries) <= most:
            raise ValueError(f"must have between {least} and {most} entries")
        return entries

    return rule(check, minItems=least, maxItems=most)


def read(data: object, into: type[T]) -> T:
    """Builds `into` from decoded JSON, TOML or query values, or raises Invalid."""
    return cast(T, _reader_of(cast(Any, into))(data))


def read_as_earlier(data: object, into: type[T]) -> T | None:
    """Reads input as earlier releases did, or returns None if they refused it.

    It is only for recognising a request that such a release recorded: nothing is ordered from it.
    """
    try:
        return cast(T, _reader_of(cast(Any, into), earlier=True)(data))
    except (Invalid, ValueError):
        return None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The fix for a word that is not one of `known`."""
    choices = sorted(known)
    if close := difflib.get_close_matches(word[:60].lower(), choices, n=1):
        return f"did you mean {close[0]}?"
    return f"use one of {', '.join(choices)}" if choices else "remove it"


def within(parent: str, faults: Iterable[Fault]) -> list[Fault]:
    """The same faults, named from one level further out."""
    return [
        Fault(parent + ("." if f.field[:1] not in ("", "[") else "") + f.field, f.message, f.code)
        for f in faults
    ]


# A spreadsheet writes a rate to 17 digits, which may follow several zeros.
_NUMBER = re.compile(r"[+-]?([0-9]{1,15}(\.[0-9]{1,28})?|\.[0-9]{1,28})")
_WORDS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_SURROUNDING = "\ufeff\u200b"


class _Built(msgspec.Struct):
    """While a reader is built: which rules it follows, and its structs' readers so far."""

    earlier: bool
    structs: dict[type, Reader] = {}


@cache
def _reader_of(annotation: Any, *, earlier: bool = False) -> Reader:
    return _reader(checked_type(annotation), _Built(earlier))


def _reader(info: types.Type, built: _Built) -> Reader:
    return constrained(_unconstrained_reader(info, built), info, ValueError)


def _unconstrained_reader(info: types.Type, built: _Built) -> Reader:
    if isinstance(info, Record):
        return built.structs.get(info.cls) or _struct_reader(info, built)
    match info:
        case types.Metadata(extra={"reader": reader}):
            return cast(Reader, reader)
        case types.Metadata(type=inner):
            return reduce(_then, rules_of(info, earlier=built.earlier), _reader(inner, built))
        case types.UnionType():
            errors = (ValueError, Invalid)
            return union_reader(info, lambda each: _reader(each, built), _tagged_reader, errors)
        case types.ListType(item_type=item):
            return _list_reader(_reader(item, built))
        case types.CollectionType(item_type=item):
            return _then(_list_reader(_reader(item, built)), COLLECTIONS[type(info)])
        case types.TupleType(item_types=items):
            return _tuple_reader([_reader(item, built) for item in items])
        case types.DictType(key_type=key, value_type=value):
            return _dict_reader(_reader(key, built), _reader(value, built))
        case types.EnumType() | types.LiteralType():
            return _choice_reader(choices_of(info))
        case types.DateTimeType(tz=False):
            return _local_time
        case types.CustomType(cls=cls):
            return _SCALARS[types.AnyType] if cls is object else _then(_text, cls)
    return _SCALARS[type(info)]


def _then(first: Reader, second: Reader) -> Reader:
    return lambda value: second(first(value))


def _attempt(reader: Reader, value: Any, name: str, faults: list[Fault]) -> Any:
    try:
        return reader(value)
    except Invalid as invalid:
        faults += within(name, invalid.faults)
    except ValueError as error:
        faults.append(Fault(name, str(error)))
    if len(faults) >= MAX_FAULTS:
        raise Invalid(*faults)
    return None


def _struct_reader(info: Record, built: _Built) -> Reader:
    required = [field.encode_name for field in info.fields if field.required]
    # A field that defaults to UNSET tells an empty value, which is None, from one left out.
    clearable = {
        field.encode_name
        for field in info.fields
        if not field.required and field.default is field.default_factory is msgspec.NODEFAULT
    }
    tag_field = getattr(info, "tag_field", None)

    def read_struct(data: Any) -> Any:
        if not isinstance(data, dict):
            raise Invalid(Fault("", "must be an object"))
        values: dict[str, Any] = {}
        faults: list[Fault] = []
        for name, value in data.items():
            if name not in fields:
                if name != tag_field and len(faults) < MAX_FAULTS:
                    message = f"is not known; {suggestion(name, fields)}"
                    faults.append(Fault(name[:60], message, "unknown_field"))
            elif value is not None and not (isinstance(value, str) and not _trimmed(value)):
                field, reader = fields[name]
                given = _attempt(reader, value, name, faults)
                # Encoding omits a default by identity, and `{}` must not change a fingerprint.
                is_default = isinstance(given, msgspec.Struct) and given == field.default
                values[field.name] = field.default if is_default else given
            elif name in clearable:
                values[fields[name][0].name] = None
        for name in required:
            if fields[name][0].name not in values:
                faults.append(Fault(name, "is required", "required"))
        if faults:
            raise Invalid(*faults)
        try:
            return info.cls(**values)
        except ValueError as error:
            raise Invalid(Fault("", str(error))) from error

    # The reader is registered before its fields are built, since they may lead back to it.
    built.structs[info.cls] = read_struct
    fields = {field.encode_name: (field, _reader(field.type, built)) for field in info.fields}
    return read_struct


def _tagged_reader(tag_field: str, readers: dict[str, Reader]) -> Reader:
    read_tag = _choice_reader(readers)

    def read_tagged(data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError("must be an object")
        try:
            reader = read_tag(data.get(tag_field, ""))
        except ValueError as error:
            raise Invalid(Fault(tag_field, str(error))) from error
        return reader(data)

    return read_tagged


def _list_reader(read_item: Reader) -> Reader:
    def read_list(data: Any) -> list[Any]:
        if not isinstance(data, list):
            raise ValueError("must be a list: put it in square brackets")
        faults: list[Fault] = []
        items = [_attempt(read_item, item, f"[{at}]", faults) for at, item in enumerate(data)]
        if faults:
            raise Invalid(*faults)
        return items

    return read_list


def _tuple_reader(readers: list[Reader]) -> Reader:
    read_pairs = _list_reader(lambda pair: pair[0](pair[1]))

    def read_tuple(data: Any) -> tuple[Any, ...]:
        if not isinstance(data, list) or len(data) != len(readers):
            raise ValueError(f"must be a list of {len(readers)} entries, in square brackets")
        return tuple(read_pairs(list(zip(readers, data, strict=True))))

    return read_tuple


def _dict_reader(read_key: Reader, read_value: Reader) -> Reader:
    def read_dict(data: Any) -> dict[Any, Any]:
        if not isinstance(data, dict):
            raise ValueError("must be an object of names and values")
        entries: dict[Any, Any] = {}
        faults: list[Fault] = []
        for written, value in data.items():
            key = _attempt(read_key, written, written[:60], faults)
            if key is not None and key in entries:
                faults.append(Fault(written[:60], "is given twice; keep one"))
            entries[key] = _attempt(read_value, value, written[:60], faults)
        if faults:
            raise Invalid(*faults)
        return entries

    return read_dict


def _choice_reader(choices: Mapping[str, Any]) -> Reader:
    folded = {word.lower(): choice for word, choice in choices.items()}
    flags = any(type(choice) is bool for choice in choices.values())

    def read_choice(value: Any) -> Any:
        word = spelling(value) if type(value) is bool and flags else _text(value)
        if word.lower() not in folded:
            word = as_typed(word)
        if word.lower() not in folded:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return choices.get(word, folded[word.lower()])

    return read_choice


def _trimmed(text: str) -> str:
    return text.strip().strip(_SURROUNDING).strip()


def _text(value: Any) -> str:
    if isinstance(value, str):
        return _trimmed(value)
    if type(value) is int:
        return str(value)
    raise ValueError("must be text: put it in quotes")


def _decimal(value: Any) -> Decimal:
    if type(value) in (float, Decimal) and abs((number := Decimal(str(value))).adjusted()) < 20:
        value = f"{number:f}"  # `str` would write 0.00000001 as 1E-8
    written = _trimmed(str(value)) if type(value) in (str, int, float, Decimal) else ""
    if _NUMBER.fullmatch(written):
        return Decimal(written)
    if "," in written:
        raise ValueError("a comma is ambiguous; write 1000 or 12.50, with a point and no grouping")
    raise ValueError("must be a plain number, such as 12.50")


def _integer(value: Any) -> int:
    if type(value) is int:
        return value
    if type(value) is str and len(value) <= 15 and value.isascii() and value.isdigit():
        return int(value)
    try:
        number = _decimal(value)
    except ValueError:
        number = None
    # "1.000" means a thousand in many countries.
    if number is None or number % 1 or number.as_tuple().exponent == -3:
        raise ValueError("must be a whole number, written with digits only")
    return int(number)


def _boolean(value: Any) -> bool:
    word = _trimmed(str(value)).lower()
    if word not in _WORDS:
        raise ValueError("must be true or false")
    return _WORDS[word]


def exact_time(value: Any) -> datetime:
    """For `read_by`, where to take a bare date for midnight in UTC would be a guess."""
    return _time(value, or_day=False)


def _time(value: Any, *, or_day: bool = True) -> datetime:
    if isinstance(value, date):
        value = value.isoformat()
    try:
        # An unescaped "+" in a query string arrives as a space.
        written = re.sub(r"(:[0-9.]+) ([0-9]{2}:?[0-9]{2})$", r"\1+\2", _text(value).upper())
        if or_day and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", written):
            written += "T00:00:00Z"
        moment = datetime.fromisoformat(written)
        if moment.tzinfo and 1970 < moment.year < 3000:
            return moment.astimezone(UTC)
    except ValueError:
        pass
    raise ValueError("must be a time with its offset, such as 2026-03-01T09:30:00Z")


def _parsed(parse: Callable[[str], Any], expected: str) -> Reader:
    """For a type that is written as text, or as one of TOML's own dates and times."""

    def read_parsed(value: Any) -> Any:
        try:
            return parse(value.isoformat() if isinstance(value, date | time) else _text(value))
        except ValueError as error:
            raise ValueError(f"must be {expected}") from error

    return read_parsed


def _duration(value: Any) -> timedelta:
    try:
        if isinstance(value, str) and "P" in value.upper():
            return msgspec.convert(_trimmed(value), timedelta)
        return timedelta(seconds=float(_decimal(value)))
    except (ValueError, OverflowError) as error:
        raise ValueError("must be a number of seconds, or a duration such as PT2H") from error


def _nothing(value: Any) -> None:
    if value is not None:
        raise ValueError("must be left out")


_local_time = _parsed(datetime.fromisoformat, "a local time, such as 2026-03-01T09:30:00")

_SCALARS: dict[type[types.Type], Reader] = {
    types.AnyType: lambda value: value,
    types.BoolType: _boolean,
    types.BytesType: _parsed(lambda text: msgspec.convert(text, bytes), "in base64"),
    types.DateTimeType: _time,
    types.DateType: _parsed(date.fromisoformat, "a date, such as 2026-03-01"),
    types.DecimalType: _decimal,
    types.FloatType: lambda value: float(_decimal(value)),
    types.IntType: _integer,
    types.NoneType: _nothing,
    types.StrType: _text,
    types.TimeDeltaType: _duration,
    types.TimeType: _parsed(time.fromisoformat, "a time of day, such as 09:30"),
    types.UUIDType: _parsed(UUID, "a UUID"),
}
