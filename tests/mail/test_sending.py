"""What is mailed, to whom, and what never is."""

from gateway.orders import mailing
from tests.admin.helpers import listed, pause, sweep_everything
from tests.mail.support import (
    ADA,
    emails,
    erase,
    reissue,
    until_emails,
    valid_codes,
    with_code,
)
from tests.support.ageing import rewrite
from tests.support.handovers import state
from tests.support.scrapes import scrape
from tests.support.world import (
    ADDRESS,
    CUSTOMER,
    STAFF,
    basket,
    faults,
    gbp,
    item,
    placed_as,
    treat,
)


async def test_a_code_reaches_its_recipient_with_all_that_is_needed_to_use_it(world, relay):
    order = await with_code(world, message="Well done,\nand thank you")
    [listing] = await until_emails(world, order, "sent")
    [mail], [code] = relay.received, await world.codes(order)
    assert (mail.to, mail.message["To"], mail.id) == (ADA["email"], mail.to, listing["message_id"])
    assert mail.subject == "Your reward: Gift Voucher, Any Amount"
    assert mail.message["From"] == "Acme Rewards <rewards@example.com>"
    for body in (mail.text, mail.html):
        for words in ("Ada Recipient", "10.00 GBP", code["value"], "and thank you", "until"):
            assert words in body
        assert "Quote the code when you book." in body
        assert "Not exchangeable for cash." in body
    assert state(await world.read(order)) == ("gateway", "sent")
    assert listing["item_ids"] == [order["items"][0]["id"]]


async def test_a_card_of_a_fixed_value_shows_it_and_carries_a_message_that_its_provider_cannot(
    world, relay
):
    order = await with_code(world, "rewardops", quantity=2, message="For the launch")
    await until_emails(world, order, "sent")
    [mail] = relay.received
    for words in (*await valid_codes(world, order), "(10.00 GBP)", "For the launch", "2 of 2"):
        assert words in mail.text


async def test_if_the_provider_sends_the_voucher_only_its_message_is_mailed(world, relay):
    silent = await world.place(treat("gps"), recipient=ADA)
    order = await world.place(treat("gps", message="Happy birthday"), recipient=ADA)
    assert await emails(world, order) == []
    await world.control["gps"].finish()
    await until_emails(world, order, "sent")
    await world.until(silent, lambda order: state(order) == ("provider", "sent"))
    [mail] = relay.received
    assert "Happy birthday" in mail.text
    assert "separate e-mail" in mail.text
    assert await emails(world, silent) == []
    assert state(await world.read(order)) == ("provider", "sent")


async def test_a_parcel_gets_one_notice_when_it_ships(world, relay):
    order, control = await world.place(item("gps", "HEADPHONES"), recipient=ADA), world.control
    await control["gps"].set_status(placed_as(order), "processing")
    await world.until(order, status="processing")
    assert await emails(world, order) == []
    await control["gps"].advance(placed_as(order))
    await until_emails(world, order, "sent")
    await control["gps"].finish(placed_as(order))
    await world.gateway.orders.refresh(order["id"])
    tracking = (await world.read(order))["items"][0]["tracking"]
    [mail] = relay.received
    assert mail.subject.startswith("On its way")
    assert tracking["number"] in mail.text
    assert len(await emails(world, order)) == 1


async def test_nothing_is_mailed_under_another_hand_over(world, relay):
    await world.reconfigure(programmes={"staff": {"handover": "platform"}})
    assert await emails(world, await with_code(world)) == []


async def test_the_codes_of_several_fulfilments_come_as_one_message(world, relay):
    order = await world.place(treat("giftpro"), treat("rewardops"), recipient=ADA)
    await until_emails(world, order, "waiting")
    await world.control["rewardops"].finish()
    await until_emails(world, order, "sent")
    [mail] = relay.received
    assert all(code in mail.text for code in await valid_codes(world, order))
    assert mail.subject.endswith("and 1 more")


async def test_a_slow_code_does_not_keep_the_others_and_comes_by_itself(world, relay, monkeypatch):
    monkeypatch.setattr(mailing, "WAIT_FOR_CODES", 0.2)
    order = await world.place(treat("giftpro"), treat("rewardops"), recipient=ADA)
    await until_emails(world, order, "sent")
    assert state(await world.read(order), 1) == ("gateway", "waiting")
    await world.control["rewardops"].finish()
    await until_emails(world, order, "sent", "sent")
    early, *late = await valid_codes(world, order)
    first, second = relay.received
    assert (early in first.text, early in second.text) == (True, False)
    assert all(code in second.text for code in late)
    assert first.id != second.id


async def test_a_void_code_is_never_mailed(world, relay):
    await relay.go_down()
    partly, wholly = await with_code(world, quantity=2), await with_code(world)
    void, valid = await valid_codes(world, partly)
    for order, left in ((partly, "10.00"), (wholly, "0.00")):
        await world.control["giftpro"].set_status(placed_as(order), "Void", item=0)
        await world.until(order, net_total=gbp(left))
    await relay.come_up()
    await until_emails(world, partly, "sent")
    await until_emails(world, wholly, "cancelled")
    [mail] = relay.received
    assert (void in mail.text + mail.html, valid in mail.text) == (False, True)


async def test_a_replaced_code_is_mailed_anew_with_the_pin_that_it_kept(world, relay):
    order = await world.place(treat("rewardops"), recipient=ADA)
    await reissue(world, order, ("Code", "OLD-CODE"), ("PIN", "4821"))
    await until_emails(world, order, "sent")
    await reissue(world, order, ("Code", "NEW-CODE"), ("PIN", "4821"))
    await until_emails(world, order, "sent", "sent")
    mail = relay.received[1]
    assert mail.subject.startswith("Your new code")
    assert "Code: NEW-CODE\r\nPIN: 4821" in mail.text
    assert "OLD-CODE" not in mail.text + mail.html
    assert state(await world.read(order)) == ("gateway", "sent")


async def test_a_code_that_is_replaced_before_it_goes_is_never_mailed(world, relay):
    await relay.go_down()
    order = await with_code(world, "rewardops")
    old = next(code["value"] for code in await world.codes(order) if code["type"] == "code")
    await reissue(world, order, ("Code", "NEW-CODE"))
    await relay.come_up()
    await until_emails(world, order, "sent")
    [mail] = relay.received
    assert ("NEW-CODE" in mail.text, old in mail.text) == (True, False)


async def test_an_erased_person_is_never_mailed(world, relay):
    await relay.go_down()
    waiting = await with_code(world)
    late = await world.place(treat("rewardops"), recipient=ADA)
    await erase(world, waiting)
    await relay.come_up()
    await world.control["rewardops"].finish()
    for order in (waiting, late):
        await until_emails(world, order, "failed:erased")
        assert state(await world.read(order)) == ("gateway", "failed")
    assert relay.attempts == []


async def test_a_named_recipients_code_never_goes_to_the_customers_address(world, relay):
    colleague = {"name": "Test Colleague", "address": ADDRESS}
    refused = await world.post("orders", basket(treat("rewardops"), recipient=colleague))
    assert "recipient.email" in faults(refused)

    # A correction can give the order to somebody else after it was placed.
    order = await world.place(treat("rewardops"))

    def rename(record, _):
        record.recipient = type(record.recipient)(name="Another", email=record.customer.email)

    await rewrite(world, order, rename)
    await world.control["rewardops"].finish()
    await until_emails(world, order, "failed:no_address")
    assert relay.attempts == []


async def test_correcting_the_customers_address_does_not_give_them_anothers_code(world, relay):
    await relay.go_down()
    order = await with_code(world, recipient=ADA | {"email": CUSTOMER["email"]})
    change = {"customer": {"email": "the.giver@example.com"}}
    assert (await world.api.patch(f"{STAFF}/orders/{order['id']}", json=change)).is_success
    await relay.come_up()
    await until_emails(world, order, "failed:no_address")
    assert relay.attempts == []


async def test_retention_keeps_an_order_until_its_code_is_handed_over(world, relay):
    relay.fail_next("refuse")
    failed = await with_code(world)
    await until_emails(world, failed, "failed:rejected")
    await world.reconfigure(programmes={"staff": {"handover": "platform"}})
    unread, expired = await with_code(world), await with_code(world)
    await world.control["giftpro"].set_status(placed_as(expired), "Expired")
    await world.gateway.orders.refresh(expired["id"])
    await world.reconfigure(programmes={"staff": {"handover": None}})
    await with_code(world)
    await sweep_everything(world)
    assert {each["id"] for each in await listed(world.api)} == {failed["id"], unread["id"]}

    for order in (failed, unread):
        await world.codes(order)
    await sweep_everything(world)
    assert await listed(world.api) == []


async def test_a_paused_or_removed_connection_keeps_no_mail_back(world, relay):
    await relay.go_down()
    paused, removed = await with_code(world, "rewardops"), await with_code(world, "giftpro")
    await world.until(removed, status="fulfilled")
    await pause(world, "rewardops")
    without = {"providers": ["gps", "rewardops"], "rewards": None}
    await world.reconfigure(
        providers={"giftpro": None},
        programmes={"staff": without, "sales": without},
        retired={"providers": ["giftpro"]},
    )
    assert "giftpro" not in world.gateway.connections
    await relay.come_up()
    for order in (paused, removed):
        await until_emails(world, order, "sent")


async def test_mail_waits_while_its_table_is_removed_and_retention_keeps_the_order(world, relay):
    await relay.go_down()
    order = await with_code(world)
    await world.until(order, status="fulfilled")
    await until_emails(world, order, "waiting:relay_unusable")
    await world.reconfigure(mail=None, programmes={"staff": {"handover": None}})
    await sweep_everything(world)
    assert [each["id"] for each in await listed(world.api)] == [order["id"]]

    await relay.come_up()
    await world.reconfigure(mail=relay.table())
    await until_emails(world, order, "sent")
    await sweep_everything(world)
    assert await listed(world.api) == []


async def test_mail_is_counted_and_shows_in_the_history_but_makes_no_event(world, relay):
    async def count():
        return sum((await scrape(world.running)).values("emails_total", status="sent"))

    await relay.go_down()
    before, order = await count(), await with_code(world)
    order = await world.until(order, status="fulfilled")
    await relay.come_up()
    await until_emails(world, order, "sent")
    after = (await world.api.get(f"{STAFF}/orders/{order['id']}")).json()
    assert (after["history"][-1]["code"], after["version"]) == ("email_sent", order["version"])
    assert await count() == before + 1
