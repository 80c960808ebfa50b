"""`refusals`: what an operator may declare to mean that nothing was done."""

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from providers.errors import ProviderError, ReadFailed
from schemas.reading import Invalid
from tests.providers.helpers import order_of

SKUS = {"gps": "CAFE10", "rewardops": "3011", "giftpro": "6"}


def error(kind, reason, message="Try another"):
    """As the arguments of a reply."""
    documents = {
        "giftpro": {"result": {"type": "error", "reason": reason, "messages": [message]}},
        "rewardops": {"result": {"error": {"reason": reason, "detail": message}}},
    }
    return {"data": documents[kind]} if kind in documents else {"text": reason}


@pytest.mark.parametrize("kind", SKUS)
async def test_only_that_status_with_that_reason_is_a_refusal(configured, kind):
    confirmed = [{"status": 409, "reason": "Not_Sold"}]
    adapter = await configured(refusals=confirmed)
    write = await adapter.prepare_order(await order_of(adapter, SKUS[kind]))
    cases = [
        (409, error(kind, "not sold"), "Refused"),
        (410, error(kind, "not sold"), "OutcomeUnknown"),
        (500, error(kind, "not sold"), "OutcomeUnknown"),
        (409, error(kind, "not sold twice"), "OutcomeUnknown"),
        (409, {"text": "<p>not sold</p>"}, "OutcomeUnknown"),
        (409, {"text": ""}, "OutcomeUnknown"),
    ]
    if kind != "gps":
        cases += [(409, error(kind, "not sold", "A duplicate order"), "OutcomeUnknown")]
    replies = [(status, body) for status, body, _ in (*cases, cases[0])]

    async def answer(_):
        status, body = replies.pop(0)
        return web.json_response(status=status, **body)

    async with RawTestServer(answer, host="127.0.0.1") as server:
        write.request.url = write.request.url.copy_with(port=server.port)
        for status, body, expected in cases:
            with pytest.raises(ProviderError) as raised:
                await adapter.http.send(write)
            assert type(raised.value).__name__ == expected, (status, body)
        # A refused read could pass for the end of a list.
        with pytest.raises(ReadFailed):
            await adapter.http.read("look", write.request, write.interpret)


@pytest.mark.parametrize("kind", ["gps"])
async def test_what_cannot_prove_that_nothing_was_done_is_refused_by_name(configured):
    for status in (200, 302, 408, 429, 499, 500, 504):
        with pytest.raises(Invalid, match=rf"refusals\[0\]\.status: .*{status}"):
            await configured(refusals=[{"status": status, "reason": "no"}])
    for reason in ("", "_", "duplicate_order", "Request timed out", "upstream_timeout"):
        with pytest.raises(Invalid, match=r"refusals\[0\]\.reason"):
            await configured(refusals=[{"status": 409, "reason": reason}])
