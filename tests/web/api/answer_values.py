"""The values that each field of an answer under /v1/programmes may hold, by an API document.

`python -m tests.web.api.answer_values VERSION` records those of `docs/openapi.json` for a release.
"""

import json
import sys
from pathlib import Path

FOLDER = Path(__file__).with_name("released_answers")
_DOCUMENT = Path(__file__).parents[3] / "docs/openapi.json"


def values_by_field(document):
    """`{"Order.status": {'"held"': "Status"}}`: each value, and the enum or field that allows it.

    A value is a quoted word, a JSON type, or `absent`. A union's event types count as its words.
    """
    fields, pending, seen = {}, [], set()

    def resolve(node):
        _, _, section, name = node["$ref"].split("/")
        return name, document["components"][section][name]

    def values(schema, source, *, named=False):
        if "$ref" in schema:
            name, target = resolve(schema)
            if "properties" not in target:
                return values(target, source if named else name, named=True)
            pending.append((name, target))
            tag = _words(target["properties"].get("type", {}))
            return dict.fromkeys(["object", *(tag if len(tag) == 1 else [])], source)
        members = [each for key in ("anyOf", "oneOf", "allOf") for each in schema.get(key, [])]
        members += [
            schema[key]
            for key in ("items", "additionalProperties")
            if isinstance(schema.get(key), dict)
        ]
        kinds = schema.get("type", [])
        found = dict.fromkeys(
            _words(schema) or ([kinds] if isinstance(kinds, str) else kinds), source
        )
        for member in members:
            found |= values(member, source, named=named)
        return found

    for path, methods in document["paths"].items():
        for operation in methods.values() if path.startswith("/v1/programmes") else ():
            for response in operation["responses"].values():
                described = resolve(response)[1] if "$ref" in response else response
                for media in described.get("content", {}).values():
                    values(media.get("schema", {}), path)
    while pending:
        name, schema = pending.pop()
        if name not in seen:
            seen.add(name)
            for field, declared in schema["properties"].items():
                place = f"{name}.{field}"
                fields[place] = values(declared, place)
                if field not in schema.get("required", []):
                    fields[place]["absent"] = place
    return fields


def _words(schema):
    words = [schema["const"]] if "const" in schema else schema.get("enum", [])
    return [json.dumps(word) for word in words]


def unreadable(document, released):
    """What a release's client cannot read, as `SOURCE may be VALUE`. It ignores new fields."""
    found = set()
    for place, values in values_by_field(document).items():
        if (known := released.get(place)) is None:
            continue
        has_words = any(value.startswith('"') for value in values)
        for value, source in values.items():
            # Beside words, `string` only publishes the enum as open.
            if value in known or (value == "string" and has_words):
                continue
            if not (value.startswith('"') and "string" in known):
                found.add(f"{source} may be {value}")
    return found


def as_text(document):
    fields = values_by_field(document)
    return "".join(f"{' '.join([place, *sorted(fields[place])])}\n" for place in sorted(fields))


def of_release(version):
    lines = map(str.split, (FOLDER / f"{version}.txt").read_text().splitlines())
    return {place: set(values) for place, *values in lines}


if __name__ == "__main__":
    (FOLDER / f"{sys.argv[1]}.txt").write_text(as_text(json.loads(_DOCUMENT.read_text())))
