"""Schemathesis calls every operation: no 5xx, and no reply outside the document.

For a longer run: FUZZ_SEED=2 FUZZ_EXAMPLES=200 scripts/test tests/web/api/test_fuzzing.py
"""

import asyncio
import os
import re
import uuid
from urllib.parse import quote

import hypothesis
import pytest
import requests
import schemathesis
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from gateway.config import Scope
from tests.operations.support import sell
from tests.support.mail import MailRelay
from tests.support.world import (
    ADDRESS,
    CUSTOMER,
    KEY,
    PROVIDERS,
    STAFF,
    basket,
    gbp,
    placed_as,
    treat,
)
from tests.system.served import served_world
from tests.web.api.walking import CLOSED_DOCUMENT, LOOPBACK, OPERATIONS, ids_for, problem_code

SEED = int(os.environ.get("FUZZ_SEED", "1"))
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "12"))
OFFSITE = "offsite-catalog-61"
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
# With the objects as they stand, these handlers have to refuse.
REFUSALS = {
    "approve_order": "own_order",
    "reject_order": "approval_not_needed",
    "link_case": "provider_order_not_found",
    "confirm_case": "action_not_allowed",
    "dismiss_case": "action_not_allowed",
}
# They destroy what the others are called on.
LAST = ("delete_webhook", "erase_customer")


@pytest.fixture(scope="module")
async def world(tmp_path_factory, store_server):
    """`world.api` may do everything. A process of its own, since Hypothesis reseeds `random`."""
    client = {"scopes": [scope.value for scope in Scope], "suppliers": ["gps", "rewardops"]}
    changes = {"clients": {"staff-portal": client}, "webhook_delivery": LOOPBACK}
    folder = tmp_path_factory.mktemp("fuzzing")
    async with (
        MailRelay(tls=None) as relay,
        served_world(folder, store_server.settings(), mail=relay.table(), **changes) as served,
    ):
        yield served


@pytest.fixture(scope="module")
def schema():
    config = schemathesis.Config.from_dict({"generation": {"with-security-parameters": False}})
    return schemathesis.openapi.from_dict(CLOSED_DOCUMENT, config=config)


async def withdrawn(world, operation, ids, connection, ask):
    """An operation that was withdrawn while queued. To withdraw it again succeeds."""
    path = f"/v1/admin/connections/{connection}"
    await world.admin.post(f"{path}/pause", json={"reason": "to queue an operation"})
    made = {"operation_id": re.search(r"op_\w+", (await ask).text)[0]}
    assert (await operation.call(world.api, ids | made)).status_code == 200
    assert (await world.admin.post(f"{path}/resume")).is_success
    return made


async def fresh_ids(world, operation, ids):
    """An order or a case of its own, for an operation that would use one up."""
    if operation.name == "cancel_operation":
        top_up = {"code": ids["code"], "amount": gbp("1.00")}
        return await withdrawn(world, operation, ids, "giftpro", world.post("codes/top-up", top_up))
    if operation.name == "cancel_supplier_operation":
        return await withdrawn(world, operation, ids, "rewardops", sell(world, "to withdraw"))
    if "case_id" in operation.path_parameters:
        await world.control["gps"].fault("drop_before", "create_order")
        lost = await world.place(treat("gps"), status=202)
        return {"case_id": lost["fulfilments"][0]["id"]}
    if operation.method == "GET" or "order_id" not in operation.path_parameters:
        return {}
    if operation.name == "create_order_email":
        order = await world.place(treat("giftpro"))
        await world.codes(order)
        return {"order_id": order["id"]}
    order = await world.place(treat("giftpro" if operation.name == "update_order" else "rewardops"))
    if operation.scopes != ["supplier"]:
        return {"order_id": order["id"]}
    path = f"/v1/suppliers/rewardops/orders/{placed_as(order)}"
    if operation.name == "dispatch_supplier_order":
        await world.api.post(f"{path}/accept")
    (line,) = (await world.api.get(path)).json()["items"]
    return {"supplier": {"order_id": placed_as(order), "item_id": line["id"]}}


def real_values(ids):
    """For the fields in which generated text would never get past the first check."""
    return {name: [ids[name]] for name in ("programme", "code")} | {
        "connection": PROVIDERS,
        "provider": PROVIDERS,
        "variant": [treat(provider)["variant"] for provider in PROVIDERS],
        "reward": ["treat"],
        "catalogue_token": [OFFSITE],
        "country": [ADDRESS["country"], "US"],
        "currency": ["GBP", "USD", "JPY"],
        "amount": ["0", "0.01", "10", "999999999999"],
        "email": [CUSTOMER["email"]],
        "phone": [CUSTOMER["phone"]],
    }


def made_plausible(value, real, draw):
    if isinstance(value, list):
        return [made_plausible(each, real, draw) for each in value]
    if not isinstance(value, dict):
        return value
    return {
        name: draw(st.sampled_from(real[name]))
        if name in real and isinstance(each, str)
        else made_plausible(each, real, draw)
        for name, each in value.items()
    }


def good_bodies(operation, ids):
    if operation.name in ("create_quote", "create_order", "preview_order"):
        return [basket(treat(provider)) for provider in PROVIDERS]
    if operation.name == "create_supplier_order":
        return [operation.example_body(ids) | {"catalogue_token": OFFSITE}]
    return [operation.example_body(ids)]


@st.composite
def cases(draw, generated, operation, ids):
    """Some go as generated. Most name real objects, and change a good body in a few fields."""
    case = draw(generated)
    if draw(st.integers(0, 7)) < 7:
        known, drawn = ids_for(operation.path, ids), (case.path_parameters or {}).items()
        case.path_parameters = {name: known.get(name, text) for name, text in drawn}
    if draw(st.integers(0, 3)) < 3:

        def some_of(fields):
            kept = {name: each for name, each in fields.items() if draw(st.booleans())}
            return made_plausible(kept, real_values(ids), draw)

        case.query = some_of(case.query or {})
        if isinstance(case.body, dict):
            case.body = draw(st.sampled_from(good_bodies(operation, ids))) | some_of(case.body)
        if "Idempotency-Key" in case.headers:
            case.headers["Idempotency-Key"] = uuid.uuid4().hex
    if "/webhooks" in operation.path:
        keep_to_the_receiver(case, ids["url"])
    return case


def keep_to_the_receiver(case, receiver_url):
    """The gateway would look up a generated host, so the text goes into the path instead."""
    hypothesis.assume(not isinstance(case.body, bytes))
    if isinstance(case.body, dict) and isinstance(url := case.body.get("url"), str):
        case.body["url"] = f"{receiver_url}/{quote(url, safe='', errors='replace')}"


def fuzz(schema, operation, base_url, ids):
    """Returns what each request came to: `ok`, or the problem's code."""
    outcomes = []
    declared = schema[operation.path][operation.method]
    can_be_wrong = declared.query or declared.body  # any text will do for an id
    for mode in GenerationMode if can_be_wrong else [GenerationMode.POSITIVE]:

        @hypothesis.seed(SEED)
        @hypothesis.settings(
            max_examples=EXAMPLES if mode.is_positive else EXAMPLES // 2,
            phases=[hypothesis.Phase.generate],  # a request changes things, so no replays
            suppress_health_check=list(hypothesis.HealthCheck),
            database=None,
            deadline=None,
        )
        @hypothesis.given(cases(declared.as_strategy(generation_mode=mode), operation, ids))
        def call(case):
            key = {"Authorization": f"Bearer {KEY}"}
            reply = case.call(base_url, session, headers=key, timeout=60)
            outcomes.append((case, reply))

        with requests.Session() as session:
            session.trust_env = False
            call()
    for case, reply in outcomes:
        case.validate_response(reply, checks=CHECKS)
    return ["ok" if reply.status_code < 400 else reply.json()["code"] for _, reply in outcomes]


@pytest.mark.parametrize(
    "operation", sorted(OPERATIONS, key=lambda each: each.name in LAST), ids=lambda each: each.name
)
async def test_no_request_gets_a_5xx_or_a_reply_outside_the_document(world, ids, schema, operation):
    ids = ids | await fresh_ids(world, operation, ids)
    outcomes = await asyncio.to_thread(fuzz, schema, operation, world.running.url, ids)
    assert REFUSALS.get(operation.name, "ok") in outcomes, "no request reached the handler"

    endpoints = (await world.api.get(f"{STAFF}/webhooks")).json()["data"]
    assert all(each["url"].startswith(ids["url"]) for each in endpoints if each["source"] == "api")


async def test_a_step_that_the_provider_objects_to_is_a_409(world, ids):
    (operation,) = (each for each in OPERATIONS if each.name == "update_supplier_item")
    ids = ids | await fresh_ids(world, operation, ids)
    reply = await operation.call(world.api, ids, body={"status": "returned"})
    assert problem_code(reply, 409) == "invalid_transition"
    assert "409" in operation.declared["responses"]
