"""A gateway is backed up, goes on working, is lost, and is restored into a new store."""

import asyncio
import itertools

import pytest

from gateway.admin.recovery.restore_check import MatchKind
from gateway.store import StoreRefused
from gateway.tools.backup.restore import check_again
from tests.admin.helpers import (
    finished,
    listed,
    pause,
    restore_from,
    sweep_everything,
)
from tests.support.receiver import Receiver
from tests.support.waiting import eventually
from tests.support.world import (
    PROVIDERS,
    STAFF,
    basket,
    gbp,
    merged,
    placed_as,
    treat,
)
from tests.tools.backup.site import sent

pytestmark = pytest.mark.slow


async def move(world, action, code, amount, key):
    body = {"code": code["value"], "amount": gbp(amount)}
    return (await world.post(f"codes/{action}", body, key=key)).json()


async def test_orders_codes_keys_and_indexes_come_back(site):
    order = await finished(site.world, key="k", reference="award-1")
    codes = await site.world.codes(order)
    operation = await move(site.world, "redeem", codes[0], "1.00", "till-1")
    order = await site.world.read(order)
    await site.back_up()
    world = await site.restore()

    assert site.report.matches == []
    assert await world.place(treat("giftpro"), key="k", reference="award-1", status=200) == order
    assert await world.codes(order) == codes
    assert await move(world, "redeem", codes[0], "1.00", "till-1") == operation
    for query in ({"reference": "award-1"}, {"customer": "e-17"}, {"status": "fulfilled"}):
        assert (await world.api.get(f"{STAFF}/orders", params=query)).json()["data"] == [order]
    details = await world.post("codes/lookup", {"code": codes[0]["value"]})
    assert details.json()["balance"] == gbp("9.00")


async def test_nothing_is_sent_until_an_operator_resumes(site):
    await site.back_up()
    world = await site.restore()
    orders = [await world.place(treat(name), status=202) for name in PROVIDERS]
    assert ({order["status"] for order in orders}, await world.bought()) == ({"queued"}, {})
    await site.resume()
    for order in orders:
        await world.until(order, sent)


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_an_order_queued_in_the_backup_and_sent_since_is_found(site, provider):
    await pause(site.world, provider)
    order = await site.world.place(treat(provider), status=202)
    await site.back_up()
    await site.resume()
    order = await site.world.until(order, sent)
    world = await site.restore()
    await site.resume()

    assert site.verdicts() == {order["id"]: MatchKind.FOUND}
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert await world.bought() == {provider: 1}


async def test_a_queued_order_that_no_provider_shows_waits_for_a_person(site):
    await pause(site.world, "gps")
    order = await site.world.place({"reward": "treat"}, treat("gps"), status=202)
    await site.back_up()
    site.tables = merged(site.tables, {"providers": {"gps": {"review_after": 0.05}}})
    world = await site.restore()
    await site.resume()

    doubted = (await world.until(order, needs_review=True))["fulfilments"][1]
    assert (doubted["status"], doubted["reason"]["code"]) == ("unconfirmed", "restored")
    assert "gps" not in await world.bought()
    assert (await world.decide(doubted["id"], "resend")).is_success
    await world.until(order, sent)


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_key_first_used_after_the_backup_does_not_buy_again(site, provider):
    await site.back_up()
    order = await site.world.place(treat(provider), key="late")
    world = await site.restore()
    await site.resume()

    assert site.verdicts() == {order["id"]: MatchKind.RECOVERED}
    again = await world.place(treat(provider), key="late", status=200)
    assert again["id"] == order["id"]
    assert placed_as(await world.until(again, sent)) == placed_as(order)
    assert await world.bought() == {provider: 1}


async def test_that_protection_outlives_another_backup_and_restore(site):
    await site.back_up()
    order = await site.world.place(treat("gps"), key="late")
    await site.restore()
    await site.back_up()
    # As when the order has left the window that the provider is asked about.
    await site.world.control["gps"].fault("error_before", "list_orders", probability=1)
    world = await site.restore()
    assert site.report.matches == []
    await world.control["gps"].clear_faults()
    await site.resume()
    await world.place(treat("gps"), key="late", status=200)
    await world.until(order, sent)
    assert await world.bought() == {"gps": 1}


async def test_a_retried_reward_follows_the_route_that_was_bought(site):
    await site.back_up()
    await pause(site.world, "gps")
    order = await site.world.place({"reward": "treat"}, key="late")
    world = await site.restore()
    await site.resume()
    await world.place({"reward": "treat"}, key="late", status=200)
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert await world.bought() == {"rewardops": 1}


async def test_a_retry_that_is_no_longer_valid_is_not_told_that_nothing_was_bought(site):
    await site.back_up()
    await site.world.place({"reward": "treat"}, key="late")
    site.tables = merged(site.tables, {"programmes": {"staff": {"rewards": None}}})
    world = await site.restore()
    reply = await world.post("orders", basket({"reward": "treat"}), key="late")
    assert (reply.status_code, reply.json()["code"]) == (409, "bought_before_restore")
    assert "items[0].reward" in reply.json()["detail"]


async def test_a_provider_that_was_down_is_checked_later(site):
    await site.back_up()
    order = await site.world.place(treat("giftpro"), key="late")
    await site.world.control["giftpro"].refuse_connections()
    await site.stop()
    site.new_store()
    assert list((await restore_from(site.path, site.config)).unlisted) == ["giftpro"]
    await site.world.control["giftpro"].accept_connections()
    world = await site.start()
    assert (await world.place(treat("giftpro"), key="late", status=202))["status"] == "queued"

    assert (await check_again(site.config, trust=PROVIDERS)).unlisted == {}
    await site.resume()
    assert placed_as(await world.until(order, sent)) == placed_as(order)
    assert await world.bought() == {"giftpro": 1}


async def test_a_provider_order_without_our_reference_is_reported(site):
    await site.back_up()
    await site.world.control["giftpro"].fault("hide_reference", "create_order")
    order = await site.world.place(treat("giftpro"))
    await site.restore()
    assert site.report.matches == [(MatchKind.UNRECOGNISED, "giftpro", placed_as(order), None)]


@pytest.mark.parametrize("queued", [True, False], ids=["queued_in_backup", "asked_after_backup"])
@pytest.mark.parametrize("action", ["redeem", "top-up"])
async def test_a_balance_moved_since_the_backup_is_not_moved_again(site, action, queued):
    world = site.world
    (code,) = await world.codes(await finished(world))
    if queued:
        await pause(world, "giftpro")
        assert (await move(world, action, code, "2.00", "till-1"))["status"] == "queued"
    await site.back_up()
    await site.resume()

    async def is_now(**fields):
        operation = await move(site.world, action, code, "2.00", "till-1")
        return fields.items() <= operation.items() and operation

    await eventually(lambda: is_now(status="succeeded"))
    world = await site.restore()
    await site.resume()

    operation = await eventually(lambda: is_now(status="unconfirmed", needs_review=True))
    case = (await world.admin.get(f"/v1/admin/review/{operation['results'][0]['id']}")).json()
    assert gbp("2.00") in [event["amount"] for event in case["balance_events"]]
    assert len(await world.control["giftpro"].actions(action.replace("-", "_"))) == 1
    assert (await world.decide(case["id"], "resend")).is_success
    await eventually(lambda: is_now(status="succeeded"))


async def test_balances_that_the_store_accounts_for_move_freely_after_a_restore(site):
    (code,) = await site.world.codes(await finished(site.world))
    await move(site.world, "top-up", code, "10.00", "till-1")
    await site.back_up()
    world = await site.restore()
    await site.resume()
    for key in ("till-2", "till-3"):
        assert (await move(world, "top-up", code, "10.00", key))["status"] == "succeeded"


async def test_a_queued_cancel_is_confirmed_by_reading_the_order(site):
    order = await finished(site.world)
    await pause(site.world, "giftpro")
    await site.world.post(f"orders/{order['id']}/cancel", {}, key="c")
    await site.back_up()
    await site.resume()
    await site.world.until(order, status="refunded")
    calls = await site.world.control["giftpro"].calls("refund_order")
    world = await site.restore()
    await site.resume()

    async def confirmed():
        reply = await world.post(f"orders/{order['id']}/cancel", {}, key="c")
        return reply.json()["status"] == "succeeded"

    await eventually(confirmed)
    assert await world.control["giftpro"].calls("refund_order") == calls == 1


async def test_cursors_event_ids_and_versions_only_move_forward(site):
    order = await site.world.place(treat("gps"))
    await site.back_up()
    for status in ("processing", "fulfilled"):
        await site.world.control["gps"].advance(placed_as(order))
        seen = await site.world.until(order, status=status)
    page = (await site.world.api.get(f"{STAFF}/events", params={"limit": 100})).json()
    world = await site.restore()

    assert (await world.until(order, status="fulfilled"))["version"] > seen["version"]
    later = await world.api.get(f"{STAFF}/events", params={"cursor": page["next_cursor"]})
    news = [event for event in later.json()["data"] if event["type"] == "order.updated"]
    assert [event["data"]["status"] for event in news] == ["fulfilled"]
    assert news[0]["id"] not in {event["id"] for event in page["data"]}


async def test_endpoints_keep_their_secrets_and_their_undelivered_events(site):
    async with Receiver() as own:
        made = await site.world.api.post(f"{STAFF}/webhooks", json={"url": own.url})
        own.secret = made.json()["secret"]
        for receiver in (own, site.receiver):
            receiver.answer(503)
        order = await site.world.place(treat("gps"))
        await eventually(lambda: own.deliveries)
        await site.back_up()
        events = await listed(site.world.api, "events")
        (created,) = [event for event in events if event["type"] == "order.created"]
        assert created["data"]["id"] == order["id"]
        await site.stop()
        for receiver in (own, site.receiver):
            receiver.recover()
        world = await site.restore()
        assert (await world.admin.post("/v1/admin/webhooks/resume")).is_success
        await eventually(lambda: created in own.events() and created in site.receiver.events())


async def test_spend_and_tombstones_count_as_before(site):
    await finished(site.world, key="removed")
    await sweep_everything(site.world)
    await finished(site.world)
    await site.back_up()
    site.tables = merged(site.tables, {"programmes": {"staff": {"limits": {"per_month": "29"}}}})
    world = await site.restore()

    assert site.report.matches == []
    await world.place(treat("giftpro"), key="removed", status=410)
    refusal = await world.place(treat("giftpro"), status=422)
    assert "20.00" in refusal["detail"]


async def test_a_backup_taken_while_orders_flow_loses_and_repeats_none(site):
    asked, flowing = {}, True

    async def caller(provider):
        for n in itertools.takewhile(lambda n: flowing and n < 200, itertools.count()):
            asked[f"{provider}-{n}"] = provider
            await site.world.place(treat(provider), key=f"{provider}-{n}")

    callers = asyncio.gather(*map(caller, PROVIDERS))
    await eventually(lambda: len(asked) >= 12)
    await site.back_up()
    backed_up = len(asked)
    await eventually(lambda: len(asked) >= backed_up + 6)
    flowing = False
    await callers
    world = await site.restore()
    await site.resume()

    for key, provider in asked.items():
        await world.until(
            (await world.post("orders", basket(treat(provider)), key=key)).json(), sent
        )
    assert sum((await world.bought()).values()) == len(asked)


async def test_a_store_in_use_is_refused_and_left_alone(site):
    await site.back_up()
    order = await site.world.place(treat("gps"))
    with pytest.raises(StoreRefused, match="not empty"):
        await restore_from(site.path, site.config)
    assert await site.world.read(order)
    await site.world.place(treat("gps"))


async def test_an_interrupted_restore_keeps_gateways_out_until_it_is_run_again(site, monkeypatch):
    order = await finished(site.world)
    await site.back_up()
    await site.stop()
    site.new_store()
    monkeypatch.setattr(
        "gateway.admin.recovery.restore_check.RestoreCheck.run", lambda *_, **__: 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        await restore_from(site.path, site.config)
    monkeypatch.undo()
    with pytest.raises(StoreRefused, match="has not finished"):
        await site.start()

    await restore_from(site.path, site.config)
    world = await site.start()
    assert await listed(world.api) == [order]
    repository = world.gateway.orders.repository
    assert (
        await repository.store.call("HGET", repository.keys.spend("staff"), "GBP all all")
        == b"1000"
    )
