"""What callers may rely on, one fact a line. Run as a module, it adds what is new to the list."""

from pathlib import Path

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
    for name, schema in document["components"]["schemas"].items():
        facts.update(f"{name} may be {word}" for word in schema.get("enum", []))
        for field, declared in schema.get("properties", {}).items():
            facts.update(f"{name}.{field} may be {kind}" for kind in _kinds(declared))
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


def _kinds(schema):
    if "anyOf" in schema:
        return [kind for member in schema["anyOf"] for kind in _kinds(member)]
    if "$ref" in schema:
        return [schema["$ref"].rpartition("/")[2]]
    if "items" in schema:
        return [f"a list of {kind}" for kind in _kinds(schema["items"])]
    return schema.get("enum") or [schema.get("type", "anything")]


def record(document):
    LIST.write_text(_HEADING + "".join(f"{f}\n" for f in sorted(released() | surface(document))))


if __name__ == "__main__":
    record(DOCUMENT)
