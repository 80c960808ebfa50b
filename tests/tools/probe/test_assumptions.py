"""The adapters' own probes, held against their pages and the sandbox's switches."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from msgspec.structs import replace

from gateway.sandbox.giftpro.api import GiftPro
from gateway.sandbox.gps.api import Gps
from gateway.sandbox.provider import REFERENCE_SWITCHES
from gateway.sandbox.rewardops.api import RewardOps
from providers.contract import connect
from providers.giftpro.probes import PROBES
from providers.probing import NotTested, contradicted
from schemas.requests import Address, Recipient
from tests.tools.probe.support import KINDS, having

pytestmark = pytest.mark.slow

PAGES = Path(__file__).parents[3] / "docs/providers"
IN_US = Recipient(
    email="me@example.com",
    address=Address(line1="1 Elm St", city="Albany", region="NY", postcode="12207", country="US"),
)


def reading(prober, kind, settings):
    return prober.read(kind, **settings)


def buying(sku, **options):
    def run(prober, kind, settings):
        key = str(len(prober.quotes))
        return prober.buy_and_follow(kind, settings, sku=sku, key=key, **options)

    return run


async def buying_what_is_withdrawn(prober, kind, settings):
    async def withdraw(quote):
        await prober.say_yes(quote)
        await prober.control(kind).edit_product("6", status="Draft")

    await buying("7")(prober, kind, settings)  # so that the list of orders is seen to work
    return await buying("6", confirm=withdraw, wait=0)(prober, kind, settings)


async def reading_after_a_dispatch(prober, kind, settings):
    await buying("3051", recipient=IN_US)(prober, kind, settings)
    (order,) = await prober.control(kind).ledger()
    earlier = (datetime.now(UTC) - timedelta(hours=1)).strftime("%Y-%m-%dT%H:%M:%S.000Z")
    await prober.control(kind).set_status(order["id"], "SENT", fields={"created_at": earlier})
    return await reading(prober, kind, settings)


BUYING_A_VOUCHER = buying("8", new_email="new@example.com", cancel=True)
BUYING_TWO_CARDS = buying("3011", quantity=2, cancel=True)

# For each switch: a run that shows it, the assumption that it bears on, and the verdict on that.
SHOWN_BY = {
    "gps": {
        "no_reference_lists": (reading, "reference-lists", "contradicted"),
        "no_catalogue_list": (reading, "catalogue-list", "contradicted"),
        "shared_sku": (reading, "unique-skus", "contradicted"),
        "unstated_delivery": (reading, "delivery-charge", "contradicted"),
    },
    "rewardops": {
        "instant_offers": (BUYING_TWO_CARDS, "offer-window", "confirmed"),
        "placeholder_prices": (buying("3131", recipient=IN_US), "zero-price", "confirmed"),
        "bills_regular_price": (buying("3131", recipient=IN_US), "price", "contradicted"),
        "bills_sale_price": (buying("3061", recipient=IN_US), "price", "contradicted"),
        "unpublished_values": (buying("3021", recipient=IN_US), "card-values", "contradicted"),
        "emailed_cards": (buying("3031", recipient=IN_US, wait=1), "card-codes", "contradicted"),
        "spend_per_unit": (BUYING_TWO_CARDS, "member-spend", "contradicted"),
        "refunds_by_item": (BUYING_TWO_CARDS, "refund", "confirmed"),
        "foreign_order_401": (reading, "foreign-order", "confirmed"),
        "lists_by_creation": (reading_after_a_dispatch, "changes", "contradicted"),
        "lists_need_member": (reading, "order-list", "contradicted"),
        "lower_case_statuses": (BUYING_TWO_CARDS, "status-case", "not_tested"),
    },
    "giftpro": {
        "paged_vouchers": (reading, "last-page", "confirmed"),
        "pages_from_zero": (BUYING_A_VOUCHER, "first-page", "confirmed"),
        "past_end_404": (reading, "last-page", "confirmed"),
        "bare_404": (reading, "not-found", "confirmed"),
        "basic_challenge": (reading, "bad-key", "confirmed"),
        "listed_values": (BUYING_A_VOUCHER, "values", "confirmed"),
        "custom_value": (BUYING_A_VOUCHER, "custom-value", "confirmed"),
        "unfamiliar_values": (reading, "price", "contradicted"),
        "keyed_options": (reading, "options", "confirmed"),
        "bare_option_values": (reading, "options", "confirmed"),
        "hidden_voucher": (BUYING_A_VOUCHER, "on-sale", "not_tested"),
        "update_keeps_email": (BUYING_A_VOUCHER, "update", "contradicted"),
        "silent_voids": (BUYING_A_VOUCHER, "balance-events", "contradicted"),
        "transactions": (BUYING_A_VOUCHER, "transactions", "confirmed"),
        "unfamiliar_refusal": (buying_what_is_withdrawn, "refusals", "contradicted"),
    },
}


async def under(prober, kind, switches, run, **settings):
    await prober.control(kind).reset()
    await prober.control(kind).switch(*switches)
    return (await run(prober, kind, settings)).assumptions


@pytest.mark.parametrize("kind", KINDS)
async def test_a_page_and_its_probes_have_the_same_ids(sandbox, kind):
    on_page = re.findall(rf"^\| `({kind}\.[a-z-]+)` \|", (PAGES / f"{kind}.md").read_text(), re.M)
    async with connect(sandbox.connections[kind]) as adapter:
        assert list(adapter.probes()) == on_page


@pytest.mark.parametrize("provider", [Gps, RewardOps, GiftPro], ids=KINDS)
async def test_each_switch_changes_a_finding_in_its_own_way(prober, provider):
    kind, usual, changes = provider.kind, {}, {}
    assert SHOWN_BY[kind].keys() == provider.known_switches.keys() - REFERENCE_SWITCHES
    for switch, (run, assumption, verdict) in SHOWN_BY[kind].items():
        if run not in usual:
            usual[run] = await under(prober, kind, [], run)
        found, id = await under(prober, kind, [switch], run), f"{kind}.{assumption}"
        assert found[id] != usual[run][id], switch
        assert found[id].verdict == verdict, (switch, found[id])
        assert not [x for x in found.values() if "could not finish" in x.detail], switch
        changes[switch] = (id, found[id].verdict, found[id].detail)
    assert len(set(changes.values())) == len(changes)


@pytest.mark.parametrize(
    ("kind", "switch", "setting", "value"),
    [
        ("gps", "no_catalogue_list", "catalogues", [1]),
        ("rewardops", "bills_regular_price", "price", "regular"),
        ("rewardops", "spend_per_unit", "member_spend", "unit"),
        ("giftpro", "unfamiliar_refusal", "refusals", [{"status": 409, "reason": "not_sold"}]),
    ],
)
async def test_the_setting_that_is_named_puts_it_right(prober, kind, switch, setting, value):
    run, assumption, _ = SHOWN_BY[kind][switch]
    id = f"{kind}.{assumption}"
    assert setting in (await under(prober, kind, [switch], run))[id].fix
    after = await under(prober, kind, [switch], run, **{setting: value})
    assert after[id].verdict == "confirmed"


async def test_tax_that_was_not_quoted_is_measured(prober):
    run = buying("3131", recipient=IN_US)
    tax = (await under(prober, "rewardops", [], run))["rewardops.tax"]
    (allowance,) = re.findall(r'tax_allowance = "(.+)"', tax.fix)
    after = await run(prober, "rewardops", {"tax_allowance": allowance})
    assert {"rewardops.tax", "rewardops.shipping"} <= having(after, "confirmed")


async def test_a_delivery_method_that_is_not_described_is_found(prober):
    run = await prober.buy("giftpro", {"method_id": "12"}, sku="6")
    assert 'postal = true, charge = "2.5"' in run.assumptions["giftpro.delivery"].fix
    assert "bill" in having(run, "contradicted")
    assert {"giftpro.total", "giftpro.price"} <= having(run, "confirmed")


@pytest.mark.parametrize("kind", KINDS)
async def test_nothing_is_confirmed_when_no_product_or_order_can_be_read(prober, kind):
    for operation in ("list_products", "list_orders"):
        await prober.control(kind).fault("error_before", operation, probability=1, skip=1)
    await prober.control(kind).fault("html", "list_products", probability=1)
    run = await prober.read(kind)
    own_calls = ("catalogue-list", "reference-lists", "bad-key", "not-found", "foreign-order")
    confirmed = having(run, "confirmed") & run.assumptions.keys()
    assert confirmed <= {f"{kind}.{name}" for name in own_calls}


async def test_what_the_vendor_merely_omits_is_not_tested(prober):
    run = await prober.buy("giftpro", sku="6")
    assert "giftpro.transactions" in having(run, "not_tested")
    assert not having(run, "contradicted")


async def test_an_order_that_failed_shows_nothing_about_its_product(prober):
    run = await prober.buy("giftpro", sku="6")
    assert run.evidence.bought_sku == "6"
    run.generic["order"] = contradicted("the order failed", fix="")
    assert run.evidence.bought_sku is None
    with pytest.raises(NotTested):
        await PROBES["giftpro.on-sale"](run.evidence)


async def test_a_list_without_references_cannot_show_that_a_refusal_did_nothing(prober):
    refusals = [{"status": 409, "reason": "not_sold"}]
    await prober.control("giftpro").switch("unfamiliar_refusal")
    run = await buying_what_is_withdrawn(prober, "giftpro", {"refusals": refusals})
    run.evidence.orders = [replace(order, reference=None) for order in run.evidence.orders]
    with pytest.raises(NotTested, match="reference"):
        await PROBES["giftpro.refusals"](run.evidence)
