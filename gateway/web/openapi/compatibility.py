"""Changes to the schemas that keep a generated client usable, now and after an upgrade."""

import json
from collections.abc import Mapping

from gateway.web.openapi.components import name_of, reference_to
from gateway.web.openapi.examples import Json

LATER_VALUE = {"type": "string", "description": "A value that a later release adds."}

# openapi-python-client names a class by its title. It made this one up from released documents.
_RELEASED_TITLES = {"DiscrepancyCase": "DiscrepancyCaseType0"}


def describe_defaults(schema: Json) -> None:
    """Moves each `default` of a request's schema into the field's description.

    openapi-typescript takes a field with a `default` to be required.
    """
    for field in schema.get("properties", {}).values():
        if (default := field.pop("default", None)) is not None:
            note = f"Default: `{json.dumps(default)}`."
            field["description"] = f"{field.get('description', '')} {note}".strip()


def open_replies(schemas: Json, names: list[str], tag_fields: Mapping[str, str | None]) -> None:
    """Lets the named schemas hold enum values and union members that a later release adds.

    Each enum stays a closed list under its own name, which requests use as it is. A reply's field
    becomes "that enum, or any text". A tagged union gains a member for every other tag.
    """
    for name in names:
        for field, schema in schemas[name].get("properties", {}).items():
            if field != tag_fields.get(name):  # a tag is what tells the members apart
                _open(schema, schemas, owner=name, name=name + field.title().replace("_", ""))


def _open(schema: Json, schemas: Json, *, owner: str, name: str) -> None:
    """`name` is for an enum that has none: it is what openapi-python-client would call it."""
    if "discriminator" in schema:
        _open_union(schema, schemas, "Unknown" + owner.removesuffix("Page"))
        return
    members = schema.get("anyOf", [schema])
    for member in members:
        if "enum" in member:
            title = _RELEASED_TITLES.get(name, name)
            member |= _define(schemas, name, {"title": title, "enum": member.pop("enum")})
        for keyword, suffix in (("items", "Item"), ("additionalProperties", "Value")):
            if isinstance(inner := member.get(keyword), dict):
                _open(inner, schemas, owner=owner, name=name + suffix)
    if any("$ref" in member and "enum" in schemas[name_of(member)] for member in members):
        known = schema.get("anyOf") or [{"$ref": schema.pop("$ref")}]
        schema["anyOf"] = [*known, dict(LATER_VALUE)]


def _open_union(union: Json, schemas: Json, name: str) -> None:
    """The new member has the fields that all the others have, and a tag that none of them has."""
    members = union.pop("anyOf")
    tag, known = union["discriminator"]["propertyName"], list(union["discriminator"]["mapping"])
    first, *others = (schemas[name_of(member)] for member in members)
    shared = [field for field in first["required"] if all(field in o["required"] for o in others)]
    properties = {
        field: schema if all(other["properties"][field] == schema for other in others) else {}
        for field, schema in first["properties"].items()
        if field in shared
    }
    unknown = {
        "title": name,
        "description": f"Its `{tag}` is one that a later release adds. Ignore it.",
        "type": "object",
        "properties": properties | {tag: {"type": "string", "not": {"enum": known}}},
        "required": shared,
    }
    # Under `anyOf`, openapi-typescript would type the new tag as `string`, and testing the tag
    # would no longer narrow the union. It is last because openapi-python-client tries each in turn.
    union["oneOf"] = [*members, _define(schemas, name, unknown)]


def _define(schemas: Json, name: str, schema: Json) -> Json:
    if schemas.setdefault(name, schema) != schema:
        raise ValueError(f"Two schemas would be called {name} in the OpenAPI document; rename one.")
    return reference_to(name)
