"""From a query string to a checked struct."""

from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

from gateway.lib.errors import BadRequest
from schemas.reading import Fault, Invalid, read

T = TypeVar("T")

MAX_QUERY_BYTES = 8192

_unquote = partial(unquote, errors="strict")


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
    return read(without_repeats(pairs), into)


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        name.encode()  # refuses half of a surrogate pair, which no reply could name
        if name in values:
            raise Invalid(Fault(name[:60], "is given twice; keep one", "repeated_field"))
        values[name] = value
    return values
