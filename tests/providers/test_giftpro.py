"""GiftPro's quirks. Every payload here is made up."""

from datetime import UTC
from decimal import Decimal

import pytest
from msgspec.structs import replace

from providers.contract import place
from providers.errors import Refused
from providers.giftpro import mapping
from providers.giftpro.replies import many, one
from providers.listings import Shipping
from providers.orders import Concern, Search
from schemas.features import Feature
from schemas.lifecycle import Status
from schemas.requests import OrderOptions, OrderUpdate, RecipientUpdate
from tests.providers.helpers import choices, money_of, now, order_of, outcome_of, read, send

POST = {"12": {"postal": True, "charge": "2.50", "countries": ["UK"]}}


@pytest.fixture
def kind():
    return "giftpro"


def error(reason):
    return {"result": {"type": "error", "reason": reason, "messages": ["No."]}}


async def bought_code(adapter, sku="6"):
    placed = await place(adapter, await order_of(adapter, sku))
    return placed, (await read(adapter, placed)).lines[0].assets[0].value


def test_every_envelope_is_unwrapped():
    row = {"rowID": 1}
    assert many([row]) == many({"data": [row]}) == many({"1": row}) == [row]
    assert one(row) == one([row]) == one({"data": row}) == row


@pytest.mark.parametrize(
    ("word", "status", "spendable", "item"),
    [
        ("Valid", "valid", True, "fulfilled"),
        ("Grace Period", "grace_period", True, "fulfilled"),
        ("In Grace Period", "grace_period", True, "fulfilled"),
        ("Partially Redeemed", "partially_redeemed", True, "fulfilled"),
        ("Redeemed", "redeemed", False, "fulfilled"),
        ("Void", "void", False, "cancelled"),
        ("Chargeback", "chargeback", False, "fulfilled"),
        ("Not Yet Valid", "not_yet_valid", False, "fulfilled"),
        ("EXPIRED", "expired", False, "fulfilled"),
        ("Suspicious", "unknown", False, None),
    ],
)
def test_every_code_status_is_mapped(word, status, spendable, item):
    code = {"status": word, "currencyCode": "KWD", "balances": {"current": {"KWD": "1.5"}}}
    details = mapping.code_details("hotel", code, UTC)
    assert (details.status, details.spendable) == (status, spendable)
    assert str(details.balance) == "1.500 KWD"
    order, rows = {"orderID": 1, "status": "Complete"}, [{"productID": 8, "status": word}]
    seen = mapping.order(order, rows, UTC)
    concerns = {"Chargeback": [Concern.CHARGEBACK], "Suspicious": [Concern.UNFAMILIAR_STATUS]}
    assert (seen.lines[0].status, seen.concerns) == (item, concerns.get(word, []))
    assert mapping.order(order | {"refunded": "1"}, rows, UTC).lines[0].status is Status.REFUNDED


async def test_only_a_listed_reason_is_a_refusal(adapter):
    write = await adapter.prepare_order(await order_of(adapter, "6"))
    for status, body, expected in [
        (400, error("invalid_params"), "invalid_order"),
        (200, error("missing_required_field"), "invalid_order"),
        (401, error("bad_key"), "credentials_rejected"),
        (400, error("mail_server_down"), "unknown"),
        (403, error("mail_server_down"), "unknown"),
        (200, error("mail_server_down"), "unknown"),
        (409, error("invalid_params"), "unknown"),
    ]:
        assert outcome_of(write, status, body) == expected, body
    garbled = outcome_of(write, 201, [{"orderID": "9", "total": "lots"}])
    assert (garbled.id, garbled.partial) == ("9", True)


async def test_a_refused_refund_is_also_known_by_its_wording(adapter):
    write = await adapter.prepare_cancel("9", reason="", release_codes=False)
    spent = {"result": {"type": "error", "reason": "no", "messages": ["One has been used."]}}
    for status, body, expected in [
        (400, spent, "voucher_used"),
        (422, error("ALREADY_REFUNDED"), "already_refunded"),
        (500, spent, "unknown"),
        (400, error("refund_pending"), "unknown"),
    ]:
        assert outcome_of(write, status, body) == expected, body
    assert (
        outcome_of(await adapter.prepare_order(await order_of(adapter, "6")), 400, spent)
        == "unknown"
    )


async def test_the_catalogue_knows_ranges_options_and_stock(adapter):
    offered = await choices(adapter)
    bounds = offered["8"][0].value_range
    assert (bounds.min, bounds.max, offered["8"][0].options) == (money_of(5), money_of(500), [])
    assert [(x.key, x.values) for x in offered["2"][0].options] == [
        ("Treatment", ["massage", "facial"])
    ]
    assert [offered[sku][0].available for sku in ("4", "5", "11")] == [True, False, False]
    assert offered["10"][1].ends_at < now()


async def test_each_unit_of_a_chosen_value_gets_its_own_code(adapter):
    placement = await order_of(adapter, "8")
    line = replace(placement.lines[0], quantity=2, value=money_of("100.00"), message="Bravo, Zoë")
    seen = await read(adapter, await place(adapter, replace(placement, lines=[line])))
    assert len({asset.value for line in seen.lines for asset in line.assets}) == 2
    assert seen.cost == money_of(200)


async def test_a_postal_method_has_its_own_charge_and_needs_an_address(configured):
    adapter = await configured(methods=POST)
    _, offer = (await choices(adapter))["6"]
    assert offer.delivered_by(None).shipping == {"*": Shipping()}
    assert offer.delivered_by("12").shipping == {"GB": Shipping(Decimal("2.50"))}
    posted = await order_of(adapter, "6", options=OrderOptions(delivery_method="12", gift=True))
    seen = await read(adapter, await place(adapter, posted))
    assert (seen.cost, seen.recipient.address) == (money_of("27.50"), posted.recipient.address)
    assert (seen.customer.name, seen.recipient.name) == ("Test Buyer", "Test Recipient")
    homeless = replace(posted, recipient=replace(posted.recipient, address=None))
    assert [fault.field for fault in adapter.faults_in(homeless)] == [
        "recipient.address",
        "options.gift",
    ]
    _, by_post = (await choices(await configured(methods=POST, method_id=12)))["6"]
    assert "address" in by_post.requires


async def test_a_search_reads_every_page_once_for_all_its_orders(adapter, simulator):
    placement = await order_of(adapter, "6")
    searches = [Search(replace(placement, reference=f"r{n}"), now()) for n in range(60)]
    for search in searches:
        await place(adapter, search.placement)
    found = await adapter.find_orders(searches)
    assert [len(finding.matches) for finding in found.values()] == [1] * 60
    assert await simulator.calls("list_orders") == 2
    await simulator.fault("repeat_page", "list_orders")
    cut_short = (await adapter.find_orders(searches))["r59"]
    assert (bool(cut_short.matches), cut_short.failed, cut_short.complete) == (True, True, False)

    assert all(finding.complete for finding in found.values())
    await simulator.clear_faults()
    await simulator.fault("empty_page", "list_orders", skip=1)
    assert not any(each.complete for each in (await adapter.find_orders(searches)).values())


async def test_a_refund_is_refused_a_second_time_or_once_a_voucher_is_used(adapter):
    def cancel(order):
        return send(adapter, adapter.prepare_cancel(order.id, reason="", release_codes=True))

    unused, _ = await bought_code(adapter)
    used, code = await bought_code(adapter)
    await cancel(unused)
    await send(adapter, adapter.prepare_redeem(code, money_of("1.00")))
    for order, refusal in ((unused, "already refunded"), (used, "voucher used")):
        with pytest.raises(Refused, match=refusal):
            await cancel(order)


async def test_a_code_is_spent_in_part_topped_up_and_spent_whole(adapter):
    _, code = await bought_code(adapter)
    assert (
        await send(adapter, adapter.prepare_redeem(code, money_of("10.00")))
    ).balance == money_of(15)
    assert (
        await send(adapter, adapter.prepare_top_up(code, money_of("0.50")))
    ).balance == money_of("15.5")
    for amount, refusal in (("99.00", "insufficient balance"), ("0.00", "zero")):
        with pytest.raises(Refused, match=refusal):
            await send(adapter, adapter.prepare_redeem(code, money_of(amount)))
    assert (await send(adapter, adapter.prepare_redeem(code, None))).amount == money_of("15.5")
    details = await adapter.look_up_code(code)
    assert (details.status, details.spendable, details.balance) == ("redeemed", False, money_of(0))
    assert {event.type for event in details.history} == {"activation", "redeemed", "topup"}
    assert await adapter.look_up_code("NOSUCH") is await adapter.look_up_code("..") is None


async def test_spending_needs_a_location(configured):
    assert not (await configured(location_id=None)).supports(Feature.CODE_REDEEM)


async def test_an_update_changes_only_what_it_names(adapter):
    placement = await order_of(adapter, "6")
    placed = await place(adapter, placement)
    update = OrderUpdate(recipient=RecipientUpdate(name="New Name"))
    await send(adapter, adapter.prepare_update(placed.id, update))
    customer = (await read(adapter, placed)).customer
    assert (customer.name, customer.email) == ("New Name", placement.recipient.email)


async def test_a_voucher_whose_own_page_is_refused_is_reported_by_id(adapter, simulator):
    await simulator.edit_product(6, options=None)
    await simulator.fault("refuse", "get_product")
    [batch] = [batch async for batch in adapter.fetch_catalogue() if batch.skipped]
    assert (batch.skipped_ids, len(batch.listings)) == (["6"], 4)
    assert "refused" in batch.skip_reasons[0]
