"""The shapes of a provider's replies: each field's path and type, and never a value.

A key can be a value too, as in an object of vouchers by code. So a key is shown only if the adapter
reads it by name, or if it looks like a field's name, occurs nowhere as a value, and either sits
beside a field that is read or is made of the words of such fields. Any other becomes `*`.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

import msgspec

from gateway.tools.probe.privacy import Privacy, words_in
from gateway.tools.probe.recording import Recording
from providers.probing import Exchange

HIDDEN = "*"
_DEEPEST = 16
_FIELD_NAME = re.compile(r"[A-Z]?[a-z]{1,20}([A-Z][a-z]{1,20}|ID|URL|_[a-z]{1,20}){0,6}_?[0-9]?")
_TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?"
_TEXT_TYPES = {
    "empty text": re.compile(r"\s*"),
    "quoted number": re.compile(r"-?\d+(\.\d+)?"),
    "time without zone": re.compile(_TIME),
    "time with zone": re.compile(_TIME + r" ?(Z|UTC|[+-]\d\d:?\d\d)"),
}
_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    Decimal: "decimal",
    list: "array",
    dict: "object",
}

# Keys, with None for an array's entries.
_Path = tuple[str | None, ...]


class Shape(msgspec.Struct, kw_only=True):
    """All the replies to one kind of call that had one status."""

    operation: str
    method: str
    status: int
    replies: int
    # The types seen at each path. `$` is the whole reply.
    fields: dict[str, list[str]]
    # The paths that the adapter never read, beside some that it did.
    ignored: list[str]


def shapes_of(recording: Recording, privacy: Privacy) -> list[Shape]:
    alike = defaultdict(list)
    for each in recording.exchanges:
        alike[each.operation, each.request.method, each.reply.status].append(each)
    namer = _Namer(recording, privacy)
    return [_shape(exchanges, namer) for _, exchanges in sorted(alike.items())]


class _Namer:
    """Decides which keys may be shown."""

    def __init__(self, recording: Recording, privacy: Privacy) -> None:
        self._keys_read, self._keys_used = recording.keys_read, recording.keys_used
        self._names: dict[frozenset[str], dict[str, tuple[str, bool]]] = {}
        self._known = {key for keys in self._keys_read.values() for key in keys}
        self._privacy = privacy
        self._values = {
            value.lower()
            for exchange in recording.exchanges
            for value in _texts(exchange.json)
            if value.isidentifier()
        }
        fields = (key for keys in self._keys_read for key in keys if self._is_name(key))
        self._words = {word for key in fields for word in words_in(key)}

    def names_in(self, data: dict[str, Any]) -> dict[str, tuple[str, bool]]:
        """What to show for each key, and whether it is a field that the adapter ignores."""
        keys = frozenset(data)
        if keys not in self._names:
            is_record = bool(_read_of(keys, self._keys_read))
            used = _read_of(keys, self._keys_used)
            self._names[keys] = {
                key: (key, bool(used) and key not in used)
                if self._is_name(key) and (is_record or self._words.issuperset(words_in(key)))
                else (HIDDEN, False)
                for key in keys
            }
        return self._names[keys]

    def _is_name(self, key: str) -> bool:
        if key in self._known:
            return True
        is_a_value = key.lower() in self._values or self._privacy.is_private(key)
        return _FIELD_NAME.fullmatch(key) is not None and not is_a_value


def _read_of(keys: frozenset[str], reads: Mapping[frozenset[str], set[str]]) -> frozenset[str]:
    """Which of an object's keys were read.

    An adapter may merge two objects and read the result, so a larger object counts too.
    """
    return keys & {key for had, read in reads.items() if keys <= had for key in read}


def _shape(exchanges: list[Exchange], namer: _Namer) -> Shape:
    types: defaultdict[_Path, set[str]] = defaultdict(set)
    seen: Counter[_Path] = Counter()
    unread: Counter[_Path] = Counter()

    def walk(value: Any, path: _Path, *, within_ignored: bool) -> None:
        types[path].add(_type_of(value))
        if len(path) == _DEEPEST:
            return
        if isinstance(value, list):
            for entry in value:
                walk(entry, (*path, None), within_ignored=within_ignored)
        elif isinstance(value, dict):
            for key, (name, is_ignored) in namer.names_in(value).items():
                seen[*path, name] += 1
                unread[*path, name] += is_ignored and not within_ignored
                walk(value[key], (*path, name), within_ignored=within_ignored or is_ignored)

    first = exchanges[0]
    for exchange in exchanges:
        if (data := exchange.json) is None:
            types[()].add(_kind_of_body(exchange.reply.text))
        else:
            walk(data, (), within_ignored=not first.succeeded)
    return Shape(
        operation=first.operation,
        method=first.request.method,
        status=first.reply.status,
        replies=len(exchanges),
        fields=dict(sorted((_written(path), sorted(each)) for path, each in types.items())),
        ignored=sorted(_written(path) for path, count in seen.items() if unread[path] == count),
    )


def _written(path: _Path) -> str:
    return "$" + "".join("[]" if key is None else f".{key}" for key in path)


def _type_of(value: object) -> str:
    if not isinstance(value, str):
        return _TYPES[type(value)]
    return next((name for name, form in _TEXT_TYPES.items() if form.fullmatch(value)), "text")


def _kind_of_body(text: str) -> str:
    if not text:
        return "no body"
    return "markup" if text.startswith("<") else "null" if text == "null" else "plain text"


def _texts(data: object) -> Iterator[str]:
    pending = [data]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            yield value
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, dict):
            pending += value.values()
