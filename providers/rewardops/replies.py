"""What a reply from RewardOps proves, and the several envelopes that it may come in."""

import re
from collections.abc import Mapping
from typing import Any

from providers.calls import code_for, json_or_none, unexpected
from providers.decoding import decode, member, optional_text, parse, word
from providers.errors import NotSent, OutOfFunds, Refused
from providers.http import Reply
from providers.paging import Sheet
from providers.rewardops import wire

# By status, phrases of the vendor's error document that make a definite refusal, with our code for
# each. The empty phrase is any such document.
Refusals = Mapping[int, Mapping[str, str]]

_INVALID_ORDER = {
    "balance": "insufficient_balance",
    "escrow": "insufficient_balance",
    "stock": "product_unavailable",
    "available": "product_unavailable",
    "inactive": "product_unavailable",
    "order_token": "product_unavailable",
    "deliver": "not_deliverable",
    "that address": "not_deliverable",
    "": "invalid_order",
}
_INVALID_REQUEST = {"already refunded": "already_refunded", "": "invalid_request"}
ORDER_REFUSALS: Refusals = {
    400: _INVALID_ORDER,
    422: _INVALID_ORDER,
    404: {"": "product_unavailable"},
    401: {"": "outside_domain"},
}
REFUSALS: Refusals = {
    400: _INVALID_REQUEST,
    422: _INVALID_REQUEST,
    404: {"": "not_found"},
    401: {"": "not_found"},  # someone else's order or item
}
# A list that is someone else's must not pass for an empty one.
LIST_REFUSALS: Refusals = {**REFUSALS, 401: {"": "outside_domain"}}
# A conflict over an item's status is a no. Over a new order, it may mean that the order exists.
ITEM_REFUSALS: Refusals = {**REFUSALS, 409: {"": "invalid_transition"}}

_OUTSIDE_DOMAIN = "RewardOps says that this is not ours; check program_id and supplier_id"
_ABOUT_OUR_TOKEN = re.compile(r"(?<!order[_ ])token|credential", re.IGNORECASE)


def rejects_token(reply: Reply) -> bool:
    """The reference says 403 with an error document; the vendor's SDK expects a bare 401.

    A 401 with an error document is the reference's answer for a resource outside our domain.
    """
    if reply.status not in (401, 403):
        return False
    challenge: str = reply.headers.get("www-authenticate", "").lower()
    error = member(json_or_none(reply), "result", "error")
    if not isinstance(error, dict):
        return challenge.startswith("bearer")
    blamed = "invalid_token" in challenge or _ABOUT_OUR_TOKEN.search(_said(error))
    return reply.status == 403 or bool(blamed)


def succeeded(reply: Reply, refusals: Refusals) -> Any:
    """The JSON of a success, or None for an empty one. Anything else raises what it proves."""
    data = json_or_none(reply)
    error = member(data, "result", "error")
    failed = error or member(data, "error") or word(str(member(data, "status"))) == "error"
    if 200 <= reply.status < 300 and not failed:
        return parse(reply.body) if data is None and reply.text else data
    if not isinstance(error, dict):
        raise unexpected(reply)
    said = _said(error)
    code = code_for(said, refusals.get(reply.status, {}))
    if code is None:
        raise unexpected(reply, said, vendor_code=optional_text(member(error, "reason")))
    if code == "outside_domain":
        # A new order waits in the queue until the setting is fixed.
        kind = NotSent if refusals is ORDER_REFUSALS else Refused
        raise kind(code, _OUTSIDE_DOMAIN, said=said)
    if code == "insufficient_balance" and "escrow" in said.lower():
        raise OutOfFunds(code, said=said)
    raise Refused(code, said=said)


def _said(error: object) -> str:
    return str(member(error, "detail") or member(error, "reason") or "")


def one(data: Any, name: str) -> Any:
    """From `result.order`, `result.orders[0]` or `result` itself; likewise for an item."""
    result = member(data, "result")
    listed = result if isinstance(result, list) else member(result, f"{name}s")
    if member(result, "id") is None and isinstance(listed, list) and len(listed) == 1:
        return listed[0]
    return member(result, name) or result


def parse_page(data: Any, name: str, number: int) -> Sheet:
    """Page `number` of a list, from `result.items`, `result.orders` or a bare `result`."""
    result = member(data, "result")
    entries = result if isinstance(result, list) else member(result, name)
    if not isinstance(entries, list):
        raise ValueError("expected a list")
    stated = member(data, "pagination")
    if not stated:
        return Sheet(entries)
    paging = decode(stated, wire.Pagination)
    more = paging.next is not None or (paging.pages or 0) > (paging.current or number)
    return Sheet(entries, more, paging.count)
