"""What a platform sees when GPS or RewardOps does something else that its documents allow."""

from tests.support.waiting import eventually
from tests.support.world import ADDRESS, STAFF, faults, item, placed_as

IN_NEW_YORK = {"address": ADDRESS | {"country": "US", "region": "NY"}}


async def test_each_parcel_is_shown_and_announced(world):
    order = await world.place(item("rewardops", "3051", quantity=3))
    control, id = world.control["rewardops"], placed_as(order)
    await control.set_status(id, carrier="Swift Post")
    await control.set_status(id, "SENT", item=1, tracking_id="P1")
    await world.until(order, lambda order: (order["items"][0]["tracking"] or {}).get("number"))
    await control.set_status(id, "SENT", item=2, tracking_id="P2")
    order = await world.until(order, lambda order: len(order["items"][0]["parcels"]) == 2)
    await eventually(lambda: any(x["data"]["version"] == order["version"] for x in updates(world)))
    event = max(updates(world), key=lambda event: event["data"]["version"])["data"]
    for shown in (*order["items"], *order["fulfilments"], *event["items"], *event["fulfilments"]):
        assert [parcel["number"] for parcel in shown["parcels"]] == ["P1", "P2"]
        assert shown["tracking"] == shown["parcels"][0]


def updates(world):
    return world.receiver.events("order.updated")


async def test_a_card_that_its_supplier_emails_stops_waiting_for_codes(world):
    await world.control["rewardops"].switch("emailed_cards")
    waiting = await world.place(item("rewardops", "3031"), recipient=IN_NEW_YORK)
    await world.control["rewardops"].finish()
    assert (await world.until(waiting, status="delivered"))["items"][0]["codes"] == "pending"
    await world.reconfigure(providers={"rewardops": {"emailed_cards": [3031]}})
    await world.until(waiting, lambda order: order["items"][0]["codes"] == "sent_by_provider")
    await world.gateway.catalogues.refresh("rewardops")
    later = await world.place(item("rewardops", "3031"), recipient=IN_NEW_YORK)
    assert later["items"][0]["codes"] == "sent_by_provider"


async def test_gpss_number_is_shown_and_its_supplier_sees_the_region(world):
    order = await world.place(item("gps", "FLASK"), recipient=IN_NEW_YORK)
    number = (await world.control["gps"].order(placed_as(order)))["document"]["number"]
    assert order["fulfilments"][0]["provider_order_number"] == number
    supplied = (await world.admin.get(f"/v1/suppliers/gps/orders/{placed_as(order)}")).json()
    assert (supplied["number"], supplied["recipient"]["address"]["region"]) == (number, "NY")


async def test_a_catalogue_without_gpss_lists_still_has_its_categories(world):
    await world.control["gps"].switch("no_reference_lists")
    await world.gateway.catalogues.refresh("gps")
    categories = (await world.api.get(f"{STAFF}/categories?limit=200")).json()["data"]
    parents = {each["name"]: each["parent_id"] for each in categories if each["provider"] == "gps"}
    assert parents["Kitchen"] is None


async def test_a_shared_sku_never_buys_the_other_suppliers_product(world):
    control, refresh = world.control["gps"], world.gateway.catalogues.refresh
    await control.fault("rate_limit", "create_order", probability=1, seconds=0)
    queued = await world.place(item("gps", "FLASK"), status=202)
    vacuum_flask = await control.product("FLASK")
    await control.switch("shared_sku")
    await control.remove_product(vacuum_flask["id"])
    await control.add_product(vacuum_flask)  # now it is listed second
    await refresh("gps")
    await control.clear_faults()
    await world.until(queued, status="accepted")
    for key in ("FLASK@7", "FLASK@8"):
        await world.place(item("gps", key))
    bought = [int(each["request"]["order"]["product_id"]) for each in await control.ledger()]
    assert bought == [vacuum_flask["id"], vacuum_flask["id"], 190]

    routes = [{"provider": "gps", "sku": sku} for sku in ("FLASK", "FLASK@8")]
    staff = {"rewards": {"flask": {"name": "A flask", "routes": routes}}}
    await world.reconfigure(
        providers={"gps": {"timeout": 6}},
        programmes={"staff": staff, "sales": {"exclude": [{"sku": "FLASK"}]}},
    )
    assert (await world.quote({"reward": "flask"})).json()["items"][0]["name"] == "Hip Flask"
    found = await world.other.get("/v1/programmes/sales/products?provider=gps&q=flask")
    assert found.json()["data"] == []

    await control.remove_product(vacuum_flask["id"])
    await refresh("gps")
    assert faults(await world.quote(item("gps", "FLASK"))) == {"items[0].variant": "not_found"}
    assert (await world.quote(item("gps", "FLASK@8"))).status_code == 200


async def test_a_cancel_after_one_unit_was_refunded_refunds_the_rest(world):
    control = world.control["rewardops"]
    await control.switch("refunds_by_item")
    order = await world.place(item("rewardops", "3051", quantity=2))
    await control.set_status(placed_as(order), item=0, item_fields={"payment_status": "REFUNDED"})
    operation = (await world.post(f"orders/{order['id']}/cancel", {})).json()
    assert operation["status"] == "succeeded"
    assert (await world.read(order))["status"] == "refunded"
    assert await control.actions("repeated_refund") == []
