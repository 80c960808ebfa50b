"""A relay that fails, and gateways that stop or die."""

import asyncio
import contextlib

import pytest

from gateway.ledger.transaction import Transaction
from gateway.store import StoreUnavailable
from tests.mail.support import (
    ADA,
    emails,
    send_again,
    until_emails,
    valid_codes,
    with_code,
)
from tests.support.handovers import state
from tests.support.harness import running_gateway
from tests.support.processes import GatewayProcess, store_table
from tests.support.waiting import eventually
from tests.support.world import STAFF, merged, treat


async def test_an_outage_delays_no_order_and_loses_no_mail(world, relay):
    await relay.go_down()
    order = await with_code(world)
    await until_emails(world, order, "waiting:relay_unusable")
    assert state(await world.until(order, status="fulfilled")) == ("gateway", "waiting")
    await relay.come_up()
    await until_emails(world, order, "sent")
    assert len(relay.received) == 1


async def test_only_a_lost_answer_repeats_a_message_and_under_one_id(world, relay):
    relay.fail_next("defer", "drop_before", "drop_answer")
    [email] = await until_emails(world, await with_code(world), "sent")
    assert relay.attempts == ["defer", "drop_before", "drop_answer", None]
    assert [mail.id for mail in relay.received] == 2 * [email["message_id"]]


async def test_a_message_that_may_have_arrived_takes_no_later_code(world, relay, monkeypatch):
    monkeypatch.setattr("gateway.orders.mailing.WAIT_FOR_CODES", 0)
    relay.fail_next("drop_answer")
    relay.choose_fault = lambda _: "defer"
    order = await world.place(treat("giftpro"), treat("rewardops"), recipient=ADA)
    await until_emails(world, order, "waiting:deferred")
    await world.control["rewardops"].finish()
    await until_emails(world, order, "waiting:deferred", "waiting:deferred")
    relay.choose_fault = lambda _: None
    await until_emails(world, order, "sent", "sent")
    assert len({(mail.id, mail.text) for mail in relay.received}) == 2


@pytest.mark.parametrize(
    ("fault", "why"),
    [("refuse", "550 5.1.1 to the recipient"), ("refuse_message", "554 5.7.1 to the message")],
)
async def test_a_permanent_refusal_is_failed_and_not_quoted(world, relay, fault, why):
    relay.fail_next(fault)
    order = await with_code(world)
    [email] = await until_emails(world, order, "failed:rejected")
    assert email["reason"]["message"] == f"the relay answered {why}"
    assert state(await world.read(order)) == ("gateway", "failed")
    assert relay.attempts == [fault]


async def test_failed_mail_of_any_kind_is_listed_until_it_is_sent_again(world, relay):
    async def failed():
        reply = await world.api.get(f"{STAFF}/handovers", params={"state": "failed"})
        return {order["id"] for order in reply.json()["data"]}

    relay.fail_next("refuse", "refuse")
    orders = [await with_code(world), await world.place(treat("gps", message="Well done"))]
    await world.control["gps"].finish()
    for order in orders:
        await until_emails(world, order, "failed:rejected")
    assert await failed() == {order["id"] for order in orders}
    for order in orders:
        await send_again(world, order, email="another@example.org")
        await until_emails(world, order, "failed:rejected", "sent")
    assert await failed() == set()


async def test_a_message_that_is_deferred_for_too_long_is_failed(world, relay):
    await world.reconfigure(mail={"retry_for": 0.3})
    relay.choose_fault = lambda _: "defer"
    await until_emails(world, await with_code(world), "failed:deferred")


async def test_a_wrong_password_fails_nothing_and_a_reload_mends_it(world, relay):
    await world.reconfigure(mail={"url": relay.table()["url"].replace("7c1e9b", "wrong")})
    order = await with_code(world)
    [email] = await until_emails(world, order, "waiting:relay_unusable")
    assert "535" in email["reason"]["message"]
    await world.reconfigure(mail=relay.table())
    await until_emails(world, order, "sent")


async def test_two_gateways_share_one_rate_and_never_both_send(world, relay, store_settings):
    await world.reconfigure(mail={"rate_limit": 20})
    store, turns = world.gateway.store, []
    async with running_gateway(world.tables, store_settings):
        began = store.now()
        relay.choose_fault = lambda _: turns.append(store.now())
        orders = await asyncio.gather(*(with_code(world) for _ in range(12)))
        for order in orders:
            await until_emails(world, order, "sent")
    assert len(relay.received) == len({mail.id for mail in relay.received}) == 12
    # Only a lower bound, which no load can break.
    assert turns[-1] - began >= 11 / 20


async def test_the_rate_keeps_mail_back_and_no_order(world, relay):
    await world.reconfigure(mail={"rate_limit": 0.01})
    first = await with_code(world)
    await until_emails(world, first, "sent")
    second = await world.until(await with_code(world), status="fulfilled")
    limit = world.gateway.mail.sender._rate_limit(world.gateway.config.mail)
    assert await limit.peek() > 60
    assert [email["status"] for email in await emails(world, second)] == ["waiting"]


async def test_a_second_worker_leaves_a_claimed_message_alone(world, relay):
    relay.fail_next("stall")
    order = await with_code(world)
    await relay.wait_for(1)
    await world.gateway.mail.sender.send_due("staff", order["fulfilments"][0]["id"])
    relay.release.set()
    await until_emails(world, order, "sent")
    assert relay.attempts == ["stall"]


async def test_the_relays_answer_outlasts_an_outage_of_the_store(world, relay, monkeypatch):
    relay.fail_next("stall")
    order, refusals = await with_code(world), []
    await world.until(order, status="fulfilled")
    await relay.wait_for(1)

    async def unavailable(*_, **__):
        refusals.append(1)
        raise StoreUnavailable("down")

    with monkeypatch.context() as patch:
        patch.setattr(Transaction, "commit", unavailable)
        relay.release.set()
        await eventually(lambda: len(refusals) >= 2)
    await until_emails(world, order, "sent")
    assert len(relay.received) == 1


async def test_a_stopping_gateway_waits_for_the_relays_answer(world, relay, store_settings):
    await world.gateway.mail.sender.close(0)  # so that the other gateway is the one to send
    relay.fail_next("stall")
    async with running_gateway(world.tables, store_settings) as other:
        order = await with_code(world)
        await relay.wait_for(1)

        async def answer_once_it_is_stopping():
            await eventually(lambda: other.gateway.mail.sender.settings is None)
            relay.release.set()

        answering = asyncio.create_task(answer_once_it_is_stopping())
    await answering
    assert [email["status"] for email in await emails(world, order)] == ["sent"]


@pytest.mark.process
async def test_a_gateway_killed_at_the_relay_loses_nothing(world, relay, store_settings, tmp_path):
    await world.gateway.mail.sender.close(0)
    relay.fail_next("stall")
    order = await with_code(world)
    tables = merged(world.tables, {"store": store_table(store_settings), "mail": {"timeout": 3}})
    with contextlib.closing(GatewayProcess(tmp_path / "doomed", tables, role="worker")) as doomed:
        doomed.start(wait=False)
        await relay.wait_for(1)
    async with running_gateway(world.tables, store_settings):
        [email] = await until_emails(world, order, "sent")
    [code] = await valid_codes(world, order)
    assert [mail.id for mail in relay.received] == 2 * [email["message_id"]]
    assert code in relay.received[1].text
