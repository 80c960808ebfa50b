"""The requests that the gateway sends to a platform's receiver."""

from typing import get_args, get_type_hints

from gateway.web.openapi.components import Components
from gateway.web.openapi.examples import Json
from schemas.webhooks import EventPage, WebhookTest

(_LISTED,) = get_args(get_type_hints(EventPage)["data"])
BODIES = (*get_args(_LISTED), WebhookTest)

_DESCRIPTION = """\
Signed as Standard Webhooks describes. Verify the signature before you read the body.

An event may arrive more than once, and out of order. Answer 2xx to a `type` that you do not know.\
"""
_HEADERS = {
    "webhook-id": "The event's `id`, which is the same on every attempt.",
    "webhook-timestamp": "When this attempt was signed, in Unix seconds. Refuse an old one.",
    "webhook-signature": (
        "`v1,` and the base64 HMAC-SHA256 of `{webhook-id}.{webhook-timestamp}.{body}`. The key is "
        "the endpoint's secret after `whsec_`, decoded from base64. While a secret is rotated "
        "there are several, with spaces between them, and one match is enough."
    ),
}
_ANSWERS = {
    "2XX": "Delivered.",
    "410": "The endpoint is disabled.",
    "429": "The whole endpoint pauses, for `Retry-After` seconds if you send that.",
    "default": "The event is retried. A redirect is never followed.",
}


def webhooks(components: Components) -> Json:
    """One for each type of event."""
    return {body.__struct_config__.tag: {"post": _post(components.schema(body))} for body in BODIES}


def _post(body: Json) -> Json:
    header = {"in": "header", "required": True, "schema": {"type": "string"}}
    return {
        "description": _DESCRIPTION,
        "parameters": [{"name": name, "description": it} | header for name, it in _HEADERS.items()],
        "requestBody": {"required": True, "content": {"application/json": {"schema": body}}},
        "responses": {status: {"description": meaning} for status, meaning in _ANSWERS.items()},
    }
