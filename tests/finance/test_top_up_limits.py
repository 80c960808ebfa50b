"""`limits.include_top_ups`."""

import asyncio
from collections import Counter

import pytest

from providers.port import DAY
from tests.admin.helpers import pause
from tests.finance.books import budget
from tests.operations.support import withdraw
from tests.support.ageing import rewrite
from tests.support.world import CUSTOMER, basket, gbp, treat

SPENT, OVER = "spend_limit_exceeded", "recipient_limit_exceeded"
EACH_LIMIT = pytest.mark.parametrize(
    ("limits", "code"),
    [
        ({"per_day": 50}, SPENT),
        ({"per_month": 50}, SPENT),
        ({"per_recipient": [{"amount": 50, "orders": 5, "days": 30}]}, OVER),
    ],
)


async def limit(world, limits, **more):
    limits = {"include_top_ups": True} | limits
    await world.reconfigure(programmes={"staff": {"limits": limits, **more}})


async def voucher(world, **more):
    """An order of 10.00, and its code."""
    order = await world.place(treat("giftpro"), **more)
    await world.until(order, status="fulfilled")
    return order, (await world.codes(order))[0]["value"]


async def top_up(world, code, amount, **options):
    body = {"code": code, "amount": gbp(amount)}
    return (await world.post("codes/top-up", body, **options)).json()


async def spent(world):
    return (await budget(world))["per_month"]["spent"]["amount"]


async def refusal(world, **more):
    return (await world.post("orders", basket(treat("gps"), **more))).json().get("code")


@EACH_LIMIT
async def test_top_ups_and_orders_share_a_limit(world, limits, code):
    await limit(world, limits)
    _, its_code = await voucher(world)
    made = await top_up(world, its_code, "35.00", key="k")
    assert (made["status"], await spent(world)) == ("succeeded", "45.00")
    assert (await top_up(world, its_code, "5.01"))["code"] == code
    assert await refusal(world) == code
    assert (await top_up(world, its_code, "5.00"))["status"] == "succeeded"
    assert (await top_up(world, its_code, "35.00", key="k"))["id"] == made["id"]
    assert (len(await world.control["giftpro"].actions("top_up")), await spent(world)) == (
        2,
        "50.00",
    )


@EACH_LIMIT
async def test_top_ups_and_orders_that_race_cannot_pass_a_limit(world, limits, code):
    await limit(world, limits)
    codes = [(await voucher(world))[1] for _ in range(4)]

    async def topped_up(each):
        return (await top_up(world, each, "10.00")).get("code")

    answers = await asyncio.gather(*map(topped_up, codes), refusal(world), refusal(world))
    assert (Counter(answers), await spent(world)) == ({None: 1, code: 5}, "50.00")


@EACH_LIMIT
async def test_a_top_up_counts_until_it_is_known_not_to_have_been_made(world, limits, code):
    await limit(world, limits)
    (_, its_code), control = await voucher(world), world.control["giftpro"]
    await control.fault("refuse", "top_up_code")
    assert (await top_up(world, its_code, "40.00"))["status"] == "refused"

    await pause(world, "giftpro")
    queued = await top_up(world, its_code, "40.00")
    assert (queued["status"], await refusal(world)) == ("queued", code)
    await withdraw(world, queued)
    assert await spent(world) == "10.00"

    await world.gateway.connections.resume("giftpro")
    await control.fault("drop_before", "top_up_code")
    assert (await top_up(world, its_code, "40.00"))["status"] == "unconfirmed"
    assert (await refusal(world), await spent(world)) == (code, "50.00")


async def test_a_top_up_counts_against_its_own_recipient_only_and_as_no_order(world):
    await limit(world, {"per_recipient": [{"amount": 30, "orders": 1, "days": 30}]})
    _, its_code = await voucher(world, recipient={"id": "a", "country": "GB"})
    assert (await top_up(world, its_code, "20.00"))["status"] == "succeeded"
    assert await refusal(world, recipient={"id": "b", "country": "GB"}) is None


async def test_a_top_up_of_an_old_order_still_counts_after_an_erasure(world):
    await limit(world, {"per_recipient": [{"amount": 50, "days": 30}]})
    order, its_code = await voucher(world)
    await rewrite(world, order, lambda it, now: setattr(it, "created_at", now - 40 * DAY))
    assert (await top_up(world, its_code, "50.00"))["status"] == "succeeded"
    erasure = await world.gateway.maintenance.eraser.erase("staff", CUSTOMER["id"], by="test")
    assert (erasure.erased, await refusal(world)) == ([order["id"]], OVER)


async def test_a_top_up_with_no_exchange_rate_cannot_go_uncounted(world):
    _, its_code = await voucher(world)
    await limit(world, {"per_month": 50})
    body = {"code": its_code, "amount": {"amount": "900", "currency": "CHF"}}
    assert (await world.post("codes/top-up", body)).json()["code"] == "exchange_rate_missing"


async def test_without_the_setting_a_top_up_counts_against_nothing(world):
    await limit(world, {"per_month": 50, "include_top_ups": False})
    _, its_code = await voucher(world)
    assert (await top_up(world, its_code, "100.00"))["status"] == "succeeded"
    assert await spent(world) == "10.00"
