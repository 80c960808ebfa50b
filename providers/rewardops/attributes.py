"""An item's properties and specifications. One that cannot be read is left out."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from providers.decoding import member, optional_text, parse
from providers.markup import plain_text
from providers.rewardops import wire
from schemas.catalogue import Attribute

_Pairs = Iterable[tuple[object, object]]


def of_item(item: wire.Item) -> list[Attribute]:
    return _attributes([*_properties(item.properties), *_specifications(item.specifications)])


def of_variant(item: wire.Item, supplied: wire.SupplierItem) -> list[Attribute]:
    """Each size or colour is an item of its own, so its properties are usually the item's."""
    own, items = _properties(supplied.variant_properties), _properties(item.variant_properties)
    return _attributes([*own, *items])


def _attributes(pairs: _Pairs) -> list[Attribute]:
    """Reads attributes. If two have the same name, the first stays."""
    found: dict[str, Attribute] = {}
    for key, stated in pairs:
        if (name := optional_text(key)) and (value := _value(stated)):
            found.setdefault(name.casefold(), Attribute(name, value))
    return list(found.values())


def _properties(entries: object) -> Iterator[tuple[object, object]]:
    for entry in entries if isinstance(entries, list) else ():
        yield member(entry, "name") or member(entry, "key"), member(entry, "value")


def _specifications(stated: object) -> _Pairs:
    if isinstance(stated, str):
        if not stated.startswith(("{", "[")):
            return [("Specifications", plain_text(stated))]
        with suppress(ValueError, RecursionError):
            stated = parse(stated.encode())
    return stated.items() if isinstance(stated, dict) else ()


def _value(stated: object) -> str | None:
    if isinstance(stated, bool):
        return "Yes" if stated else "No"
    if isinstance(stated, list):
        return ", ".join(filter(None, map(optional_text, stated)))
    return optional_text(stated)
