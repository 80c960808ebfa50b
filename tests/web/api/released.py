"""What callers may rely on, one fact a line. Run as a module, it adds what is new to the list."""

from pathlib import Path

from gateway.web.openapi.compatibility import LATER_VALUE
from tests.web.api.walking import DOCUMENT

LIST = Path(__file__).with_name("released.txt")
_HEADING = "# The released API. scripts/openapi adds lines. Removing one breaks a caller.\n"


def released():
    return {line for line in LIST.read_text().splitlines() if not line.startswith("#")}


def surface(document):
    facts = set()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            facts.add(f"{operation['operationId']} is {method.upper()} {path}")
            facts.update(f"{operation['operationId']} {fact}" for fact in _about(operation))
    for event, methods in document["webhooks"].items():
        facts.update(f"the webhook {event} {fact}" for fact in _about(methods["post"]))
    schemas = document["components"]["schemas"]
    for name, schema in schemas.items():
        facts.update(f"{name} may be {word}" for word in schema.get("enum", []))
        for field, declared in schema.get("properties", {}).items():
            kinds = _kinds(declared) + _kinds(declared, schemas)
            facts.update(f"{name}.{field} may be {kind}" for kind in kinds)
    return facts


def _about(operation):
    for parameter in operation.get("parameters", []):
        if parameter["in"] != "path":
            for kind in _kinds(parameter["schema"]):
                yield f"takes the {parameter['in']} {parameter['name']} as {kind}"
    for media in operation.get("requestBody", {}).get("content", {}).values():
        yield from (f"takes {kind}" for kind in _kinds(media["schema"]))
    for status, response in operation["responses"].items():
        if status < "400":
            for media_type, media in response.get("content", {"": None}).items():
                named = media_type == "application/json"
                body = " ".join(_kinds(media["schema"])) if named else media_type
                yield f"answers {status} {body}".strip()


def _kinds(schema, schemas=None):
    """Given `schemas`, a named enum is spelt out. Room for later values stands in for no other."""
    if schema == LATER_VALUE:
        return ["a later value"]
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return [kind for member in members for kind in _kinds(member, schemas)]
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return schemas[name].get("enum", [name]) if schemas else [name]
    if "items" in schema:
        return [f"a list of {kind}" for kind in _kinds(schema["items"], schemas)]
    return schema.get("enum") or [schema.get("type", "anything")]


def record(document):
    LIST.write_text(_HEADING + "".join(f"{f}\n" for f in sorted(released() | surface(document))))


if __name__ == "__main__":
    record(DOCUMENT)
