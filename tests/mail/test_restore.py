"""A restore mails nobody again, and a drill nobody at all."""

import pytest

from tests.mail.support import (
    ADA,
    emails,
    reissue,
    send_again,
    under_email,
    until_emails,
    with_code,
)
from tests.support.handovers import state
from tests.support.world import faults, merged, treat
from tests.tools.backup.conftest import site  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.fixture
async def world(site, relay):  # noqa: F811
    site.tables = merged(site.tables, under_email(relay))
    await site.world.reconfigure(**under_email(relay))
    return site.world


async def test_what_the_lost_store_may_have_mailed_waits_for_a_request(site, world, relay):  # noqa: F811
    done = await with_code(world, "rewardops")
    await until_emails(world, done, "sent")
    await relay.go_down()
    queued, codeless = await with_code(world), await world.place(treat("rewardops"), recipient=ADA)
    await site.back_up()
    await relay.come_up()
    await world.control["rewardops"].finish()
    recovered = await world.place(treat("giftpro"), recipient=ADA, key="after-the-backup")
    await relay.wait_for(4)
    for order in (queued, codeless, recovered):
        await until_emails(world, order, "sent")

    world = await site.restore()
    assert await emails(world, recovered) == []
    await world.place(treat("giftpro"), recipient=ADA, key="after-the-backup", status=200)
    await site.resume()
    for order in (queued, codeless, recovered):
        await until_emails(world, order, "failed:restored")
        assert state(await world.read(order)) == ("gateway", "failed")
    await until_emails(world, done, "sent")
    assert len(relay.received) == 4

    await send_again(world, codeless)
    await until_emails(world, codeless, "failed:restored", "sent")
    await reissue(world, done, ("Code", "NEW-CODE"))
    await until_emails(world, done, "sent", "sent")
    await until_emails(world, await with_code(world), "sent")


async def test_a_recovered_order_is_not_mailed_to_whatever_address_its_provider_had(
    site,  # noqa: F811
    world,
    relay,
):
    await world.reconfigure(programmes={"staff": {"handover": "platform"}})
    await with_code(world, "rewardops")
    await site.back_up()
    # The provider is given this name with the customer's address.
    order = await with_code(world, "rewardops", recipient={"name": ADA["name"], "country": "GB"})
    world = await site.restore()
    await site.resume()
    await world.until(order, lambda order: order["items"][0]["codes"] == "ready")
    assert "email" in faults(await send_again(world, order))
    await send_again(world, order, email=ADA["email"])
    assert [mail.to for mail in await relay.wait_for(1)] == [ADA["email"]]


async def test_an_order_that_only_the_restored_store_buys_is_mailed(site, world, relay):  # noqa: F811
    await world.gateway.connections.pause("giftpro", by="test", reason="to queue the order")
    order = await world.place(treat("giftpro"), recipient=ADA, status=202)
    await site.back_up()
    site.tables = merged(site.tables, {"providers": {"giftpro": {"review_after": 0.2}}})
    world = await site.restore()
    await site.resume()
    await world.until(order, needs_review=True)
    reply = await world.decide(order["fulfilments"][0]["id"], "resend")
    assert reply.status_code == 200, reply.text
    await until_emails(world, order, "sent")


async def test_a_drill_never_mails(site, world, relay):  # noqa: F811
    order = await with_code(world, "rewardops")
    await until_emails(world, order, "sent")
    await site.back_up()
    world = await site.restore(drill=True)
    assert (await send_again(world, order)).json()["code"] == "drill"

    await reissue(world, order, ("Code", "NEW-CODE"))
    await world.gateway.mail.sender.send_due("staff", order["fulfilments"][0]["id"])
    assert [email["status"] for email in await emails(world, order)] == ["sent", "waiting"]
    assert len(relay.attempts) == 1
