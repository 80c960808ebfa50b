"""Changes the routes in a configuration file's text, and keeps its comments and placeholders."""

import tomllib
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT, Array, Table

from gateway.config import RouteSettings, read_config
from gateway.config.loading import config_text


class Draft:
    """A copy of a configuration file, being edited. Routes are known by their place in a list."""

    def __init__(self, path: Path) -> None:
        self._folder = path.absolute().parent
        self._newline = "\r\n" if b"\r\n" in path.read_bytes() else "\n"
        self._document: Any = tomlkit.parse(config_text(path))
        # tomlkit walks the whole file to find a table that is written in several places.
        self._rewards: dict[str, Any] = {}

    def add_provider(self, programme: str, provider: str) -> None:
        self._document["programmes"][programme]["providers"].append(provider)

    def add(self, programme: str, reward: str, route: RouteSettings, *, first: bool) -> None:
        routes = self._routes(programme, reward)
        entry = tomlkit.table() if isinstance(routes, AoT) else tomlkit.inline_table()
        entry.update(_written(route))
        if isinstance(routes, Array):
            entry = tomlkit.value(_spaced(entry.as_string()))  # type: ignore[assignment]
        _edit(routes, insert=(0 if first else len(routes), entry))

    def move_to_front(self, programme: str, reward: str, place: int) -> None:
        routes = self._routes(programme, reward)
        _edit(routes, delete=[place], insert=(0, routes[place]))

    def remove(self, programme: str, reward: str, places: Collection[int]) -> None:
        _edit(self._routes(programme, reward), delete=places)

    def encoded(self) -> bytes:
        """The new file. Raises ConfigError if the gateway would refuse it."""
        text = tomlkit.dumps(self._document)
        read_config(tomllib.loads(text, parse_float=Decimal), folder=self._folder)
        return text.replace("\n", self._newline).encode()

    def _routes(self, programme: str, reward: str) -> AoT | Array:
        if programme not in self._rewards:
            self._rewards[programme] = self._document["programmes"][programme]["rewards"]
        routes: AoT | Array = self._rewards[programme][reward]["routes"]
        return routes


def _edit(
    routes: AoT | Array, *, delete: Collection[int] = (), insert: tuple[int, Any] | None = None
) -> None:
    # To tomlkit, the comments above the next table's heading belong to the last [[routes]] table.
    trailing: list[Any] = []
    if isinstance(routes, AoT):
        body = _last_body(routes[-1])
        while body and body[-1][0] is None:
            trailing.insert(0, body.pop())
    for place in sorted(delete, reverse=True):
        del routes[place]
    if insert:
        routes.insert(*insert)
    if trailing:
        _last_body(routes[-1]).extend(trailing)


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
