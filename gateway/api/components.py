"""JSON Schemas for the API's structs, under names that a generated client can use."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

Json = dict[str, Any]

_PREFIX = "#/components/schemas/"
_PROBLEM_EXAMPLE = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "code": "invalid_request",
    "detail": "limit: must be between 1 and 200",
    "errors": [{"field": "limit", "message": "must be between 1 and 200", "code": "invalid"}],
}


class Components:
    def __init__(self, types: Sequence[Any]) -> None:
        schemas, definitions = msgspec.json.schema_components(
            types, ref_template=_PREFIX + "{name}"
        )
        names = {name: _readable(name) for name in definitions}
        if len(set(names.values())) < len(names):
            raise ValueError("Two structs would share a name in the OpenAPI document; rename one.")
        self._schemas = dict(zip(types, schemas, strict=True))
        self._definitions = {
            names[name]: definition | {"title": names[name]}
            for name, definition in definitions.items()
        }
        for reference in _references([schemas, definitions]):
            reference["$ref"] = _PREFIX + names[_name(reference)]
        self._definitions["Problem"]["examples"] = [_PROBLEM_EXAMPLE]

    def schema(self, type: Any) -> Json:
        return self._schemas[type]

    def definition(self, struct: Any) -> Json:
        return self._definitions[_name(self._schemas[struct])]

    def used_by(self, document: Json) -> Json:
        """A query's struct is left out, since its fields are listed as parameters."""
        used: Json = {}
        pending = list(_references(document))
        while pending:
            if (name := _name(pending.pop())) not in used:
                used[name] = self._definitions[name]
                pending += _references(used[name])
        return dict(sorted(used.items()))


def _readable(name: str) -> str:
    """`Page_Order_` is `OrderPage`. Structs that share a name keep their module's last word."""
    generic = re.fullmatch(r"(.+?)_(.+)_", name)
    if generic:
        return _readable(generic[2]) + _readable(generic[1])
    words = re.split(r"\.|__", name)[-2:]
    return "".join(word[:1].upper() + word[1:] for word in words)


def _name(reference: Json) -> str:
    return str(reference["$ref"]).removeprefix(_PREFIX)


def _references(node: Any) -> Iterator[Json]:
    if isinstance(node, dict):
        if "$ref" in node:
            yield node
        node = list(node.values())
    if isinstance(node, list | tuple):
        for child in node:
            yield from _references(child)
