"""The OpenAPI document is current, keeps what was released, and has true examples."""

import copy
import json
from pathlib import Path

import jsonschema_rs
import msgspec
import pytest

from gateway.web.api.router import create_api_router
from gateway.web.openapi.examples import REPLIES
from gateway.web.openapi.routes import documented_routes
from schemas.reading import read
from tests.support.waiting import eventually
from tests.support.world import STAFF, treat
from tests.web.api import released
from tests.web.api.walking import CLOSED_DOCUMENT, DOCUMENT, KEYED, OPERATIONS

COMMITTED = Path(__file__).parents[3] / "docs/openapi.json"
ROUTES = documented_routes(create_api_router())
SCHEMAS = CLOSED_DOCUMENT["components"]["schemas"]
REWRITE = "The API has changed. Run scripts/openapi, and commit what it writes."


def mistakes(example, schema):
    """Stricter than the document, which leaves room for new fields and values."""
    closed = {name: each | {"additionalProperties": False} for name, each in SCHEMAS.items()}
    whole = schema | {"components": {"schemas": closed}}
    validator = jsonschema_rs.Draft202012Validator(whole, validate_formats=True)
    return [f"{each.instance_path}: {each.message}" for each in validator.iter_errors(example)]


async def test_the_committed_document_is_the_one_that_is_served(world):
    served = (await world.running.client().get("/openapi.json")).json()
    is_current = json.loads(COMMITTED.read_text()) == served  # too long for pytest to compare
    assert is_current, REWRITE


def test_what_is_new_is_on_the_released_list():
    assert sorted(released.surface(DOCUMENT) - released.released()) == [], REWRITE


def test_nothing_released_has_gone():
    gone = sorted(released.released() - released.surface(DOCUMENT))
    assert gone == [], "Callers rely on these. Put them back, and add the new beside the old."


@pytest.mark.parametrize(
    ("place", "key", "missed"),
    [
        (["paths"], "/v1/programmes", "list_programmes is GET /v1/programmes"),
        (["components", "schemas", "Order", "properties"], "total", "Order.total may be Money"),
        (["components", "schemas", "Status", "enum"], 0, "Status may be accepted"),
        (["components", "schemas", "IssuedCodeType", "enum"], 0, "IssuedCode.type may be code"),
        (
            ["components", "schemas", "Order", "properties", "status", "anyOf"],
            0,
            "Order.status may be Status",
        ),
        (["webhooks"], "order.created", "the webhook order.created takes OrderCreated"),
        (
            ["paths", "/v1/programmes", "get", "parameters"],
            0,
            "list_programmes takes the query limit as integer",
        ),
    ],
    ids=["route", "field", "status", "literal", "known values", "webhook", "parameter"],
)
def test_a_rewrite_does_not_hide_a_removal(place, key, missed, tmp_path, monkeypatch):
    parent = smaller = copy.deepcopy(DOCUMENT)
    for step in place:
        parent = parent[step]
    del parent[key]
    listed = released.LIST.read_text()
    monkeypatch.setattr(released, "LIST", tmp_path / "released.txt")
    released.LIST.write_text(listed)
    released.record(smaller)
    assert missed in released.released() - released.surface(smaller)


def test_each_request_body_has_an_example_that_the_schema_and_the_gateway_accept():
    bodies = {route.operation_id: route.body for route in ROUTES}
    for operation in KEYED:
        if bodies[operation.name]:
            media = operation.declared["requestBody"]["content"]["application/json"]
            assert mistakes(media["example"], media["schema"]) == [], operation.name
            assert isinstance(read(media["example"], bodies[operation.name]), msgspec.Struct)


def test_each_reply_has_an_example():
    replies = {
        response["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]
        for operation in OPERATIONS
        for response in operation.declared["responses"].values()
        if "application/json" in response.get("content", {})
    }
    assert replies == REPLIES.keys(), "See gateway/web/openapi/examples.py."


@pytest.mark.parametrize("name", REPLIES)
def test_a_replys_example_fits_its_schema(name):
    (example,) = SCHEMAS[name]["examples"]
    schema = {"$ref": f"#/components/schemas/{name}"}
    assert mistakes(example, schema) == []
    assert mistakes(example | {"stray": 1}, schema)


def test_each_error_that_a_route_declares_is_a_problem_with_an_example_of_that_status():
    declared = {route.operation_id: route.contract.errors for route in ROUTES}
    for operation in KEYED:
        errors = {int(s): each for s, each in operation.declared["responses"].items() if s >= "400"}
        assert errors.keys() >= declared[operation.name].keys()
        for status, reference in errors.items():
            response = DOCUMENT["components"]["responses"][reference["$ref"].rpartition("/")[2]]
            assert response["content"]["application/problem+json"]["example"]["status"] == status
    for response in DOCUMENT["components"]["responses"].values():
        (media,) = response["content"].values()
        assert mistakes(media["example"], media["schema"]) == []


async def test_webhooks_arrive_as_they_are_described(world):
    await world.place(treat("giftpro"))
    await world.api.post(f"{STAFF}/webhooks/hr/test")
    await eventually(lambda: world.receiver.events("order.updated"))
    assert world.receiver.events("webhook.test")
    assert DOCUMENT["webhooks"].keys() == {*SCHEMAS["EventType"]["enum"], "webhook.test"}
    for delivery in world.receiver.deliveries:
        post = DOCUMENT["webhooks"][delivery.event["type"]]["post"]
        body = post["requestBody"]["content"][delivery.headers["content-type"]]
        assert mistakes(delivery.event, body["schema"]) == []
        signed_with = {name for name in delivery.headers if name.startswith("webhook-")}
        assert {header["name"] for header in post["parameters"]} == signed_with


@pytest.mark.parametrize(
    ("change", "allowed"),
    [({}, True), ({"type": "parcel.lost", "data": {}}, True), ({"data": {}}, False)],
    ids=["known", "unknown", "known but wrong"],
)
def test_a_validator_allows_an_unknown_event_and_still_checks_a_known_one(change, allowed):
    page = REPLIES["EventPage"] | {"data": [REPLIES["EventPage"]["data"][0] | change]}
    schema = {"$ref": "#/components/schemas/EventPage", "components": DOCUMENT["components"]}
    assert jsonschema_rs.Draft202012Validator(schema).is_valid(page) is allowed


def test_times_are_declared_as_times():
    assert SCHEMAS["Order"]["properties"]["created_at"]["format"] == "date-time"
    assert SCHEMAS["Tracking"]["properties"]["expected_at"]["anyOf"][0]["format"] == "date-time"
