"""Changes the routes in a configuration file's text, and keeps its comments and placeholders."""

import re
import tomllib
from collections.abc import Collection, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT, Array, Table

from gateway.config import RouteSettings, read_config
from gateway.config.loading import config_text
from schemas.reading import Fault, Invalid

# In the text of a list: a string, a comment, or any other character that is not a space.
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|#.*|\S""")


class Draft:
    """A copy of a configuration file, being edited. Routes are known by their place in a list."""

    def __init__(self, path: Path) -> None:
        self._folder = path.absolute().parent
        self._newline = "\r\n" if b"\r\n" in path.read_bytes() else "\n"
        text = config_text(path).removesuffix("\n") + "\n"
        self._document: Any = tomlkit.parse(text)
        # Each edit is also made here, since in some layouts tomlkit silently edits a copy.
        self._meant = tomllib.loads(text)
        # tomlkit walks the whole file to find a table that is written in several places.
        self._rewards: dict[str, Any] = {}

    def add_provider(self, programme: str, provider: str) -> None:
        _list_in(self._document["programmes"][programme], "providers").append(provider)
        self._meant["programmes"][programme]["providers"].append(provider)

    def add(self, programme: str, reward: str, route: RouteSettings, *, first: bool) -> None:
        routes, meant = self._routes(programme, reward)
        entry = tomlkit.table() if isinstance(routes, AoT) else tomlkit.inline_table()
        entry.update(_written(route))
        if isinstance(routes, Array):
            entry = tomlkit.value(_spaced(entry.as_string()))  # type: ignore[assignment]
        _edit(routes, insert=(0 if first else len(routes), entry))
        meant.insert(0 if first else len(meant), entry.unwrap())

    def move_to_front(self, programme: str, reward: str, place: int) -> None:
        routes, meant = self._routes(programme, reward)
        if place < len(routes):  # else an earlier edit did not take, which `encoded` reports
            _edit(routes, delete=[place], insert=(0, routes[place]))
        meant.insert(0, meant.pop(place))

    def remove(self, programme: str, reward: str, places: Collection[int]) -> None:
        routes, meant = self._routes(programme, reward)
        _edit(routes, delete=places)
        meant[:] = [route for at, route in enumerate(meant) if at not in places]

    def encoded(self) -> bytes:
        """The new file.

        Raises Invalid if it would not say what was meant, and ConfigError if a gateway would
        refuse it.
        """
        text = tomlkit.dumps(self._document)
        try:
            wrong = list(_differences(self._meant, tomllib.loads(text), ()))
        except tomllib.TOMLDecodeError:
            wrong = ["routes"]
        if wrong:
            fix = "cannot be edited as laid out; write each reward's routes together, as one list"
            raise Invalid(*(Fault(key, fix) for key in wrong))
        read_config(tomllib.loads(text, parse_float=Decimal), folder=self._folder)
        return text.replace("\n", self._newline).encode()

    def _routes(self, programme: str, reward: str) -> tuple[AoT | Array, list[Any]]:
        """As they are written, and as they are meant to be."""
        if programme not in self._rewards:
            self._rewards[programme] = self._document["programmes"][programme]["rewards"]
        meant = self._meant["programmes"][programme]["rewards"][reward]["routes"]
        return _list_in(self._rewards[programme][reward], "routes"), meant


def _differences(meant: Any, written: Any, keys: tuple[str, ...]) -> Iterator[str]:
    if isinstance(meant, dict) and isinstance(written, dict):
        for key in meant | written:
            yield from _differences(meant.get(key), written.get(key), (*keys, key))
    elif meant != written:
        yield ".".join(keys)


def _list_in(table: Any, key: str) -> AoT | Array:
    """tomlkit cannot add to a list that ends in comments, unless its last item has a comma."""
    if isinstance(table[key], Array):
        text = table[key].as_string()
        *_, last, _ = (each for each in _TOKEN.finditer(text) if not each[0].startswith("#"))
        if last[0] not in ",[" and "#" in text[last.end() :]:
            table[key] = tomlkit.value(f"{text[: last.end()]},{text[last.end() :]}")
    found: AoT | Array = table[key]
    return found


def _edit(
    routes: AoT | Array, *, delete: Collection[int] = (), insert: tuple[int, Any] | None = None
) -> None:
    trailing = _take_trailing(routes[-1]) if isinstance(routes, AoT) else []
    for place in sorted(delete, reverse=True):
        if isinstance(routes, AoT) and place + 1 < len(routes):
            above = "".join(item.as_string() for _, item in _take_trailing(routes[place]))
            routes[place + 1].trivia.indent = above + routes[place + 1].trivia.indent
        del routes[place]
    if insert:
        routes.insert(*insert)
    if trailing:
        _last_body(routes[-1]).extend(trailing)


def _take_trailing(table: Table) -> list[Any]:
    """To tomlkit, the comments above the next table's heading belong to this table."""
    body = _last_body(table)
    trailing: list[Any] = []
    while body and body[-1][0] is None:
        trailing.insert(0, body.pop())
    return trailing


def _last_body(table: Table) -> list[Any]:
    body = table.value.body
    return _last_body(body[-1][1]) if body and isinstance(body[-1][1], Table) else body


def _spaced(inline_table: str) -> str:
    return f"{{ {inline_table[1:-1]} }}"


def _written(route: RouteSettings) -> dict[str, Any]:
    entry: dict[str, Any] = {"provider": route.provider, "sku": _literal(route.sku)}
    if route.value:
        entry["value"] = _inline(amount=str(route.value.amount), currency=route.value.currency)
    if route.options:
        entry["options"] = _inline(**{key: _literal(x) for key, x in route.options.items()})
    if route.countries:
        entry["countries"] = route.countries
    if route.weight != 1:
        entry["weight"] = route.weight
    return entry


def _inline(**entries: str) -> Any:
    table = tomlkit.inline_table()
    table.update(entries)
    return tomlkit.value(_spaced(table.as_string()))


def _literal(text: str) -> str:
    """A provider's text must not be read as a placeholder, which could put a secret in a SKU."""
    return text.replace("${", "$${")
