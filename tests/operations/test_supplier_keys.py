"""A supplier's sale or cost adjustment that has an Idempotency-Key."""

import asyncio

import msgspec
import pytest

from gateway.config import ConfigError
from gateway.ledger.registry import SUPPLIERS
from tests.admin.helpers import pause
from tests.operations.support import SALE, SALES_REPORTED, billed, only_case, sell
from tests.support.waiting import eventually
from tests.support.world import STAFF, item, placed_as

ADJUSTMENT = {"status": "processing", "adjustment": {"amount": "-2.50", "description": "PRIVATE"}}


async def adjuster(world):
    path = f"{SALES_REPORTED}/{placed_as(await world.place(item('rewardops', '3051')))}"
    (line,) = (await world.admin.get(path)).json()["items"]

    def adjust(key):
        headers = {"Idempotency-Key": key}
        return world.admin.patch(f"{path}/items/{line['id']}", json=ADJUSTMENT, headers=headers)

    return adjust


async def stored(world):
    repository = world.gateway.operations.repository
    keys = [each[11:] for each in await repository.index.positions(SUPPLIERS, "u ", limit=9)]
    records = [each.record for each in await repository.load_many(SUPPLIERS, keys)]
    return msgspec.json.encode(records).decode()


async def test_one_key_bills_once_and_answers_as_without_one(world):
    replies = await asyncio.gather(*(sell(world) for _ in range(4)))
    (first,) = [
        each for each in replies if "Idempotent-Replayed" not in each.headers and each.is_success
    ]
    again = await sell(world)
    assert (first.status_code, again.status_code, again.json()) == (201, 201, first.json())
    assert (again.headers["Idempotent-Replayed"], await billed(world)) == ("true", 1)
    other = await sell(world, body=SALE | {"reference": "sale-78"})
    assert other.json()["code"] == "idempotency_key_reused"

    for _ in range(2):
        unkeyed = await world.admin.post(SALES_REPORTED, json=SALE)
    assert (unkeyed.json().keys(), await billed(world)) == (first.json().keys(), 3)
    assert "operation.updated" not in (await world.api.get(f"{STAFF}/events")).text


async def test_a_lost_reply_goes_to_review_and_is_linked(world):
    control = world.control["rewardops"]
    await control.fault("drop_after", "create_supplier_order")
    assert [(await sell(world)).json()["code"] for _ in range(2)] == ["outcome_unknown"] * 2
    case = await only_case(world)
    assert (case["kind"], case["actions"]) == ("sale", ["link", "resend", "fail"])
    assert 'programme="@suppliers"} 1' in (await world.admin.get("/metrics")).text

    (made,) = (await world.admin.get(SALES_REPORTED)).json()["data"]
    strangers = await sell(world, "other", SALE | {"member": {"id": "e-99", "name": "Another"}})
    wrong = await world.decide(case["id"], "link", provider_order_id=strangers.json()["id"])
    assert wrong.json()["code"] == "provider_order_unlike"
    assert (await world.decide(case["id"], "link", provider_order_id=made["id"])).is_success
    assert ((await sell(world)).json()["id"], await billed(world)) == (made["id"], 2)


@pytest.mark.parametrize(("action", "status", "bills"), [("resend", 201, 1), ("fail", 409, 0)])
async def test_a_sale_that_never_arrived_is_resent_or_failed(world, action, status, bills):
    await world.control["rewardops"].fault("drop_before", "create_supplier_order")
    await sell(world)
    await world.decide((await only_case(world))["id"], action)

    async def ended():
        return (await sell(world)).status_code == status

    await eventually(ended)
    assert await billed(world) == bills


async def test_a_queued_sale_is_sent_later_unless_it_is_withdrawn(world):
    await pause(world, "rewardops")
    kept, dropped = await sell(world, "kept"), await sell(world, "dropped")
    assert (kept.status_code, kept.json()["code"]) == (503, "operation_queued")
    operation_id = next(word for word in dropped.json()["detail"].split() if word[:3] == "op_")
    for connection, status in [("gps", 404), ("rewardops", 200)]:
        path = f"/v1/suppliers/{connection}/operations/{operation_id}/cancel"
        assert (await world.admin.post(path)).status_code == status
    await world.gateway.connections.resume("rewardops")
    await eventually(lambda: billed(world))
    assert (await sell(world, "dropped")).json()["code"] == "withdrawn"
    assert await billed(world) == 1


async def test_an_adjustment_is_applied_once(world):
    adjust, control = await adjuster(world), world.control["rewardops"]
    await control.fault("drop_after", "update_supplier_item")
    assert [(await adjust("a")).status_code for _ in range(2)] == [502, 502]
    assert (await adjust("b")).json()["code"] == "operation_in_progress"
    case = await only_case(world)
    assert (case["kind"], "-2.50" in case["summary"]) == ("adjustment", True)
    await world.decide(case["id"], "confirm")

    replies = [await adjust(key) for key in "abb"]
    assert [(each.status_code, each.json()["status"]) for each in replies] == [
        (200, "processing")
    ] * 3
    assert await control.calls("update_supplier_item") == 2
    assert "PRIVATE" not in await stored(world)


async def test_erasure_and_retention_reach_a_sale_and_its_key_stays_used(world):
    made = (await sell(world)).json()
    await pause(world, "rewardops")
    await sell(world, "queued")
    request = {"programme": "staff", "customer": "e-17"}
    erasure = (await world.admin.post("/v1/admin/erase", json=request)).json()
    assert len(erasure["erased"]) == 1
    assert [each["reason"] for each in erasure["skipped"]] == ["operation_unresolved"]
    await world.gateway.connections.resume("rewardops")

    async def erased():
        return (await world.admin.post("/v1/admin/erase", json=request)).json()["erased"]

    await eventually(erased)
    records = await stored(world)
    assert [detail for detail in SALE["member"].values() if detail in records] == []
    assert (await sell(world)).json()["id"] == made["id"]

    await world.gateway.maintenance.retention.sweep(SUPPLIERS, before=world.gateway.store.now() + 1)
    assert ((await sell(world)).status_code, await billed(world)) == (410, 2)


async def test_a_connection_keeps_its_keys_under_a_new_name_and_is_not_dropped(world):
    made = (await sell(world)).json()
    without = {"providers": ["gps"], "rewards": None}
    programmes = {"staff": without, "sales": without}
    table = world.tables["providers"]["rewardops"]
    with pytest.raises(ConfigError, match="holds records"):
        await world.reconfigure(
            providers={"rewardops": None},
            programmes=programmes,
            clients={"operators": {"suppliers": ["gps"]}},
        )
    await world.reconfigure(
        providers={"rewardops": None, "shop": table | {"formerly": "rewardops"}},
        programmes=programmes,
        clients={"operators": {"suppliers": ["shop"]}},
    )
    headers = {"Idempotency-Key": "sale-77"}
    again = await world.admin.post("/v1/suppliers/shop/orders", json=SALE, headers=headers)
    assert (again.json(), await billed(world)) == (made | {"provider": "shop"}, 1)
