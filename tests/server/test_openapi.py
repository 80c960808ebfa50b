import json
import re
from enum import StrEnum
from typing import Literal

import msgspec
import pytest
import schemathesis
from litestar import Controller, Response, get, post
from litestar.di import NamedDependency
from litestar.params import JSONBody
from playwright.async_api import async_playwright

from gateway.config import Scope
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.router import create_api_router
from gateway.web.openapi.compatibility import LATER_VALUE
from gateway.web.openapi.document import openapi_document
from schemas.money import Money
from schemas.pages import Page, PageQuery
from tests.support.harness import running_gateway
from tests.support.programs import require_program


class Paper(StrEnum):
    PLAIN = "plain"


class Gift(msgspec.Struct):
    price: Money
    paper: Paper
    gift_tag: Literal["blank"] | None
    ribbons: list[Literal["red", "gold"]]
    layers: dict[str, Paper]


class GiftRequest(msgspec.Struct):
    price: Money | None = None
    paper: Paper = Paper.PLAIN


class GiftController(Controller):
    tags = ("Gifts",)

    @get(
        "/programmes/{programme:str}/gifts",
        operation_id="list_gifts",
        guards=[requires_scope(Scope.CATALOGUE_READ), requires_programme],
        contract=Contract(statuses={200: "A page.", 304: "Same."}),
    )
    async def list_gifts(self, params: NamedDependency[PageQuery]) -> Response[Page[Gift]]:
        """List gifts.

        Newest first.
        """

    @post(
        "/gifts",
        operation_id="give",
        status_code=200,
        contract=Contract(errors={409: "Too late."}, example={"price": None}, idempotent=True),
    )
    async def give(self, data: JSONBody[GiftRequest]) -> None:
        """Give one."""


def operations(document):
    return [operation for path in document["paths"].values() for operation in path.values()]


def test_a_declaration_becomes_an_operation():
    document = openapi_document(create_api_router([GiftController]))
    listing = document["paths"]["/v1/programmes/{programme}/gifts"]["get"]
    assert (listing["operationId"], listing["summary"]) == ("list_gifts", "List gifts")
    assert listing["description"] == "Newest first.\n\nNeeds the scope `catalogue:read`."
    assert listing["security"] == [{"apiKey": ["catalogue:read"]}]
    assert {each["name"]: each["schema"] for each in listing["parameters"]} == {
        "programme": {"type": "string"},
        "limit": {"type": "integer", "minimum": 1, "maximum": 200, "default": 50},
        "cursor": {"type": "string", "maxLength": 1000},
    }
    page = listing["responses"]["200"]["content"]["application/json"]["schema"]
    assert page == {"$ref": "#/components/schemas/GiftPage"}
    assert "content" not in listing["responses"]["304"]
    assert "PageQuery" not in document["components"]["schemas"]

    giving = document["paths"]["/v1/gifts"]["post"]
    assert [(p["name"], p["required"]) for p in giving["parameters"]] == [("Idempotency-Key", True)]
    assert giving["requestBody"]["content"]["application/json"]["example"] == {"price": None}
    assert " ".join(giving["responses"]) == "200 400 401 408 409 413 422 429 500 503"
    conflict = {"$ref": "#/components/responses/Conflict", "description": "Too late."}
    assert giving["responses"]["409"] == conflict
    shared = document["components"]["responses"]["Conflict"]
    assert list(shared["content"]) == ["application/problem+json"]


def named(name):
    return {"$ref": f"#/components/schemas/{name}"}


def test_every_enum_in_a_reply_is_open_and_has_a_name():
    schemas = openapi_document(create_api_router([GiftController]))["components"]["schemas"]
    gift = schemas["Gift"]["properties"]
    assert gift["paper"] == {"anyOf": [named("Paper"), LATER_VALUE]}
    assert gift["gift_tag"] == {"anyOf": [named("GiftGiftTag"), {"type": "null"}, LATER_VALUE]}
    assert gift["ribbons"]["items"] == {"anyOf": [named("GiftRibbonsItem"), LATER_VALUE]}
    assert gift["layers"]["additionalProperties"] == gift["paper"]
    assert schemas["Paper"]["enum"] == ["plain"]
    assert schemas["GiftRibbonsItem"]["enum"] == ["gold", "red"]


def test_a_requests_enum_is_closed_and_its_default_is_in_words():
    schemas = openapi_document(create_api_router([GiftController]))["components"]["schemas"]
    assert schemas["GiftRequest"]["properties"] == {
        "price": {"anyOf": [named("Money"), {"type": "null"}]},
        "paper": named("Paper") | {"description": 'Default: `"plain"`.'},
    }


def test_the_document_is_valid_and_its_names_suit_a_generated_client():
    document = json.loads(json.dumps(openapi_document(create_api_router())))
    schemathesis.openapi.from_dict(document).validate()
    assert all(re.fullmatch(r"[A-Z][A-Za-z]+", name) for name in document["components"]["schemas"])
    names = [operation["operationId"] for operation in operations(document)]
    assert sorted(names) == sorted(set(names))
    assert [op["operationId"] for op in operations(document) if not op["summary"]] == []


@pytest.mark.parametrize("path", ["/docs", "/docs/"])
async def test_the_docs_render_with_nothing_from_another_host(store_settings, path):
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    chromium = require_program("chromium")
    async with running_gateway({}, store_settings) as running, async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=flags)
        page = await browser.new_page()
        page.set_default_timeout(0)  # Swagger UI is slow under load, and pytest has a time limit
        fetched, complaints = [], []
        page.on("request", lambda request: fetched.append(request.url))
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        await page.goto(running.url + path)
        await page.get_by_text("Whether the process answers").click()
        await page.get_by_role("button", name="Try it out").click()
        await page.get_by_role("button", name="Execute").click()
        assert '"alive": true' in await page.locator(".live-responses-table").inner_text()
        document = openapi_document(create_api_router())
        shown = len(operations(document)) + len(document["webhooks"])
        assert await page.locator(".opblock").count() == shown
        await browser.close()
    assert complaints == []
    assert [url for url in fetched if not url.startswith((running.url, "data:"))] == []


async def test_only_the_named_assets_are_served(store_settings):
    async with running_gateway({}, store_settings) as running:
        assert (await running.client().get("/docs/LICENSE")).status_code == 404
