"""Which types a struct's fields may have, and what their constraints ask.

Both readers build on this: `schemas.reading` for what people write, and `providers.decoding` for
what providers send.
"""

import operator
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import msgspec
from msgspec import inspect as types

Reader = Callable[[Any], Any]
# The types that have named fields.
Record = types.StructType | types.DataclassType | types.NamedTupleType | types.TypedDictType

COLLECTIONS: dict[type[types.Type], type] = {
    types.ListType: list,
    types.VarTupleType: tuple,
    types.SetType: set,
    types.FrozenSetType: frozenset,
}

_SCALARS = (
    types.AnyType,
    types.BoolType,
    types.BytesType,
    types.DateTimeType,
    types.DateType,
    types.DecimalType,
    types.EnumType,
    types.FloatType,
    types.IntType,
    types.LiteralType,
    types.NoneType,
    types.StrType,
    types.TimeDeltaType,
    types.TimeType,
    types.UUIDType,
)
_BOUNDS = (
    ("ge", operator.ge, "at least"),
    ("gt", operator.gt, "more than"),
    ("le", operator.le, "at most"),
    ("lt", operator.lt, "less than"),
)
_LENGTHS = (("min_length", operator.ge, "at least"), ("max_length", operator.le, "at most"))
_UNITS: dict[type[types.Type], tuple[str, str]] = {
    types.StrType: ("character", "characters"),
    types.BytesType: ("byte", "bytes"),
}


class UnsupportedType(TypeError):
    """A field's type or constraint cannot be read. The text names the field, and holds no data."""


class Constraint(NamedTuple):
    """One part of a `msgspec.Meta`. `message` never quotes a value."""

    holds: Callable[[Any], object]
    message: str


def checked_type(annotation: Any) -> types.Type:
    """msgspec's description of a type that both readers support. Raises UnsupportedType."""
    name = getattr(annotation, "__name__", str(annotation))
    try:
        info = types.type_info(annotation)
    except (TypeError, NameError) as error:
        raise UnsupportedType(f"{name}{_rejected_field(annotation)}: {error}") from error
    _check(info, name, set())
    return info


def constraints_of(info: types.Type) -> list[Constraint]:
    found = []
    for name, compare, words in _BOUNDS:
        if (bound := getattr(info, name, None)) is not None:
            found.append(Constraint(_compared(compare, bound), f"must be {words} {bound}"))
    for name, compare, words in _LENGTHS:
        if (length := getattr(info, name, None)) is not None:
            unit = _UNITS.get(type(info), ("entry", "entries"))[length != 1]
            message = f"must have {words} {length} {unit}"
            found.append(Constraint(_compared(compare, length, len), message))
    if step := getattr(info, "multiple_of", None):
        # As written: in binary, 0.3 is no multiple of 0.1.
        exact = Fraction(str(step))
        message = f"must be a multiple of {step}"
        found.append(Constraint(lambda number: not Fraction(str(number)) % exact, message))
    if pattern := getattr(info, "pattern", None):
        found.append(Constraint(re.compile(pattern).search, f"must match the pattern {pattern}"))
    if (aware := getattr(info, "tz", None)) is not None:
        message = f"must have {'an' if aware else 'no'} offset from UTC"
        found.append(Constraint(lambda value: (value.tzinfo is not None) == aware, message))
    return found


def constrained(reader: Reader, info: types.Type, error: type[ValueError]) -> Reader:
    """`reader`, raising `error` for a value that breaks one of the type's constraints."""
    if not (constraints := constraints_of(info)):
        return reader

    def read_constrained(data: Any) -> Any:
        value = reader(data)
        for holds, message in constraints:
            if not holds(value):
                raise error(message)
        return value

    return read_constrained


def rules_of(info: types.Metadata, *, earlier: bool = False) -> list[Reader]:
    """The checks that `schemas.reading.rule` put on a type, innermost first."""
    extra = info.extra or {}
    checks = [check for key, check in extra.items() if str(key).startswith("check")]
    return [extra.get(f"earlier {id(x)}", x) for x in checks] if earlier else checks


def bare(info: types.Type) -> types.Type:
    return info.type if isinstance(info, types.Metadata) else info


def allows_none(info: types.Type) -> bool:
    match bare(info):
        case types.UnionType(types=members):
            return any(map(allows_none, members))
        case types.LiteralType(values=values):
            return None in values
    return isinstance(bare(info), types.NoneType)


def choices_of(info: types.EnumType | types.LiteralType) -> dict[str, Any]:
    """Each allowed value, by how it is written."""
    if isinstance(info, types.EnumType):
        return {spelling(member.value): member for member in info.cls}
    return {spelling(value): value for value in info.values if value is not None}


def spelling(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def union_reader(
    info: types.UnionType,
    reader_for: Callable[[types.Type], Reader],
    by_tag: Callable[[str, dict[str, Reader]], Reader],
    errors: tuple[type[Exception], ...],
) -> Reader:
    """Reads a value as the member that is usually written its way: a list as the list, and so on.

    Text may stand for any member. If none takes the value, the error is that of the likeliest.
    `by_tag` makes one reader of the tagged structs, from their tag field and a reader for each tag.
    """
    members = [member for member in info.types if not isinstance(member, types.NoneType)]
    if len(members) == 1:
        return reader_for(members[0])
    options: list[tuple[tuple[type, ...], Reader]] = []
    tag_field, tagged = "", {}
    for member in members:
        struct = bare(member)
        if isinstance(struct, types.StructType) and struct.tag_field and not struct.array_like:
            tag_field, tagged[str(struct.tag)] = struct.tag_field, reader_for(member)
        else:
            options.append((_written_as(struct), reader_for(member)))
    if tagged:
        options.append(((dict,), by_tag(tag_field, tagged)))
    options.sort(key=lambda option: len(option[0]))

    @cache
    def readers_of(written: type) -> list[Reader]:
        readers = [reader for kinds, reader in options if written in kinds]
        if not readers or issubclass(written, str):
            readers += [reader for kinds, reader in options if written not in kinds]
        return readers

    def read_union(data: Any) -> Any:
        failures = []
        for reader in readers_of(data.__class__):
            try:
                return reader(data)
            except errors as failure:
                failures.append(failure)
        raise failures[0]

    return read_union


def _written_as(info: types.Type) -> tuple[type, ...]:
    """The types that JSON and TOML parsers give for a value of this type."""
    match info:
        case types.StructType(array_like=True) | types.CollectionType() | types.TupleType():
            return (list,)
        case types.NamedTupleType():
            return (list, dict)
        case types.EnumType(cls=enum):
            return tuple({type(member.value) for member in enum})
        case types.LiteralType(values=values):
            return tuple({type(value) for value in values})
        case types.BoolType():
            return (bool,)
        case types.IntType():
            return (int,)
        case types.FloatType() | types.DecimalType():
            return (int, float, Decimal)
        case types.DateTimeType() | types.DateType() | types.TimeType():
            return (str, datetime, date, time)
    return (dict,) if isinstance(info, Record | types.DictType) else (str,)


def _compared(
    compare: Callable[[Any, Any], bool], limit: object, measure: Reader = lambda value: value
) -> Callable[[Any], bool]:
    return lambda value: compare(measure(value), limit)


def _rejected_field(annotation: Any) -> str:
    """Finds the field whose type msgspec rejects. msgspec itself names only the type."""
    try:
        fields = msgspec.structs.fields(annotation)
    except (TypeError, NameError):
        return ""
    for field in fields:
        try:
            types.type_info(field.type)
        except (TypeError, NameError):
            return f".{field.name}"
    return ""


def _check(info: types.Type, path: str, seen: set[type]) -> None:
    inner: Sequence[types.Type] = ()
    match info:
        case types.Metadata(extra={"reader": _}):
            pass
        case types.Metadata(type=annotated):
            inner = [annotated]
        case types.UnionType(types=members) | types.TupleType(item_types=members):
            inner = members
        case types.CollectionType(item_type=item):
            if isinstance(info, types.SetType | types.FrozenSetType) and not _hashable(item):
                raise UnsupportedType(f"{path}: a set's entries must be hashable; use a list")
            inner = [item]
        case types.DictType(key_type=key, value_type=value):
            inner = [key, value]
        case _ if isinstance(info, Record):
            if info.cls not in seen:
                seen.add(info.cls)
                for field in info.fields:
                    _check(field.type, f"{path}.{field.name}", seen)
        case types.CustomType(cls=cls) if cls is object or issubclass(cls, str):
            pass
        case _ if not isinstance(info, _SCALARS):
            name = getattr(info, "cls", type(info)).__name__.removesuffix("Type")
            raise UnsupportedType(f"{path}: {name} cannot be read; use str or Any, and convert it")
    for each in inner:
        _check(each, path, seen)


def _hashable(info: types.Type) -> bool:
    info = bare(info)
    if isinstance(info, types.UnionType):
        return all(map(_hashable, info.types))
    mutable = isinstance(info, types.ListType | types.SetType | types.DictType)
    return not mutable and getattr(info, "cls", object).__hash__ is not None
