import pytest
from msgspec.structs import replace

from gateway.orders.model import handover
from gateway.store import StoreUnavailable
from schemas.handover import HandoverBy, HandoverStatus
from tests.support.ageing import rewrite
from tests.support.handovers import hand_over, state, wait_longer
from tests.support.scrapes import scrape
from tests.support.world import CUSTOMER, STAFF, item, placed_as, treat

DAY = 86400


async def listed(world, **query):
    reply = await world.api.get(f"{STAFF}/handovers", params=query)
    assert reply.status_code == 200, reply.text
    return [order["id"] for order in reply.json()["data"]]


async def with_code(world, provider="giftpro", **more):
    order = await world.place(treat(provider), **more)
    await world.control[provider].finish(placed_as(order))
    return await world.until(order, lambda order: order["items"][0]["codes"] == "ready")


async def shows(world, order, **details):
    await world.control["rewardops"].set_status(placed_as(order), **details)
    await world.admin.post(f"/v1/admin/orders/{order['id']}/refresh")
    return await world.read(order)


def code(value):
    return {"codes": [{"label": "Code", "value": value}]}


async def test_a_first_read_is_collected_and_makes_no_event(world):
    order = await with_code(world)
    assert state(order) == ("platform", "waiting")
    events = (await world.api.get(f"{STAFF}/events")).json()
    await world.codes(order)
    first = await world.read(order)
    assert state(first) == ("platform", "collected")
    assert (first["version"], first["updated_at"]) == (order["version"], order["updated_at"])
    assert (await world.api.get(f"{STAFF}/events")).json()["data"] == events["data"]
    await world.codes(order)
    assert await world.read(order) == first


async def test_a_read_before_the_code_has_come_collects_nothing(world):
    order = await world.place(treat("rewardops"))
    assert (await world.api.get(f"{STAFF}/orders/{order['id']}/codes")).json()["data"] == []
    waiting = {"by": "platform", "status": "waiting", "at": None}
    assert (await world.read(order))["items"][0]["handover"] == waiting


async def test_the_caller_gets_its_code_even_if_that_cannot_be_recorded(world, monkeypatch):
    order = await with_code(world)

    async def refuse(*_):
        raise StoreUnavailable("down")

    with monkeypatch.context() as patch:
        patch.setattr(world.gateway.orders.repository, "change", refuse)
        assert len(await world.codes(order)) == 1
    assert state(await world.read(order)) == ("platform", "waiting")


async def test_a_replaced_code_waits_again_and_a_read_of_the_old_one_does_not_collect_it(world):
    order = await with_code(world, "rewardops")
    before = (await world.gateway.orders.repository.get("staff", order["id"])).record
    await world.codes(order)
    assert state(await shows(world, order, assets=code("NEW"))) == ("platform", "waiting")
    await rewrite(world, order, lambda record, now: handover.collect(before, record, now))
    assert state(await world.read(order)) == ("platform", "waiting")


@pytest.mark.parametrize("line", [treat("gps"), item("gps", "HEADPHONES")])
async def test_a_provider_has_sent_it_only_once_it_says_so(world, line):
    order = await world.place(line)
    assert state(order) == ("provider", "waiting")
    await world.control["gps"].finish(placed_as(order))
    assert state(await world.until(order, status="fulfilled")) == ("provider", "sent")


async def test_a_card_that_its_supplier_turns_out_to_send_is_the_providers(world):
    order = await world.place(treat("rewardops"))
    emailed = {"external": [{"label": "Card", "type": "EMAIL"}]}
    order = await shows(world, order, status="DELIVERED", assets=emailed)
    assert state(order) == ("provider", "sent")


async def test_overdue_codes_are_listed_and_counted_until_they_need_nobody(world):
    other = {**CUSTOMER, "id": "e-18"}
    fresh, collected, refunded = [await with_code(world) for _ in range(3)]
    erased = await with_code(world, customer=other)
    for days, order in enumerate((collected, refunded, erased), start=2):
        await wait_longer(world, order, days * DAY)
    assert await listed(world) == [erased["id"], refunded["id"], collected["id"]]
    assert (await scrape(world.running)).values("handovers", programme="staff") == [3, 0]
    page = (await world.api.get(f"{STAFF}/handovers", params={"limit": 2})).json()
    assert await listed(world, cursor=page["next_cursor"]) == [collected["id"]]
    assert (await world.api.get(f"{STAFF}/handovers?cursor=x")).status_code in (400, 422)

    await world.codes(collected)
    assert (await world.post(f"orders/{refunded['id']}/cancel", {})).status_code == 200
    await world.until(refunded, status="refunded")
    await world.gateway.maintenance.eraser.erase("staff", "e-18", by="operators")
    assert await listed(world) == []

    await wait_longer(world, fresh, 120)
    await hand_over(world, None, handover_overdue_after=60)
    assert await listed(world) == [fresh["id"]]


async def test_failed_mail_is_listed_until_somebody_reads_the_code(world):
    order = await with_code(world)

    def fail(record, now):
        handover.mark(record.items[0], HandoverBy.GATEWAY, HandoverStatus.FAILED, now)

    await rewrite(world, order, fail)
    assert await listed(world, state="failed") == [order["id"]]
    assert (await scrape(world.running)).values("handovers", programme="staff") == [0, 1]
    await world.codes(order)
    assert state(await world.read(order)) == ("platform", "collected")
    assert await listed(world, state="failed") == []


async def test_a_read_does_not_take_the_place_of_the_gateways_email(world):
    await hand_over(world, "email")
    order = await with_code(world)
    await world.codes(order)
    assert state(await world.read(order)) == ("gateway", "waiting")


async def test_an_order_from_an_earlier_release_has_no_handover(world):
    order = await world.place(treat("rewardops"))

    def forget(record, _):
        record.items[0].sourcing = replace(record.items[0].sourcing, handover=None)

    await rewrite(world, order, forget)
    order = await shows(world, order, status="DELIVERED", assets=code("OLD"))
    assert (order["items"][0]["codes"], state(order)) == ("ready", None)
