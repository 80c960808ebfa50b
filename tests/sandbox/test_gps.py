import pytest
from aiohttp import web

from gateway.sandbox.hosting import hosted
from tests.sandbox.vendor_requests import order_gps
from tests.support.waiting import eventually

ORDERS = "/api/v2/orders"


@pytest.fixture
def kind():
    return "gps"


async def test_the_catalogue_names_the_uk_two_ways(api):
    for listing in ("categories", "currencies", "catalogues"):
        assert (await api.get(f"/api/v2/{listing}")).json()
    britain = (await api.get("/api/v2/regions")).json()[0]["countries"][0]
    assert (britain["name"], britain["iso_code"]) == ("United Kingdom", "UK")
    query = {"country": "UK", "delivery_type": "Email"}
    (voucher,) = (await api.get("/api/v2/catalogues/2/products", params=query)).json()
    assert [each["sku"] for each in voucher["variants"]] == ["CAFE10", "CAFE25", "CAFE50"]


async def test_only_version_4_pages_products(api):
    everything = (await api.get("/api/v2/catalogues/1/products")).json()
    pages = [(await api.get(f"/api/v4/catalogues/1/products?page={n}")).json() for n in (1, 2, 3)]
    assert (pages[0] + pages[1], pages[2]) == (everything, [])


async def test_the_create_reply_differs_from_the_list(api):
    created = (await order_gps(api, ["CAFE10", "CAFE25"], points="700")).json()
    (listed,) = (await api.get(ORDERS)).json()
    assert (created["price"], created["points"], listed["points"]) == ("70.0", None, 700)
    assert listed["number"] == str(created["number"])
    assert (await api.get(f"{ORDERS}/{created['id']}")).status_code == 404


async def test_a_bad_order_is_refused_in_plain_text(api, control):
    for fields, status, words in [
        ({"customer_phone": " "}, 422, "customer_phone"),
        ({"recipient_email": ""}, 422, "recipient_email"),
        ({"country": "United Kingdom"}, 422, "unrecognised country"),
        ({"country": "France"}, 422, "can't be delivered"),
        ({"programme_ref": "9"}, 422, "unrecognised programme"),
        ({"pingback_url": "nowhere"}, 422, "valid URL"),
        ({"skus": []}, 422, "No Line Items"),
        ({"skus": ["SCARF"]}, 422, "SKU does not match"),
        ({"product_id": 101, "skus": ["HEADPHONES"]}, 422, "postcode"),
        ({"product_id": 105, "skus": ["TURNTABLE"]}, 422, "isn't available"),
        ({"product_id": 1}, 404, "No such product"),
    ]:
        reply = await order_gps(api, **fields)
        assert (reply.status_code, words in reply.text) == (status, True), reply.text
    assert await control.ledger() == []


async def test_the_list_filters_by_change_status_and_programme(api, control):
    async def listed(**query):
        return [order["id"] for order in (await api.get(ORDERS, params=query)).json()]

    first = (await order_gps(api)).json()["id"]
    second = (await order_gps(api, programme_ref="1002")).json()["id"]
    changed = (await control.advance(first))["document"]["updated_at"]
    assert first in await listed(since=changed)
    assert await listed(since="2999-01-01T00:00:00Z") == []
    assert await listed(status="processing") == [first]
    assert await listed(programme_ref="1002") == [second]
    assert (await api.get(ORDERS, params={"since": "lately"})).status_code == 422


async def test_a_supplier_follows_the_state_machine(api):
    shipped, rejected = [f"{ORDERS}/{(await order_gps(api)).json()['id']}" for _ in range(2)]
    dispatch = {"order": {"dispatch_date": "2030-01-02 03:04:05", "tracking_id": "PK1"}}
    assert (await api.post(f"{shipped}/dispatch", json=dispatch)).status_code == 422
    assert (await api.post(f"{shipped}/accept")).content == b""
    assert (await api.post(f"{shipped}/dispatch", json=dispatch)).status_code == 200
    assert (await api.post(f"{rejected}/reject")).status_code == 422
    await api.post(f"{rejected}/reject", data={"order[reason]": "None left"})
    first, second = (await api.get(ORDERS)).json()
    assert (first["state"], first["tracking_id"]) == ("dispatched", "PK1")
    assert (second["state"], second["comments"][-1]["content"]) == (
        "unable to fulfill",
        "None left",
    )


async def test_a_pingback_is_sent_once_and_follows_no_redirect(api, control):
    hits = []

    async def receive(request):
        hits.append(request.path)
        if request.path == "/broken":
            request.transport.close()
        raise web.HTTPFound("/elsewhere")

    app = web.Application()
    app.router.add_get("/{name}", receive)
    await control.fault("lose_pingback")
    async with hosted(app) as url:
        for name in ("lost", "moved", "broken", "last"):
            await control.advance((await order_gps(api, pingback_url=f"{url}/{name}")).json()["id"])
        await eventually(lambda: "/last" in hits)
    assert sorted(hits) == ["/broken", "/last", "/moved"]
