import pytest

from tests.sandbox.vendor_requests import MEMBER, PROGRAM, SUPPLIER, order_rewardops

ITEMS = f"{PROGRAM}/items"


@pytest.fixture
def kind():
    return "rewardops"


def order_in(reply):
    assert reply.status_code == 200, reply.text
    return reply.json()["result"]["order"]


def living_in(country, region):
    address = {"address": "1 Elm St", "city": "Elmville", "postal_code": "10001"}
    place = {"country_code": country, "country_subregion_code": region}
    return MEMBER | {"address": address | place}


async def item_ids(api, path=ITEMS, **query):
    reply = await api.get(path, params={"per_page_count": 100, **query})
    return [item["id"] for item in reply.json()["result"]["items"]]


async def test_an_expired_token_stays_expired(api, control):
    assert (await api.get("/api/v4/programs/1/items")).status_code == 401
    await control.fault("expire_token")
    for _ in range(2):
        reply = await api.get(ITEMS)
        assert (reply.status_code, reply.content) == (401, b"")
        assert "expired" in reply.headers["WWW-Authenticate"]


async def test_items_come_in_pages_unless_one_repeats(api, control):
    last = (await api.get(ITEMS, params={"page": 3})).json()
    assert (len(last["result"]["items"]), last["pagination"]["next"]) == (9, None)
    await control.fault("repeat_page")
    assert await item_ids(api, page=7) == await item_ids(api, page=8) != []


async def test_filters_segments_and_search_select_items(api):
    for query, expected in [
        ({"filter": "ID==3052"}, [305]),
        ({"filter": "REGULAR_PRICE>=34900"}, [306, 318]),
        ({"filter": 'LABEL(Brand)=="Marl & Quill"&SALE_PRICE<9901'}, [313, 314]),
        ({"filter": 'PROPERTY("colour")=="Black"|ID==3011'}, [301, 304]),
        ({"filter": 'CATEGORY("CAT_SYS_000001")==true'}, [304, 309, 312, 324]),
        ({"filter": 'CATEGORY("CAT_SYS_000001")==false'}, []),
        ({"filter": 'CCATEGORY("CAT_000001")', "segment_id": 1}, [301, 302]),
        ({"q": "crêpe"}, [322]),
        ({"segment_id": 1, "sort_by": "SALE_PRICE", "sort_order": "DESCENDING"}, [303, 301, 302]),
    ]:
        assert await item_ids(api, **query) == expected, query
    for nonsense in ("REGULAR_PRICE>=10.99", "LABEL(Brand)==Lumé", "ID==1&", 'COLOUR("x")'):
        assert (await api.get(ITEMS, params={"filter": nonsense})).status_code == 400


async def test_an_item_is_translated(api):
    reply = await api.get(f"{ITEMS}/308", params={"accept_language": "fr-CA, en"})
    assert reply.json()["result"]["item"]["name"] == "Poêle en fonte"


async def test_the_bulk_call_lists_what_changed(api, control):
    bulk, since = f"{ITEMS}/bulk", "2025-01-01T00:00Z"
    assert (await api.get(bulk)).status_code == 400
    assert await item_ids(api, bulk, start_date=since) == []
    await control.edit_product(304, supplier_items={"0": {"order_token": "fresh"}})
    assert await item_ids(api, bulk, start_date=since) == [304]
    assert (await order_rewardops(api, 304, member=living_in("US", "NY"))).status_code == 400


async def test_a_bad_order_buys_nothing(api, control):
    too_much = {"retail_value": {"currency_code": "USD", "amount": "501"}}
    for fields, status in [
        ({"line": {"member_spend": {"currency_code": "USD", "amount": "1"}}}, 400),
        ({"item": 304}, 400),
        ({"item": 304, "member": living_in("US", "AK")}, 422),
        ({"item": 307, "member": living_in("CA", "BC")}, 422),
        ({"item": 309, "member": living_in("US", "NY")}, 422),
        ({"item": 310, "member": living_in("US", "NY")}, 422),
        ({"item": 302, "line": too_much}, 422),
    ]:
        assert (await order_rewardops(api, **fields)).json()["result"]["error"]["code"] == status
    assert await control.ledger() == []


async def test_each_unit_of_a_gift_card_gets_its_own_code(api, control):
    await control.finish(order_in(await order_rewardops(api))["id"])
    assert (await api.get(f"{PROGRAM}/orders/ref1")).status_code == 404
    order = order_in(await api.get(f"{PROGRAM}/orders/ref1?use_program_order_id=true"))
    codes = {item["assets"]["codes"][0]["value"] for item in order["suppliers"][0]["items"]}
    assert (len(codes), order["status"]) == (2, "PENDING")


async def test_an_update_of_notes_alone_marks_the_order_paid(api, control):
    id = order_in(await order_rewardops(api, payment_status="PENDING"))["id"]
    assert (await control.finish(id))["status"] == "PENDING"
    reply = await api.patch(f"{PROGRAM}/orders/{id}", json={"payment_status_notes": "Checking"})
    assert order_in(reply)["payment_status"] == "PAID"
    assert [action["status"] for action in await control.actions("payment")] == ["PAID"]


async def test_a_refund_needs_a_reason_and_happens_once(api, control):
    id = order_in(await order_rewardops(api, 308, member=living_in("US", "NY")))["id"]
    cost = {"program_cost": [{"amount": 13, "currency_code": "USD"}]}
    body = {"order_suppliers": [{"supplier_id": 61, "fulfillment": cost, "order_items": []}]}
    path = f"{PROGRAM}/orders/{id}/refunds"
    assert (await api.post(path, json=body)).status_code == 400
    path += "?refund_reason_description=Unwanted"
    (event,) = order_in(await api.post(path, json=body))["suppliers"][0]["order_events"]
    assert (event["type"], event["amount"]) == ("refund", {"USD": "-13"})
    assert (await api.post(path, json=body)).status_code == 409
    assert (await control.order(id))["status"] == "CANCELLED"


async def test_a_supplier_creates_updates_and_reads_only_its_own_orders(api):
    await order_rewardops(api, 307, member=living_in("CA", "ON"))
    money = [{"currency_code": "USD", "amount": "5"}]
    body = {"program_id": 4100, "item_order_token": "offsite-catalog-61", "member": MEMBER}
    body |= {"supplier_order_id": "S1", "member_paid": money, "program_cost": money}
    await api.post(f"{SUPPLIER}/orders", json=body | {"items": [{"name": "Tour"}]})
    (order,) = (await api.get(f"{SUPPLIER}/orders?detailed=true")).json()["result"]["orders"]
    item = f"{SUPPLIER}/orders/{order['id']}/order_items/{order['suppliers'][0]['items'][0]['id']}"
    asset = {"type": "UNIQUE_DOWNLOAD_LINK", "label": "Ticket", "value": "https://t.example/1"}
    await api.post(f"{item}/order_assets", json=asset)
    await api.patch(item, json={"order_item_status": "sent", "adjustment_amount": "1.50"})
    assert (await api.patch(item, json={"order_item_status": "pending"})).status_code == 409
    reply = await api.get(f"{SUPPLIER}/orders/S1?use_supplier_order_id=true")
    (supplier,) = order_in(reply)["suppliers"]
    assert supplier["items"][0]["assets"]["links"][0]["type"] == "DOWNLOAD"
    assert supplier["program_cost"]["USD"]["adjustments_total"] == "1.50"
