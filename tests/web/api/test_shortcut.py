import httpx
import pytest

from gateway.web import app
from gateway.web.responses import Answer
from schemas.pages import Page
from tests.support.world import KEY, STAFF, open_world

REQUESTS = [
    ("GET", f"{STAFF}/products?limit=2"),
    ("GET", f"{STAFF}//products/?limit=2"),
    ("GET", f"{STAFF}/products?limit=2&limit=3"),
    ("GET", f"{STAFF}/products?colour=red"),
    ("GET", f"{STAFF}/products/a%20b"),
    ("GET", "/v1/programmes/sales/products"),
    ("GET", "/v1/admin/connections"),
    ("GET", "/v1/nothing"),
    ("HEAD", f"{STAFF}/products"),
    ("POST", f"{STAFF}/products"),
    ("POST", f"{STAFF}/quotes"),
]


async def test_the_shortcut_answers_as_the_long_way_does(store_settings, monkeypatch):
    async def answers(gateway):
        headers = {"Authorization": f"Bearer {KEY}", "X-Request-Id": "same"}
        transport = httpx.ASGITransport(app.create_app(gateway))
        async with httpx.AsyncClient(transport=transport, base_url="http://gateway") as client:
            replies = [await client.request(*each, headers=headers) for each in REQUESTS]
        for reply in replies:
            reply.headers.pop("x-catalogue-age", None)
        return [(reply.status_code, dict(reply.headers), reply.content) for reply in replies]

    async with open_world(store_settings) as world:
        quick = await answers(world.gateway)
        monkeypatch.setattr(app, "with_shortcuts", lambda litestar: litestar)
        assert await answers(world.gateway) == quick
    assert {status for status, *_ in quick} == {200, 403, 404, 405, 422}


@pytest.mark.parametrize(
    "answer",
    [
        Answer(b"{}", headers={"ETag": '"1"'}),
        Answer(Page(["é"]), status=201),
        Answer(None, status=304),
        Answer(b"a,b", media_type="text/csv"),
    ],
)
async def test_an_answer_sends_what_litestar_would(answer):
    async def sent_by(respond):
        messages = []

        async def send(message):
            messages.append(message)

        await respond({"type": "http"}, None, send)
        return messages

    assert await sent_by(answer) == await sent_by(answer.to_asgi())
