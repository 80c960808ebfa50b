"""From a query string to a checked struct."""

from functools import cache
from typing import Any, TypeVar, cast
from urllib.parse import unquote_to_bytes

from msgspec import inspect as types

from gateway.lib.errors import BadRequest
from schemas.field_types import bare
from schemas.reading import Fault, Invalid, read

T = TypeVar("T")

MAX_QUERY_BYTES = 8192


def read_query(query: bytes, into: type[T]) -> T:
    if len(query) > MAX_QUERY_BYTES:
        raise BadRequest("query_too_long", f"The query is over {MAX_QUERY_BYTES} bytes.")
    try:
        text = query.decode().replace("+", " ")
        pairs = [pair.partition("=")[::2] for pair in text.split("&") if pair]
        if "%" in text:
            pairs = [(_unquote(name), _unquote(value)) for name, value in pairs]
    except UnicodeError:
        raise BadRequest("malformed_query", "Percent-encode the query as UTF-8.") from None
    values: dict[str, Any] = dict(pairs)
    if len(values) < len(pairs):
        lists = _list_fields(cast(Any, into))
        values = without_repeats([pair for pair in pairs if pair[0] not in lists])
        for name, value in pairs:
            if name in lists and value.strip():
                values[name] = [*values[name], value] if name in values else [value]
        values |= {name: values[name][0] for name in lists if len(values.get(name, ())) == 1}
    return read(values, into)


def _unquote(text: str) -> str:
    return unquote_to_bytes(text).decode() if "%" in text else text


@cache
def _list_fields(struct: Any) -> frozenset[str]:
    """The parameters that may be repeated."""
    info = types.type_info(struct)
    assert isinstance(info, types.StructType)
    return frozenset(field.encode_name for field in info.fields if _takes_list(field.type))


def _takes_list(info: types.Type) -> bool:
    if isinstance(info := bare(info), types.UnionType):
        return any(map(_takes_list, info.types))
    return isinstance(info, types.CollectionType)


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        name.encode()  # refuses half of a surrogate pair, which no reply could name
        if name in values:
            raise Invalid(Fault(name[:60], "is given twice; keep one", "repeated_field"))
        values[name] = value
    return values
