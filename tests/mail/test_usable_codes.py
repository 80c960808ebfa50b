"""A code is mailed with what is needed to use it, and only while it can be used."""

from datetime import datetime
from zoneinfo import ZoneInfo

from tests.admin.helpers import pause
from tests.mail.support import ADA, send_again, until_emails, valid_codes, with_code
from tests.support.world import STAFF, placed_as, treat


async def show(world, order, status):
    await world.control["giftpro"].set_status(placed_as(order), status, item=0)
    await world.gateway.orders.refresh(order["id"])


async def test_a_code_that_is_not_yet_valid_says_from_when_it_is(world, relay):
    await world.reconfigure(programmes={"staff": {"time_zone": "Asia/Tokyo"}})
    await relay.go_down()
    order = await with_code(world)
    await show(world, order, "Not Yet Valid")
    await relay.come_up()
    [mail], [code] = await relay.wait_for(1), await world.codes(order)
    start = datetime.fromisoformat(code["valid_from"]).astimezone(ZoneInfo("Asia/Tokyo"))
    assert (start.timestamp() - world.gateway.store.now()) / 86400 > 6
    shown = f"{start.day} {start:%B %Y, %H:%M} JST"
    assert f"Valid from: {shown}" in mail.text
    assert f"Valid from {shown}" in mail.html

    details = (await world.post("codes/lookup", {"code": code["value"]})).json()
    assert details["instructions"] == "Quote the code when you book."
    assert details["terms"] == "Valid for a year. Not exchangeable for cash."


async def test_a_disputed_code_is_void_and_is_mailed_only_once_the_dispute_is_won(world, relay):
    await relay.go_down()
    order = await with_code(world)
    await show(world, order, "Chargeback")
    assert [code["status"] for code in await world.codes(order)] == ["void"]
    assert (await world.read(order))["net_total"] == order["total"]
    await until_emails(world, order, "cancelled")
    assert (await send_again(world, order)).json()["code"] == "nothing_to_send"

    await relay.come_up()
    await show(world, order, "Valid")
    await until_emails(world, order, "cancelled", "sent")
    assert len(relay.received) == 1


async def test_failed_mail_is_not_listed_once_its_code_is_void(world, relay):
    relay.fail_next("refuse")
    order = await with_code(world)
    await until_emails(world, order, "failed:rejected")
    await show(world, order, "Chargeback")
    assert (await world.api.get(f"{STAFF}/handovers?state=failed")).json()["data"] == []


async def test_a_code_waits_for_the_outcome_of_its_refund(world, relay):
    await relay.go_down()
    refunded, spent = await with_code(world), await with_code(world)
    await show(world, spent, "Redeemed")  # so that its refund is refused
    await pause(world, "giftpro")
    for order in (refunded, spent):
        assert (await world.post(f"orders/{order['id']}/cancel", {})).status_code == 202
    await relay.come_up()
    for order in (refunded, spent):
        await until_emails(world, order, "waiting:refund_pending")
    assert relay.attempts == []

    await world.gateway.connections.resume("giftpro")
    await until_emails(world, refunded, "cancelled")
    await until_emails(world, spent, "sent")
    [mail], [code] = relay.received, await valid_codes(world, spent)
    assert code in mail.text


async def test_a_card_comes_with_the_instructions_and_terms_that_its_order_shows(world, relay):
    order = await world.place(treat("rewardops"), recipient=ADA)
    shown = {"instructions": "<p>Show it at the <b>till</b></p>", "terms": "One for each visit"}
    await world.control["rewardops"].set_status(placed_as(order), "SENT", **shown)
    [mail], codes = await relay.wait_for(1), await world.codes(order)
    expected = ("Show it at the till", "One for each visit")
    assert {(code["instructions"], code["terms"]) for code in codes} == {expected}
    assert all(words in body for words in expected for body in (mail.text, mail.html))
