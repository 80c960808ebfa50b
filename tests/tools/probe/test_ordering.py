"""`probe --order`: one item, bought once."""

import click
import pytest

from gateway.tools.probe.ordering import CannotOrder
from schemas.requests import Recipient
from tests.tools.probe.support import KINDS, having

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", KINDS)
async def test_an_order_is_followed_and_a_repeat_buys_nothing(prober, kind):
    cancel, control = kind != "gps", prober.control(kind)
    run = await prober.buy_and_follow(kind, cancel=cancel)
    assert having(run, "contradicted") == set()
    assert {"order", "reference", "lag", "bill", "time-zone"} <= having(run, "confirmed")
    assert ({"codes", "refund"} <= having(run, "confirmed")) == cancel

    again = await prober.buy(kind, cancel=cancel, recipient=Recipient(email="other@example.com"))
    assert "an earlier run sent it" in again.generic["order"].detail
    assert having(again, "contradicted") == set()
    assert len(await control.ledger()) == len(prober.quotes) == 1
    assert len(await control.actions("refund")) == cancel

    await prober.buy(kind, key="2")
    assert len(await control.ledger()) == len(prober.quotes) == 2


async def test_an_order_whose_reply_is_lost_is_found_and_not_sent_again(prober):
    await prober.control("giftpro").fault("drop_after", "create_order")
    run = await prober.buy("giftpro", wait=20)
    assert {"order", "reference"} <= having(run, "confirmed")
    assert await prober.control("giftpro").calls("create_order") == 1


async def test_an_order_that_cannot_be_found_is_never_sent_again(prober):
    await prober.control("gps").fault("drop_before", "create_order")
    for _ in range(2):
        run = await prober.buy("gps", {"absent_after": 0.01})
        assert run.outcome_unknown
        assert "may or may not" in run.generic["order"].detail
    assert await prober.control("gps").calls("create_order") == 1


async def test_an_order_that_was_not_sent_is_asked_about_again(prober):
    control = prober.control("gps")
    await control.fault("expire_token", "create_order", probability=1)
    run = await prober.buy("gps")
    assert ("order" in having(run, "contradicted"), run.outcome_unknown) == (True, False)
    await control.clear_faults()
    assert "order" in having(await prober.buy("gps"), "confirmed")
    assert (len(prober.quotes), len(await control.ledger())) == (2, 1)


async def test_a_no_buys_nothing(prober):
    async def refuse(quote):
        raise click.Abort

    with pytest.raises(click.Abort):
        await prober.buy("gps", confirm=refuse)
    assert await prober.control("gps").calls("create_order") == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sku": "CAFE1O"}, "no SKU CAFE1O"), ({"cancel": True}, "GPS cannot cancel")],
)
async def test_a_mistake_is_refused_before_the_question(prober, options, message):
    with pytest.raises(CannotOrder, match=message):
        await prober.buy("gps", **options)
    assert prober.quotes == []


async def test_a_reference_that_does_not_come_back_is_contradicted(prober):
    await prober.control("giftpro").fault("hide_reference")
    result = (await prober.buy("giftpro")).generic["reference"]
    assert (result.verdict, "missing" in result.detail) == ("contradicted", True)


async def test_a_fulfilled_order_without_its_code_is_contradicted(prober):
    await prober.control("giftpro").fault("withhold_codes")
    assert "codes" in having(await prober.buy("giftpro"), "contradicted")


async def test_a_wrong_time_zone_is_measured(prober):
    result = (await prober.buy("giftpro", {"time_zone": "Asia/Kolkata"})).generic["time-zone"]
    assert ("10.5 h too early" in result.detail, result.fix) == (True, "set time_zone")


async def test_a_cancel_whose_outcome_is_unknown_is_not_sent_again(prober):
    await prober.control("giftpro").fault("drop_before", "refund_order")
    for _ in range(2):
        run = await prober.buy("giftpro", cancel=True)
        assert run.outcome_unknown
        assert "refund" in having(run, "contradicted")
    assert await prober.control("giftpro").calls("refund_order") == 1


async def test_a_sku_that_products_share_must_be_given_by_its_longer_name(prober):
    await prober.control("gps").switch("shared_sku")
    with pytest.raises(CannotOrder, match="FLASK@8"):
        await prober.buy("gps", sku="FLASK")
    await prober.buy("gps", sku="FLASK@8")
    (order,) = await prober.control("gps").ledger()
    assert str(order["request"]["order"]["product_id"]) == "190"
