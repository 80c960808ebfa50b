import msgspec
from structlog.testing import capture_logs

from tests.admin.helpers import finished, operate, pause
from tests.support.world import CUSTOMER, SALES, basket, faults, treat

ERASE = ("erase", "--programme", "staff", "--customer", "e-17", "--yes")


async def erase(world, programme="staff"):
    body = {"programme": programme, "customer": "e-17"}
    return await world.admin.post("/v1/admin/erase", json=body)


async def test_details_go_and_the_accounts_stay(world):
    items = (treat("giftpro", message="PRIVATE greeting"), treat("rewardops"))
    order = await world.place(*items, key="k", reference="award-1")
    await world.control["rewardops"].finish()
    await world.codes(order)
    body = {"reason": "PRIVATE reason", "fulfilments": [order["items"][1]["fulfilment_id"]]}
    operation = (await world.post(f"orders/{order['id']}/cancel", body)).json()
    before = await world.until(order, status="partially_fulfilled")
    codes = await world.codes(order)
    assert [code["status"] for code in codes] == ["valid", "void"]

    with capture_logs() as logs:
        assert (await erase(world)).json() == {"erased": [order["id"]], "skipped": []}

    records = [
        (await world.gateway.orders.repository.get("staff", order["id"])).record,
        (await world.gateway.operations.repository.get("staff", operation["id"])).record,
    ]
    stored = msgspec.json.encode(records).decode() + str(logs)
    for detail in (*CUSTOMER.values(), "PRIVATE", "Sample Street", "ZZ1"):
        assert detail not in stored
    replay = await world.place(*items, key="k", reference="award-1", status=200)
    for field in ("id", "reference", "status", "total", "items"):
        assert replay[field] == before[field]
    assert await world.codes(order) == codes
    assert (await erase(world)).json() == {"erased": [], "skipped": []}


async def test_orders_that_need_the_details_are_skipped_until_they_move_on(world):
    await world.control["gps"].fault("error_before", "create_order")
    sought = await world.place(treat("gps"), status=202)
    await pause(world, "giftpro")
    queued = await world.place(treat("giftpro"), status=202)
    assert (await erase(world)).json()["skipped"] == [
        {"order_id": sought["id"], "reason": "being_looked_for"},
        {"order_id": queued["id"], "reason": "not_placed"},
    ]
    await world.gateway.connections.resume("giftpro")
    assert (await world.until(queued, status="fulfilled"))["customer"] == CUSTOMER

    result = await operate(world, *ERASE)
    assert (result.exit_code, sought["id"] in result.output) == (1, True)
    assert (await world.read(queued))["customer"] == {}


async def test_other_customers_and_programmes_are_left_alone(world):
    neighbour = await finished(world, customer=CUSTOMER | {"id": "e-170"})
    headers = {"Idempotency-Key": "k"}
    namesake = await world.other.post(f"{SALES}/orders", json=basket(treat("gps")), headers=headers)
    assert "Orders erased: 0." in (await operate(world, *ERASE)).output
    assert (await world.read(neighbour))["customer"]["name"] == CUSTOMER["name"]
    namesake = await world.other.get(f"{SALES}/orders/{namesake.json()['id']}")
    assert namesake.json()["customer"] == CUSTOMER
    assert "programme" in faults(await erase(world, "staf"))
