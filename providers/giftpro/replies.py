"""What a reply from GiftPro proves, and the several envelopes that it may come in."""

import re
from collections.abc import Mapping
from typing import Any

from providers.calls import code_for, json_or_none, unexpected
from providers.decoding import decode, member, optional_text, parse, word
from providers.errors import NotSent, Refused
from providers.giftpro import wire
from providers.http import Reply
from providers.refusals import speaks_of_duplicate

# GiftPro's `reason`, and our code for it. Only the first five are documented.
REFUSALS = {
    "invalid json syntax": "invalid_request",
    "missing required field": "invalid_request",
    "missing required params": "invalid_request",
    "invalid params": "invalid_request",
    "location not allowed": "location_not_allowed",
    "order already refunded": "already_refunded",
    "voucher used": "voucher_used",
    "out of stock": "product_unavailable",
    "insufficient balance": "insufficient_balance",
    "code not redeemable": "code_not_spendable",
    "not partially redeemable": "whole_balance_only",
}
# That a refund is refused in these two cases is documented, but not under which reasons.
REFUND_WORDING = {
    "already refunded": "already_refunded",
    "already been refunded": "already_refunded",
    "been used": "voucher_used",
    "been redeemed": "voucher_used",
    "used voucher": "voucher_used",
    "vouchers used": "voucher_used",
    "must be unused": "voucher_used",
}
# Which status goes with which reason is not documented.
REFUSING_STATUSES = (200, 400, 402, 403, 404, 422)
_ABOUT_THE_KEY = ("key", "auth", "credential", "permission")
_BASIC_CHALLENGE = re.compile(r"(^|,)\s*basic(\s|,|$)", re.IGNORECASE)
_KEY_REJECTED = "GiftPro rejected the call; check api_key"


def succeeded(
    reply: Reply,
    *,
    not_found: str = "not_found",
    invalid: str = "invalid_request",
    wording: Mapping[str, str] | None = None,
) -> Any:
    """The JSON of a success, or None for an empty one. Anything else raises what it proves."""
    data = json_or_none(reply)
    challenge = reply.headers.get("www-authenticate", "")
    if reply.status == 401 and data is None and _BASIC_CHALLENGE.search(challenge):
        raise NotSent("credentials_rejected", _KEY_REJECTED)
    result = member(data, "result")
    error = decode(result, wire.Result) if isinstance(result, dict) else wire.Result()
    if word(error.type) != "error":
        if not 200 <= reply.status < 300:
            raise unexpected(reply)
        return parse(reply.body) if data is None and reply.text else data
    messages = error.messages if isinstance(error.messages, list) else [error.messages]
    said = " ".join(str(message) for message in messages if message) or error.reason
    code = code_for(word(f"{error.reason} {said}"), wording or {})
    code = code or REFUSALS.get(word(error.reason))
    about_key = any(phrase in word(error.reason) for phrase in _ABOUT_THE_KEY)
    if reply.status == 401 or (reply.status == 403 and about_key):
        raise NotSent("credentials_rejected", _KEY_REJECTED)
    if speaks_of_duplicate(f"{error.reason} {said}"):
        raise unexpected(reply, said, vendor_code=error.reason)
    if reply.status == 404 and code in (None, "invalid_request"):
        raise Refused(not_found, said=said)
    if code and reply.status in REFUSING_STATUSES:
        raise Refused(invalid if code == "invalid_request" else code, said=said)
    raise unexpected(reply, said, vendor_code=error.reason)


def is_bare_404(reply: Reply) -> bool:
    """Whether a reply is a 404 with no error document, and so may come from a proxy."""
    kind = optional_text(member(json_or_none(reply), "result", "type"))
    return reply.status == 404 and word(kind) != "error"


def many(data: Any) -> list[Any]:
    """From a bare array, a `data` wrapper, or an object whose values are the entries."""
    if (wrapped := member(data, "data")) is not None:
        data = wrapped
    if isinstance(data, dict) and all(isinstance(entry, dict) for entry in data.values()):
        return list(data.values())
    if not isinstance(data, list):
        raise ValueError("expected a list")
    return data


def one(data: Any) -> dict[str, Any]:
    """From an object, a `data` wrapper, or an array of one."""
    data = member(data, "data") or data
    (entry,) = data if isinstance(data, list) else [data]
    if not isinstance(entry, dict):
        raise ValueError("expected an object")
    return entry
