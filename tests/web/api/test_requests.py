"""Requests as people send them give the right values, or a refusal that names the field."""

import json
import uuid
from datetime import datetime, timedelta, timezone

import pytest

from tests.support.world import CUSTOMER, STAFF, basket, faults, gbp, merged, treat
from tests.web.api.walking import KEYED, ids_for, problem_code

ACCENTED = merged(basket(treat("giftpro")), {"customer": {"name": "Zoë Müller"}})


async def send(world, content, *, key=None, content_type="application/json"):
    headers = {"Idempotency-Key": key or uuid.uuid4().hex, "Content-Type": content_type}
    return await world.api.post(f"{STAFF}/orders", content=content, headers=headers)


async def quote_of_value(world, amount, currency="GBP"):
    """`amount` is JSON as written: a float would lose its spelling."""
    item = treat("giftpro", value={"amount": "AMOUNT", "currency": currency})
    body = json.dumps({"recipient": {"country": "GB"}, "items": [item]})
    return await world.api.post(f"{STAFF}/quotes", content=body.replace('"AMOUNT"', amount))


@pytest.mark.parametrize(
    ("encoding", "content_type"),
    [
        ("utf-8-sig", "application/json"),
        ("utf-16", "application/json"),
        ("utf-16-le", "application/json; charset=utf-16"),
        ("cp1252", 'application/json; charset="Windows-1252"'),
        ("latin-1", "text/plain;charset=ISO-8859-1"),
        ("utf-8", "application/x-www-form-urlencoded"),
    ],
)
async def test_a_byte_order_mark_or_a_declared_charset_is_followed(world, encoding, content_type):
    content = json.dumps(ACCENTED, ensure_ascii=False).encode(encoding)
    reply = await send(world, content, content_type=content_type)
    assert reply.json()["customer"]["name"] == "Zoë Müller"


async def test_an_empty_body_has_no_fields_whatever_its_charset(world):
    reply = await send(world, b"", content_type="application/json; charset=utf-16")
    assert problem_code(reply, 422) == "invalid_request"


async def test_an_undeclared_code_page_is_not_guessed(world):
    reply = await send(world, json.dumps(ACCENTED, ensure_ascii=False).encode("cp1252"))
    assert problem_code(reply, 400) == "malformed_body"
    assert "UTF-8" in reply.json()["detail"]


async def test_broken_json_is_refused_with_its_place(world):
    reply = await send(world, '{\n  "items": [],\n}')
    assert problem_code(reply, 400) == "malformed_body"
    assert "line 3, column 1" in reply.json()["detail"]


@pytest.mark.parametrize("country", ["gb", "UK", " uk ", "GBR", "United Kingdom"])
async def test_a_country_is_understood_however_it_is_spelt(world, country):
    order = await world.place(treat("giftpro"), recipient={"country": country})
    assert order["recipient"]["country"] == "GB"
    asked, plain = [
        (await world.api.get(f"{STAFF}/products", params={"country": each})).json()
        for each in (country, "GB")
    ]
    assert asked == plain


@pytest.mark.parametrize("amount", ["12.5", "12.50", '"12.5"', '" 12.50 "', "1.25e1"])
async def test_an_amount_may_be_a_number_or_text(world, amount):
    assert (await quote_of_value(world, amount, " gbp")).json()["goods"] == gbp("12.50")


@pytest.mark.parametrize(
    ("amount", "currency", "says"),
    [
        ('"1,000"', "GBP", "comma is ambiguous"),
        ('"12,50"', "GBP", "comma is ambiguous"),
        ("10.005", "GBP", "at most 2 decimal places"),
        ('"1.000"', "GBP", "is ambiguous"),
        ("1000.5", "JPY", "no decimal places"),
        ('"£10"', "GBP", "plain number"),
        ("NaN", "GBP", "plain number"),
        ("1e999999999", "GBP", "plain number"),
        ("-10", "GBP", "at least 0"),
    ],
)
async def test_an_ambiguous_amount_is_refused_by_name(world, amount, currency, says):
    reply = await quote_of_value(world, amount, currency)
    assert list(faults(reply)) == ["items[0].value.amount"]
    assert says in reply.json()["detail"]


async def test_spaces_go_and_empty_optional_fields_count_as_absent(world):
    order = await world.place(
        treat("giftpro", quantity=" 2 ", message="", reward=""),
        reference="\u00a0award 7\t",
        customer={"id": 17, "name": " Test  Customer ", "email": " Test@Example.COM ", "phone": ""},
        recipient={"name": "  ", "age": "", "address": None, "country": "GB"},
        max_total="",
    )
    assert (order["reference"], order["items"][0]["quantity"]) == ("award 7", 2)
    assert order["customer"] == {"id": "17", "name": "Test Customer", "email": "Test@example.com"}
    assert order["recipient"]["name"] == "Test Customer"


@pytest.mark.parametrize(
    ("typed", "kept"),
    [
        ("+44 (0)20 7946 0000", "+442079460000"),
        ("0044 20-7946-0000", "+442079460000"),
        ("020 7946 0000", "02079460000"),
        ("(202) 555.0100 ext. 12", "2025550100 x12"),
    ],
)
async def test_a_phone_number_is_taken_as_typed(world, typed, kept):
    order = await world.place(treat("gps"), customer=CUSTOMER | {"phone": typed})
    assert order["customer"]["phone"] == kept


@pytest.mark.parametrize("provider", ["gps", "rewardops", "giftpro"])
@pytest.mark.parametrize("name", ["試験太郎", "اختبار", "Тест", "O’Test-Ñuñez&Co=1", "Nguyễn🎁"])
async def test_a_name_in_any_script_reaches_the_provider_intact(world, provider, name):
    order = await world.place(treat(provider), customer=CUSTOMER | {"name": f"{name} {name}"})
    assert order["customer"]["name"] == f"{name} {name}"
    (bought,) = await world.control[provider].ledger(order["fulfilments"][0]["id"])
    assert name in json.dumps(bought["request"], ensure_ascii=False)


async def test_a_time_with_an_offset_means_that_moment(world):
    order = await world.place(treat("giftpro"))
    made = datetime.fromisoformat(order["created_at"]).astimezone(timezone(timedelta(hours=5.5)))

    async def listed_since(moment):
        # Not percent-encoded, as typed into curl: the plus arrives as a space.
        reply = await world.api.get(f"{STAFF}/orders?updated_since={moment.isoformat()}&limit=200")
        return order["id"] in [each["id"] for each in reply.json()["data"]]

    assert await listed_since(made - timedelta(minutes=10))
    assert not await listed_since(made + timedelta(minutes=10))
    reply = await world.api.get(f"{STAFF}/orders?updated_since=2026-03-01T09:30:00")
    assert faults(reply) == {"updated_since": "invalid"}


async def test_every_mistake_is_named_at_once(world):
    body = basket(treat("gps", quantiy=2), treat("gps", quantity=1.5), refrence="a")
    reply = await world.post("orders", merged(body, {"customer": {"email": "a@b.example, c@d"}}))
    assert faults(reply) == {
        "customer.email": "invalid",
        "items[0].quantiy": "unknown_field",
        "items[1].quantity": "invalid",
        "refrence": "unknown_field",
    }
    assert "did you mean quantity?" in reply.text


async def test_no_operation_ignores_a_misspelt_parameter_or_field(client_with, ids):
    client = await client_with()
    client.params = {"limt": "5"}
    for operation in KEYED:
        assert faults(await operation.call(client, ids))["limt"] == "unknown_field", operation.name

    client.params = {}
    for operation in (each for each in KEYED if each.method != "GET"):
        reply = await operation.call(client, ids, body={"resaon": "A slip"})
        assert faults(reply)["resaon"] == "unknown_field", operation.name


async def test_a_value_given_twice_is_refused(world):
    assert faults(await world.api.get(f"{STAFF}/orders?limit=1&limit=2")) == {
        "limit": "repeated_field"
    }
    assert faults(await send(world, '{"items": [], "items": []}')) == {"items": "repeated_field"}


async def test_key_order_spacing_and_spelling_do_not_change_the_fingerprint(world):
    body = basket(treat("giftpro"), recipient={"country": "GB"})
    first = await send(world, json.dumps(body), key="same-request")
    item = treat("giftpro", value={"currency": "gbp", "amount": 10}, quantity="1")
    retyped = body | {"items": [item], "recipient": {"country": "uk", "name": ""}}
    content = json.dumps(retyped, sort_keys=True, indent="\t").replace("\n", "\r\n")
    again = await send(world, content.encode("utf-16"), key='"same-request"')
    assert (first.status_code, again.status_code) == (201, 200)
    assert again.json()["id"] == first.json()["id"]

    changed = await send(world, json.dumps(body | {"reference": "b"}), key="same-request")
    assert problem_code(changed, 422) == "idempotency_key_reused"


async def test_every_list_refuses_a_cursor_that_is_not_its_own(client_with, ids):
    lists = [
        each
        for each in KEYED
        if any(parameter["name"] == "cursor" for parameter in each.declared.get("parameters", []))
    ]
    assert lists
    client = await client_with()
    for operation in lists:
        path = operation.path.format_map(ids_for(operation.path, ids))
        reply = await client.get(path, params={"cursor": "made-up"})
        assert faults(reply) == {"cursor": "invalid_cursor"}, operation.name
