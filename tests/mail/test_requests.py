"""Sending an order again, by API and from the console."""

import asyncio
import re

from tests.admin.data.test_import import earlier, run_import  # noqa: F401
from tests.admin.helpers import listed
from tests.mail.support import (
    ADA,
    emails,
    erase,
    reissue,
    send_again,
    until_emails,
    valid_codes,
    with_code,
)
from tests.support.ageing import rewrite
from tests.support.handovers import state
from tests.support.world import STAFF, faults, gbp, placed_as, treat
from tests.web.console.support import leads_to, signed_in, submit

OTHER = "ada.at.home@example.net"
SUPPORT_KEY = "test-key-for-the-help-desk"


def refusal(reply):
    return reply.status_code, reply.json()["code"]


async def audited(world):
    reply = await world.admin.get("/v1/admin/audit", params={"action": "code_email"})
    return [(each["client"], each["order_id"], each["detail"]) for each in reply.json()["data"]]


async def test_one_key_sends_once_and_is_audited(world, relay):
    order = await with_code(world)
    await until_emails(world, order, "sent")
    replies = await asyncio.gather(*(send_again(world, order, key="k") for _ in range(3)))
    assert sorted(reply.status_code for reply in replies) == [200, 200, 202]
    await until_emails(world, order, "sent", "sent")
    entries = await audited(world)
    assert set(entries) == {("staff-portal", order["id"], None)}

    replay = await send_again(world, order, key="k")
    assert (replay.json()["status"], replay.headers["Idempotent-Replayed"]) == ("sent", "true")
    reused = await send_again(world, order, key="k", email=OTHER)
    assert refusal(reused) == (422, "idempotency_key_reused")
    assert await audited(world) == entries
    first, second = relay.received
    assert (second.to, second.text, second.id == first.id) == (ADA["email"], first.text, False)


async def test_failed_mail_goes_to_another_address_and_so_does_a_later_code(world, relay):
    relay.fail_next("refuse")
    order = await with_code(world, "rewardops")
    await until_emails(world, order, "failed:rejected")
    reply = await send_again(world, order, email=OTHER)
    assert OTHER not in reply.text
    await until_emails(world, order, "failed:rejected", "sent")
    assert state(await world.read(order)) == ("gateway", "sent")
    assert await audited(world) == [("staff-portal", order["id"], "another_address")]

    await reissue(world, order, ("Code", "NEW-CODE"))
    await until_emails(world, order, "failed:rejected", "sent", "sent")
    await send_again(world, order)
    assert [mail.to for mail in await relay.wait_for(3)] == [OTHER, OTHER, ADA["email"]]


async def test_a_request_takes_the_place_of_mail_that_waits_for_a_wrong_address(world, relay):
    relay.choose_fault = lambda address: None if address == OTHER else "defer"
    order = await with_code(world)
    await until_emails(world, order, "waiting:deferred")
    await send_again(world, order, email=OTHER)
    await until_emails(world, order, "cancelled", "sent")
    assert [mail.to for mail in relay.received] == [OTHER]


async def test_it_is_limited_for_each_order_and_each_day(world):
    await world.reconfigure(mail={"resends_per_day": 2})
    order, another = await with_code(world), await with_code(world)
    replies = [await send_again(world, order, key=key) for key in "abca"]
    assert [reply.status_code for reply in replies] == [202, 202, 429, 200]
    assert int(replies[2].headers["Retry-After"]) > 86_000
    assert (await send_again(world, another, key="a")).status_code == 202

    def a_day_passes(record, _):
        for email in record.mail.emails:
            email.created_at -= 86_400

    await rewrite(world, order, a_day_passes)
    assert (await send_again(world, order)).status_code == 202


async def test_what_cannot_be_sent_is_refused_and_not_audited(world):
    pending, void, erased = (
        await world.place(treat("rewardops")),
        await with_code(world),
        await with_code(world),
    )
    await world.control["giftpro"].set_status(placed_as(void), "Void", item=0)
    await world.until(void, net_total=gbp("0.00"))
    for order in (pending, void):
        assert refusal(await send_again(world, order)) == (409, "nothing_to_send")
    assert "email" in faults(await send_again(world, erased, email="a@b.example\nBcc: c@d.example"))
    await erase(world, erased)
    assert refusal(await send_again(world, erased, email=OTHER)) == (409, "order_erased")
    await world.reconfigure(mail=None, programmes={"staff": {"handover": None}})
    assert refusal(await send_again(world, void)) == (409, "mail_not_configured")
    assert await audited(world) == []


async def test_erasure_removes_the_address_that_a_request_gave(world):
    order = await with_code(world)
    await send_again(world, order, email=OTHER)
    await erase(world, order)
    record = (await world.gateway.orders.repository.get("staff", order["id"])).record
    assert OTHER not in repr(record)


async def test_a_platforms_code_can_be_mailed_but_not_to_the_customer_by_default(world, relay):
    await world.reconfigure(programmes={"staff": {"handover": "platform"}})
    order = await with_code(world, recipient={"name": "Test Colleague", "country": "GB"})
    assert faults(await send_again(world, order)) == {"email": "required"}
    await send_again(world, order, email=OTHER)
    await until_emails(world, order, "sent")
    assert state(await world.read(order)) == ("gateway", "sent")


async def test_an_imported_order_is_mailed_only_on_request(world, relay, earlier):  # noqa: F811
    await earlier("rewardops")
    await run_import(world, "rewardops")
    await world.control["rewardops"].finish()
    [order] = await listed(world.api)
    await world.gateway.orders.refresh(order["id"])
    [code] = await valid_codes(world, order)
    assert await emails(world, order) == []
    await send_again(world, order, email=OTHER)
    await until_emails(world, order, "sent")
    assert [code in mail.text for mail in relay.received if mail.to == OTHER] == [True]


async def test_the_console_sends_for_a_key_that_may_read_codes_and_shows_none(world, relay):
    order = await with_code(world)
    await until_emails(world, order, "sent")
    [code], path = await valid_codes(world, order), f"orders/{order['id']}"

    async def browser_with(scopes, programmes):
        client = {"key": SUPPORT_KEY, "scopes": scopes, "programmes": programmes}
        await world.reconfigure(clients={"help-desk": client})
        return await signed_in(world.running, SUPPORT_KEY)

    for scopes, programmes in ((["admin"], ["staff"]), (["admin", "codes:read"], ["sales"])):
        browser = await browser_with(scopes, programmes)
        assert "Send again" not in (await browser.get(f"/console/{path}")).text
        assert (await submit(browser, f"{path}/emails", key="k")).status_code == 403

    browser = await browser_with(["admin:read", "codes:read"], ["staff"])
    page = await browser.get(f"/console/{path}")
    key = re.search(r'name="key" value="(\w+)"', page.text)[1]
    for _ in range(2):  # a double click
        reply = await submit(browser, f"{path}/emails", key=key, email=OTHER)
    await until_emails(world, order, "sent", "sent")
    page = await browser.get(leads_to(reply))
    assert ("help-desk" in page.text, code in page.text, OTHER in page.text) == (True, False, False)
    assert [mail.to for mail in relay.received] == [ADA["email"], OTHER]
    assert (await submit(browser, f"{path}/emails", key="k2", email="nobody")).status_code == 422


async def test_the_api_needs_the_scope_to_read_codes(world):
    order = await with_code(world)
    client = {"key": SUPPORT_KEY, "programmes": ["staff"], "scopes": ["admin", "orders:write"]}
    await world.reconfigure(clients={"help-desk": client})
    reply = await world.running.client(SUPPORT_KEY).post(
        f"{STAFF}/orders/{order['id']}/emails", headers={"Idempotency-Key": "k"}
    )
    assert reply.status_code == 403
