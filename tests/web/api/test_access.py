"""Every operation in the OpenAPI document, called by those who may not."""

import re

import pytest

from gateway.auth import INCLUDED
from gateway.config import Scope
from gateway.web.app import create_app
from tests.support.world import ADDRESS, CUSTOMER, KEY, SALES, STAFF
from tests.web.api.walking import DOCUMENT, KEYED, problem_code

IN_A_PROGRAMME = [each for each in KEYED if each.path.startswith("/v1/programmes/")]


def test_the_document_lists_exactly_the_v1_routes_that_are_served(world):
    served = {
        (method, re.sub(r":\w+\}", "}", route.path))
        for route in create_app(world.gateway).routes
        if route.path.startswith("/v1")
        for method in (route.methods or {"ANY"}) - {"OPTIONS"}
    }
    assert served == {(each.method, each.path) for each in KEYED}


def test_only_the_probes_and_pingbacks_need_no_key():
    keyless = DOCUMENT["paths"].keys() - {each.path for each in KEYED}
    assert keyless == {"/healthz", "/readyz", "/pingbacks/{token}"}


def test_each_area_asks_for_a_scope_that_suits_it():
    assert [each.name for each in KEYED if not each.scopes] == ["list_programmes"]
    for each in KEYED:
        assert each.path.startswith("/v1/admin") == (each.scopes[:1] == ["admin"]), each.name
        assert each.path.startswith("/v1/suppliers") == (each.scopes == ["supplier"]), each.name
    writes_on_a_read_scope = [
        each.name for each in KEYED if each.method != "GET" and each.scopes[0].endswith(":read")
    ]
    # A quote and a look-up change nothing, and an e-mail is one more way of reading a code.
    assert writes_on_a_read_scope == ["create_quote", "create_order_email", "look_up_code"]


@pytest.mark.parametrize("authorization", [None, "Bearer", "Bearer not-a-key", f"Basic {KEY}"])
async def test_without_a_valid_key_every_operation_is_a_401(world, ids, authorization):
    client = world.running.client()
    if authorization:
        client.headers["Authorization"] = authorization
    for operation in KEYED:
        reply = await operation.call(client, ids)
        assert problem_code(reply, 401) == "unauthenticated"
        assert reply.headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize("scopes", sorted({tuple(each.scopes) for each in KEYED} - {()}), ids=str)
async def test_every_other_scope_together_does_not_stand_in_for_one(client_with, ids, scopes):
    wider = [each for each, included in INCLUDED.items() if set(scopes) & set(included)]
    client = await client_with(lacking=[*scopes, *wider])
    for operation in KEYED:
        if tuple(operation.scopes) == scopes:
            reply = await operation.call(client, ids)
            assert problem_code(reply, 403) == "scope_missing"
            assert all(scope in reply.json()["detail"] for scope in scopes)


def test_every_scope_opens_something():
    assert {scope for each in KEYED for scope in each.scopes} == set(Scope)


@pytest.mark.parametrize("scope", ["admin:read", "reports:read"])
async def test_a_reading_scope_opens_its_reads_and_no_other_route(client_with, ids, scope):
    def is_its_own(operation):
        if scope == "reports:read":
            return re.search("/(journal|reports/.*|budget)$", operation.path)
        return operation.path.startswith("/v1/admin") and operation.name != "export_orders"

    client = await client_with(lacking=set(Scope) - {scope})
    private = [ids["code"], CUSTOMER["name"], CUSTOMER["email"], ADDRESS["line1"]]
    for operation in (each for each in KEYED if each.scopes):
        reply = await operation.call(client, ids)
        if operation.method == "GET" and is_its_own(operation):
            assert reply.status_code not in (401, 403), operation.name
            assert not [each for each in private if each in reply.text], operation.name
        else:
            assert problem_code(reply, 403) == "scope_missing"


async def test_another_programme_looks_like_one_that_does_not_exist(client_with, ids):
    client = await client_with(programmes=["sales"])
    for operation in IN_A_PROGRAMME:
        real = await operation.call(client, ids)
        imagined = await operation.call(client, ids, programme="nowhere")
        assert problem_code(real, 404) == "not_found"
        assert real.json() == imagined.json()


async def test_another_programmes_objects_are_not_found_under_ones_own(world, ids):
    # Products are left out: both programmes offer the same ones.
    on_an_object = [
        each
        for each in IN_A_PROGRAMME
        if set(each.path_parameters) - {"programme", "product_id", "variant_id"}
        or "/codes/" in each.path
    ]
    before = await world.control["giftpro"].actions()
    for operation in on_an_object:
        reply = await operation.call(world.other, ids, programme="sales")
        assert problem_code(reply, 404) == "not_found"
    assert await world.control["giftpro"].actions() == before

    for operation in on_an_object:
        if operation.method == "GET" or operation.name == "look_up_code":
            assert (await operation.call(world.api, ids)).status_code == 200, operation.name


@pytest.mark.usefixtures("ids")
@pytest.mark.parametrize("things", ["orders", "events?type=order.created", "webhooks"])
async def test_lists_hold_nothing_of_another_programme(world, things):
    assert (await world.api.get(f"{STAFF}/{things}")).json()["data"]
    assert (await world.other.get(f"{SALES}/{things}")).json()["data"] == []


async def test_a_product_is_not_found_by_a_programme_without_its_provider(world):
    await world.reconfigure(programmes={"sales": {"providers": ["gps"], "rewards": None}})
    product = (await world.api.get(f"{STAFF}/products?provider=giftpro")).json()["data"][0]
    reply = await world.other.get(f"{SALES}/products/{product['id']}")
    assert problem_code(reply, 404) == "not_found"
    programmes = world.tables["programmes"]
    await world.reconfigure(programmes={"sales": programmes["staff"]})


async def test_a_supplier_reaches_only_the_connections_it_was_granted(client_with, world, ids):
    client = await client_with(suppliers=["gps"])
    for operation in KEYED:
        if operation.scopes == ["supplier"]:
            reply = await operation.call(client, ids)
            assert problem_code(reply, 404) == "not_found"
            assert reply.json()["detail"] == "There is no such connection."
            if operation.method == "GET":
                assert (await operation.call(world.admin, ids)).status_code == 200
