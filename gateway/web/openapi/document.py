"""The OpenAPI 3.1 document, built from the handlers that are served."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import msgspec
from litestar import Router

from gateway.web.api.health import Liveness, Readiness
from gateway.web.openapi.compatibility import describe_defaults, open_replies
from gateway.web.openapi.components import Components
from gateway.web.openapi.examples import PROBLEMS, Json
from gateway.web.openapi.routes import DocumentedRoute, documented_routes
from gateway.web.openapi.webhooks import BODIES, webhooks
from gateway.web.parsing import MAX_KEY_LENGTH
from gateway.web.problems import MEDIA_TYPE as PROBLEM_MEDIA_TYPE
from schemas.pages import Problem

_DESCRIPTION = """\
One catalogue and order API, whichever provider is behind a programme.

- Errors are RFC 9457 problems. Branch on `code`; `errors` names every bad field.
- Amounts are decimal text, beside their currency. Times are RFC 3339, in UTC.
- A field or query parameter that is not listed here is refused, never ignored.
- A later release may add fields, enum values and types of event to a reply.
- Every reply carries an `X-Request-Id`, which finds it in the logs.
- After a 5xx or no answer, send the same request with the same `Idempotency-Key`.
"""

_JSON = "application/json"
_TEXT = {"type": "string"}
_WITHOUT_BODY = (204, 304)

# The name and usual meaning of each error. A route may give a meaning of its own.
_ERRORS = {
    400: ("Unreadable", "The request could not be read."),
    401: ("Unauthenticated", "The API key is missing or unknown."),
    403: ("Forbidden", "The key lacks the scope."),
    404: ("NotFound", "It does not exist, or this key may not see it."),
    408: ("TooSlow", "The body did not arrive in time."),
    409: ("Conflict", "It cannot be done as things stand."),
    410: ("Gone", "Retention has removed it."),
    413: ("TooLarge", "The body is too large."),
    422: ("Unacceptable", "A field or parameter is not acceptable."),
    429: ("RateLimited", "The key is over its rate limit."),
    500: ("Failed", "The gateway failed."),
    502: ("ProviderFailed", "The provider gave no usable answer."),
    503: ("Unavailable", "Unavailable for now. Try again."),
}
_ON_ANY_ROUTE = (400, 401, 422, 429, 500, 503)

_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": True,
    "description": "Yours to choose, and the same on every retry. One key acts once.",
    "schema": {"type": "string", "minLength": 1, "maxLength": MAX_KEY_LENGTH},
    "example": "award-1041",
}
_RETRY_AFTER = {"Retry-After": {"description": "Seconds to wait.", "schema": {"type": "integer"}}}
_REPLAYED = {
    "Idempotent-Replayed": {"description": "`true` if the key was used before.", "schema": _TEXT}
}


def openapi_document(router: Router) -> Json:
    routes = documented_routes(router)
    types = [Problem, Liveness, Readiness, *BODIES]
    for route in routes:
        types += filter(None, (route.query, route.body, route.result))
    components = Components(types)
    paths: Json = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, components)
    paths |= _keyless_paths(components)
    errors = {name: _error(status, components) for status, (name, _) in _ERRORS.items()}
    operations = [operation for path in paths.values() for operation in path.values()]
    posts = webhooks(components)
    tags = (operation["tags"][0] for operation in operations)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Rewards gateway",
            "version": version("rewards-gateway"),
            "description": _DESCRIPTION,
        },
        "tags": [{"name": tag} for tag in dict.fromkeys(tags)],
        "paths": paths,
        "webhooks": posts,
        "components": {
            "schemas": _schemas(components, operations, errors, posts),
            "responses": errors,
            "securitySchemes": {
                "apiKey": {
                    "type": "http",
                    "scheme": "bearer",
                    "description": "The `key` of a `[clients]` table in the configuration.",
                }
            },
        },
    }


def _schemas(components: Components, operations: list[Json], *also_sent: Json) -> Json:
    """Those in use, adjusted for whether a caller writes them or reads them."""
    schemas = components.used_by(operations, *also_sent)
    for schema in components.used_by([each.get("requestBody") for each in operations]).values():
        describe_defaults(schema)
    replies = components.used_by([each["responses"] for each in operations], *also_sent)
    open_replies(schemas, list(replies), components.tag_fields)
    return dict(sorted(schemas.items()))


def _operation(route: DocumentedRoute, components: Components) -> Json:
    summary, _, details = route.docstring.partition("\n\n")
    scopes = [scope.value for scope in route.scopes]
    access = f"Needs the scope `{'` or `'.join(scopes)}`." if scopes else "Any valid key will do."
    operation: Json = {
        "operationId": route.operation_id,
        "tags": [route.tag],
        "summary": " ".join(summary.split()).removesuffix("."),
        "description": f"{details}\n\n{access}".strip(),
        "security": [{"apiKey": [scope]} for scope in scopes] or [{"apiKey": []}],
        "parameters": _parameters(route, components),
        "responses": _successes(route, components) | _failures(route),
    }
    if body := route.body:
        media = {"schema": components.schema(body)}
        if route.contract.example is not None:
            media["example"] = msgspec.to_builtins(route.contract.example)
        required = bool(components.definition(body).get("required"))
        operation["requestBody"] = {"required": required, "content": {_JSON: media}}
    return operation


def _parameters(route: DocumentedRoute, components: Components) -> list[Json]:
    parameters = [_path_parameter(name) for name in route.path_parameters]
    if query := route.query:
        definition = components.definition(query)
        for name, field in definition["properties"].items():
            schema = _without_null(field)
            parameter = {"name": name, "in": "query", "required": name in definition["required"]}
            if description := schema.pop("description", None):
                parameter["description"] = description
            parameters.append(parameter | {"schema": schema})
    if route.contract.idempotent:
        parameters.append(_IDEMPOTENCY_KEY)
    elif route.contract.optionally_idempotent:
        parameters.append(_IDEMPOTENCY_KEY | {"required": False})
    for name, effect in route.contract.headers.items():
        parameters.append({"name": name, "in": "header", "description": effect, "schema": _TEXT})
    return parameters


def _path_parameter(name: str) -> Json:
    return {"name": name, "in": "path", "required": True, "schema": _TEXT}


def _without_null(field: Json) -> Json:
    """A query string has no null: the parameter is left out."""
    schema = {keyword: value for keyword, value in field.items() if value is not None}
    members = [member for member in schema.pop("anyOf", []) if member != {"type": "null"}]
    if len(members) > 1:
        return schema | {"anyOf": members}
    return schema | members[0] if members else schema


def _successes(route: DocumentedRoute, components: Components) -> Json:
    result, contract = route.result, route.contract
    content = {
        media_type: {"schema": components.schema(result) if media_type == _JSON else _TEXT}
        for media_type in contract.media_types
        if result or media_type != _JSON
    }
    responses: Json = {}
    for status, meaning in (contract.statuses or {route.status_code: "Done."}).items():
        response = responses[str(status)] = {"description": meaning}
        if content and status not in _WITHOUT_BODY:
            response["content"] = content
        if contract.idempotent or contract.optionally_idempotent:
            response["headers"] = _REPLAYED
    return responses


def _failures(route: DocumentedRoute) -> Json:
    has_body = route.method != "GET"
    applies = {403: route.scopes, 404: route.path_parameters, 408: has_body, 413: has_body}
    responses = {}
    for status, (name, _) in _ERRORS.items():
        if status in _ON_ANY_ROUTE or status in route.contract.errors or applies.get(status):
            response = responses[str(status)] = {"$ref": f"#/components/responses/{name}"}
            if status in route.contract.errors:
                response["description"] = route.contract.errors[status]
    return responses


def _error(status: int, components: Components) -> Json:
    media = {"schema": components.schema(Problem), "example": PROBLEMS[status]}
    response: Json = {"description": _ERRORS[status][1], "content": {PROBLEM_MEDIA_TYPE: media}}
    return response | {"headers": _RETRY_AFTER} if status in (429, 503) else response


def _keyless_paths(components: Components) -> Json:
    def get(name: str, summary: str, responses: Mapping[int, Json], **more: Any) -> Json:
        operation = {"operationId": name, "tags": ["Without a key"], "summary": summary}
        by_status = {str(status): response for status, response in responses.items()}
        return {"get": operation | {"security": [], "responses": by_status} | more}

    def response(meaning: str, body: Any, media_type: str = _JSON) -> Json:
        return {
            "description": meaning,
            "content": {media_type: {"schema": components.schema(body)}},
        }

    return {
        "/healthz": get(
            "check_liveness", "Whether the process answers", {200: response("It does.", Liveness)}
        ),
        "/readyz": get(
            "check_readiness",
            "Whether to send this gateway requests",
            {
                200: response("The store was reached and each catalogue tried.", Readiness),
                503: response("Starting or draining. The body says which.", Readiness),
            },
        ),
        "/pingbacks/{token}": get(
            "receive_pingback",
            "A provider's signal that an order has changed",
            {204: {"description": "The same empty answer, whatever the token."}},
            parameters=[_path_parameter("token")],
        ),
    }
