"""Polls and mail are quicker off the mark than the check that finds a store to be old."""

import asyncio

import pytest

from gateway.admin.recovery.gap_check import GapCheck
from gateway.bootstrap import Role
from gateway.ledger.records import as_datetime
from tests.admin.recovery.test_old_store import break_listing
from tests.mail.support import under_email, until_emails, with_code
from tests.support.holds import ahead, fall_due
from tests.support.mail import MailRelay
from tests.support.world import PROVIDERS, STAFF, merged, placed_as, treat
from tests.tools.backup.site import sent

pytestmark = pytest.mark.slow


async def released_since_snapshot(machine, provider):
    order = await machine.world.place(treat(provider), send_at=ahead(hours=1), status=202)
    await fall_due(await machine.restart(Role.API), order)
    machine.take_snapshot()
    return await (await machine.add_gateway()).until(order, sent)


async def test_a_purchase_that_a_poll_sees_first_is_linked_all_the_same(machine):
    order = await released_since_snapshot(machine, "rewardops")
    await machine.put_back()
    await break_listing(machine.world, "rewardops")
    world = await machine.start()
    connection, now = world.gateway.connections["rewardops"], world.gateway.store.now()
    seen = await connection.adapter.read_order(placed_as(order), since=as_datetime(now - 60))
    await world.gateway.orders.feeds.apply(connection, seen, now)
    assert (await world.read(order))["status"] == "unconfirmed"

    await world.control["rewardops"].clear_faults()
    assert await machine.is_found_old()
    assert placed_as(await world.read(order)) == placed_as(order)
    assert (await world.admin.get("/v1/admin/review")).json()["data"] == []
    journal = (await world.api.get(f"{STAFF}/journal")).json()["data"]
    assert [entry["amount"] for entry in journal] == [order["total"]]


async def test_mail_that_was_waiting_in_the_snapshot_is_not_sent_again(machine):
    async with MailRelay(tls=None) as relay:
        machine.tables = merged(machine.tables, under_email(relay))
        await relay.go_down()
        order = await with_code(await machine.restart())
        await released_since_snapshot(machine, "gps")
        await relay.come_up()
        await until_emails(machine.world, order, "sent")
        await machine.put_back()
        for name in PROVIDERS:
            await machine.world.control[name].fault("latency", "list_orders", times=5, seconds=1)

        world = await machine.start()
        assert await machine.is_found_old()
        await until_emails(world, order, "failed:restored")
        assert [mail.to for mail in relay.received].count("ada@example.org") == 1


async def test_a_listing_that_goes_on_and_on_does_not_stop_mail(machine, monkeypatch):
    async def endless(*_):
        await asyncio.Event().wait()

    async with MailRelay(tls=None) as relay:
        machine.tables = merged(machine.tables, under_email(relay))
        await relay.go_down()
        order = await with_code(await machine.restart())
        await machine.stop()
        await relay.come_up()
        monkeypatch.setattr(GapCheck, "run", endless)
        monkeypatch.setattr("gateway.mail.sender.LONGEST_GAP_WAIT", 1)
        monkeypatch.setattr("gateway.connections.gaps.FIRST_ANSWERS", 1)

        world = await machine.start()
        await until_emails(world, order, "sent")
        assert world.gateway.connections.gaps.is_open
