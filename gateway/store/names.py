"""Stored names, and what each is called today.

A programme, a connection or a `[webhooks]` table is stored for good under its first name: that name
is in keys, digests, ids and records. The gateway works with it throughout, and translates only
what enters and leaves.
"""

import copy
import operator
import re
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any, TypeVar

import msgspec
from msgspec.structs import force_setattr

from schemas.programmes import ConnectionHealth, Programme, ProgrammeProvider
from schemas.webhooks import Endpoint

T = TypeVar("T")


class ConfigTable(StrEnum):
    """The tables of a configuration whose names are stored."""

    PROGRAMMES = "programmes"
    PROVIDERS = "providers"
    WEBHOOKS = "webhooks"


# A field, label or parameter that is called one of these holds a name, or a list of names.
FIELDS = {
    "programme": ConfigTable.PROGRAMMES,
    "programmes": ConfigTable.PROGRAMMES,
    "connection": ConfigTable.PROVIDERS,
    "connections": ConfigTable.PROVIDERS,
    "provider": ConfigTable.PROVIDERS,
    "providers": ConfigTable.PROVIDERS,
    "endpoint": ConfigTable.WEBHOOKS,
}
_OWN_NAMES: dict[tuple[type, str], ConfigTable] = {
    (Programme, "id"): ConfigTable.PROGRAMMES,
    (ProgrammeProvider, "name"): ConfigTable.PROVIDERS,
    (ConnectionHealth, "name"): ConfigTable.PROVIDERS,
    (Endpoint, "id"): ConfigTable.WEBHOOKS,
}
# A quote inside a JSON string is escaped, so nobody's text can look like this.
_JSON_FIELD = re.compile(rb'"(programme|provider|connection|endpoint)":"([\w.-]+)"')


class Translation:
    """A mapping from one set of names to another, applied to values, fields or JSON.

    Any other name stays, and nothing is changed in place.
    """

    def __init__(self, names: Mapping[ConfigTable, Mapping[str, str]]) -> None:
        self._names = {
            (table, name): other
            for table, pairs in names.items()
            for name, other in pairs.items()
            if name != other
        }

    def __bool__(self) -> bool:
        return bool(self._names)

    def name(self, table: ConfigTable, name: str) -> str:
        return self._names.get((table, name), name)

    def programme(self, name: str) -> str:
        return self.name(ConfigTable.PROGRAMMES, name)

    def connection(self, name: str) -> str:
        return self.name(ConfigTable.PROVIDERS, name)

    def value(self, value: T) -> T:
        """Translates the `FIELDS` of every struct in it. A dictionary may be a caller's own."""
        translated: T = self._within(value, None) if self._names else value
        return translated

    def fields(self, fields: Mapping[str, T]) -> dict[str, T]:
        """For a dictionary whose keys are ours: labels, a log line, a template's context."""
        return {
            key: self._within(value, FIELDS.get(key.rpartition(".")[2]))
            for key, value in fields.items()
        }

    def json(self, encoded: bytes) -> bytes:
        """For JSON as msgspec writes it, with no spaces."""
        return _JSON_FIELD.sub(self._json_field, encoded) if self._names else encoded

    def _json_field(self, match: re.Match[bytes]) -> bytes:
        name = self.name(FIELDS[match[1].decode()], match[2].decode())
        return b'"%b":"%b"' % (match[1], name.encode())

    def _within(self, value: Any, table: ConfigTable | None) -> Any:
        """Translates `value`, returning the same object if nothing in it is renamed.

        A fingerprint omits a field whose value is the default object, but would include a copy.
        """
        if isinstance(value, str):
            return self.name(table, value) if table else value
        if type(value) in (list, tuple):
            items = [self._within(each, table) for each in value]
            return type(value)(items) if _any_replaced(items, value) else value
        if type(value) is dict:
            entries = {key: self._within(each, None) for key, each in value.items()}
            return entries if _any_replaced(entries.values(), value.values()) else value
        return self._struct(value) if isinstance(value, msgspec.Struct) else value

    def _struct(self, struct: msgspec.Struct) -> msgspec.Struct:
        result = struct
        for field in struct.__struct_fields__:
            table = FIELDS.get(field) or _OWN_NAMES.get((type(struct), field))
            value = getattr(struct, field)
            if (translated := self._within(value, table)) is not value:
                result = copy.copy(result)
                force_setattr(result, field, translated)
        return result


def _any_replaced(after: Iterable[object], before: Iterable[object]) -> bool:
    return any(map(operator.is_not, after, before))


UNCHANGED = Translation({})


class Names:
    """The translations between stored names and today's, in both directions.

    The registry replaces them at a reload, so keep a reference to this object, not to its parts.
    """

    def __init__(self) -> None:
        # To the stored name, from any name that a table has ever had.
        self.to_stored = UNCHANGED
        self.to_current = UNCHANGED
