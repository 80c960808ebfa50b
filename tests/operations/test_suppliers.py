import pytest

from schemas.supplier import AssetType
from tests.support.waiting import eventually
from tests.support.world import item, placed_as, treat

GOODS = {"gps": item("gps", "SCARF"), "rewardops": item("rewardops", "3051", quantity=2)}


def path_of(provider, order):
    return f"/v1/suppliers/{provider}/orders/{placed_as(order)}"


@pytest.mark.parametrize("provider", GOODS)
async def test_the_suppliers_tracking_link_reaches_the_platforms_webhook(world, provider):
    order = await world.place(GOODS[provider])
    (incoming,) = (await world.admin.get(f"/v1/suppliers/{provider}/orders")).json()["data"]
    assert (incoming["id"], incoming["status"]) == (placed_as(order), "accepted")

    path, link = path_of(provider, order), "https://carrier.example/track?id=T1"
    dispatch = {"dispatched_at": "2026-03-01T09:30:00+01:00"} if provider == "gps" else {}
    dispatch["tracking"] = {"number": "T1", "url": link}
    early = await world.admin.post(f"{path}/dispatch", json=dispatch)
    assert (early.status_code, early.json()["code"]) == (409, "invalid_transition")
    assert (await world.admin.post(f"{path}/accept")).json()["status"] == "processing"
    assert (await world.admin.post(f"{path}/dispatch", json=dispatch)).json()[
        "status"
    ] == "fulfilled"

    def fulfilled():
        updates = (event["data"] for event in world.receiver.events("order.updated"))
        return next((data for data in updates if data["status"] == "fulfilled"), None)

    assert (await eventually(fulfilled))["fulfilments"][0]["tracking"]["url"] == link


@pytest.mark.parametrize("provider", GOODS)
async def test_a_rejection_fails_the_platforms_order(world, provider):
    order = await world.place(GOODS[provider])
    path = path_of(provider, order)
    assert (
        await world.admin.post(f"{path}/reject", json={"reason": "No stock"})
    ).status_code == 200
    assert (await world.admin.post(f"{path}/accept")).status_code == 409
    failed = await world.until(order, status="failed")
    assert "No stock" in str(failed)
    assert "No stock" not in str(world.receiver.events())


async def test_every_type_of_asset_is_attached_and_reaches_the_platform(world):
    order = await world.place(treat("rewardops"))
    path = path_of("rewardops", order)
    (line,) = (await world.admin.get(path)).json()["items"]
    for kind in AssetType:
        body = {"type": kind, "label": "Prize", "value": f"https://example.com/{kind}"}
        reply = await world.admin.post(f"{path}/items/{line['id']}/assets", json=body)
        assert reply.status_code == 200, reply.text

    async def all_three():
        return {code["type"] for code in await world.codes(order)} == {"code", "link", "image"}

    await eventually(all_three)
    values = [code["value"] for code in await world.codes(order)]
    assert len(values) == len(set(values))


async def test_an_item_update_with_an_adjustment_reaches_the_platforms_history(world):
    order = await world.place(item("rewardops", "3051"))
    path = path_of("rewardops", order)
    (line,) = (await world.admin.get(path)).json()["items"]
    body = {
        "status": "processing",
        "reason": "awaiting_pickup",
        "tracking": {"carrier": "Sample Post"},
        "adjustment": {"amount": "-2.50", "description": "Scuffed box"},
    }
    assert (await world.admin.patch(f"{path}/items/{line['id']}", json=body)).status_code == 200
    seen = await world.until(order, status="processing")
    assert "Scuffed box" in [entry.get("message") for entry in seen["history"]]


async def test_a_supplier_reports_a_sale_where_the_provider_takes_one(world):
    dollars = {"amount": "5.00", "currency": "USD"}
    sale = {
        "catalogue_token": "offsite-catalog-61",
        "member": {"id": "e-17", "name": "Test Customer", "email": "test@example.com"},
        "items": [{"name": "Notebook", "member_paid": dollars, "cost": dollars}],
    }
    assert (await world.admin.post("/v1/suppliers/rewardops/orders", json=sale)).status_code == 201
    assert len(await world.control["rewardops"].actions("supplier_order")) == 1
    refused = await world.admin.post("/v1/suppliers/gps/orders", json=sale)
    assert (refused.status_code, refused.json()["code"]) == (409, "not_supported")


async def test_a_connection_that_was_not_granted_does_not_exist(world):
    assert (await world.admin.get("/v1/suppliers/giftpro/orders")).status_code == 404
    assert (await world.admin.get("/v1/suppliers/gps/orders/1")).status_code == 404
