"""JSON Schemas for the API's structs, under names that a generated client can use."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from msgspec import inspect as kinds

from gateway.web.openapi.examples import REPLIES, Json

_PREFIX = "#/components/schemas/"


class Components:
    """The schemas of some types, and of every struct and enum within them."""

    def __init__(self, types: Sequence[Any]) -> None:
        structs = _structs_within(types)
        types = [*types, *structs]
        schemas, definitions = msgspec.json.schema_components(
            types, ref_template=_PREFIX + "{name}"
        )
        names = {name: _readable(name) for name in definitions}
        if len(set(names.values())) < len(names):
            raise ValueError("Two structs would share a name in the OpenAPI document; rename one.")
        self._schemas: dict[Any, Json] = dict(zip(types, schemas, strict=True))
        self._definitions: dict[str, Json] = {
            names[name]: definition | {"title": names[name]}
            for name, definition in definitions.items()
        }
        for reference in _references([schemas, definitions]):
            reference["$ref"] = _PREFIX + names[name_of(reference)]
        for struct, kind in structs.items():
            _mark_times(self.definition(struct), kind.fields)
        self.tag_fields = {name_of(self.schema(cls)): it.tag_field for cls, it in structs.items()}
        for name in self._definitions.keys() & REPLIES.keys():
            self._definitions[name]["examples"] = [REPLIES[name]]

    def schema(self, type: Any) -> Json:
        return self._schemas[type]

    def definition(self, struct: Any) -> Json:
        return self._definitions[name_of(self._schemas[struct])]

    def used_by(self, *documents: Any) -> Json:
        """The schemas that these documents refer to, directly or not.

        A query's struct is left out, since its fields are listed as parameters.
        """
        used: Json = {}
        pending = list(_references(documents))
        while pending:
            if (name := name_of(pending.pop())) not in used:
                used[name] = self._definitions[name]
                pending += _references(used[name])
        return dict(sorted(used.items()))


def _structs_within(types: Sequence[Any]) -> dict[Any, kinds.StructType]:
    structs = {}
    pending = list(kinds.multi_type_info(types))
    while pending:
        for kind in _members(pending.pop()):
            if isinstance(kind, kinds.ListType):
                pending.append(kind.item_type)
            elif isinstance(kind, kinds.StructType) and kind.cls not in structs:
                structs[kind.cls] = kind
                pending += (field.type for field in kind.fields)
    return structs


def _members(kind: kinds.Type) -> list[kinds.Type]:
    match kind:
        case kinds.Metadata(type=inner):
            return _members(inner)
        case kinds.UnionType(types=members):
            return [each for member in members for each in _members(member)]
    return [kind]


def _mark_times(definition: Json, fields: Sequence[kinds.Field]) -> None:
    """Marks times as `date-time`. msgspec does so only if the annotation insists on a zone."""
    for field in fields:
        if any(isinstance(kind, kinds.DateTimeType) for kind in _members(field.type)):
            schema = definition["properties"][field.encode_name]
            for member in schema.get("anyOf", [schema]):
                if member["type"] == "string":
                    member["format"] = "date-time"


def _readable(name: str) -> str:
    """`Page_Order_` is `OrderPage`. Structs that share a name keep their module's last word."""
    generic = re.fullmatch(r"(.+?)_(.+)_", name)
    if generic:
        return _readable(generic[2]) + _readable(generic[1])
    words = re.split(r"\.|__", name)[-2:]
    return "".join(word[:1].upper() + word[1:] for word in words)


def reference_to(name: str) -> Json:
    return {"$ref": _PREFIX + name}


def name_of(reference: Json) -> str:
    return str(reference["$ref"]).removeprefix(_PREFIX)


def _references(node: Any) -> Iterator[Json]:
    if isinstance(node, dict):
        if str(node.get("$ref")).startswith(_PREFIX):
            yield node
        node = list(node.values())
    if isinstance(node, list | tuple):
        for child in node:
            yield from _references(child)
