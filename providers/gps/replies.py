"""What a reply from GPS proves. Its errors are plain text."""

from collections.abc import Mapping

from providers.calls import code_for, unexpected
from providers.errors import NotSent, Refused
from providers.http import Reply

# By status, the phrases that make a definite refusal, with our code for each. The empty phrase is
# any plain text: GPS documents that a 422 with a message is a refusal, whatever the wording.
Refusals = Mapping[int, Mapping[str, str]]

ORDER_REFUSALS: Refusals = {
    404: {"product": "product_unavailable"},
    422: {
        "can't be delivered to this country": "not_deliverable",
        "unrecognised country": "not_deliverable",
        "isn't available to order": "product_unavailable",
        "unrecognised product": "product_unavailable",
        "is not supplied by supplier": "product_unavailable",
        "may have been deleted": "product_unavailable",
        "": "invalid_order",
    },
}
SUPPLIER_REFUSALS: Refusals = {
    404: {"order": "not_found"},
    422: {
        "valid url": "invalid_order",
        "can't be blank": "invalid_order",
        "": "invalid_transition",
    },
}
_KEY_REJECTED = ("http token: access denied", "permission to use")


def succeeded(reply: Reply, refusals: Refusals | None = None, *, call: str = "this call") -> bytes:
    """The body of a success. Anything else raises what it proves."""
    if 200 <= reply.status < 300:
        return reply.body
    said = reply.text.removeprefix("\ufeff")
    # A page or a JSON document comes from something in front of GPS.
    if not said or said.startswith(("<", "{")):
        raise unexpected(reply)
    if reply.status == 403 and any(phrase in said.lower() for phrase in _KEY_REJECTED):
        message = f"GPS rejected the token for {call}; check it and its permissions"
        raise NotSent("credentials_rejected", message)
    if code := code_for(said, (refusals or {}).get(reply.status, {})):
        raise Refused(code, said=said)
    raise unexpected(reply, said)
