import asyncio
from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.config import ConfigError
from gateway.finance.budgets import Budgets
from gateway.lib.days import day_at, start_of
from tests.admin.helpers import finished
from tests.finance.books import assert_balanced, budget, every, journal
from tests.support.waiting import eventually
from tests.support.world import KEY, basket, gbp, treat

# Their dates are never the same.
EAST, WEST = "Pacific/Kiritimati", "Pacific/Pago_Pago"


async def test_each_threshold_makes_one_event_among_several_gateways(world):
    staff = {"limits": {"per_month": 40}, "budget_thresholds": ["50%", "75%", 100]}
    await world.reconfigure(programmes={"staff": staff})
    await world.place(treat("giftpro", quantity=3))
    gateway = world.gateway
    today, settings = day_at(gateway.store.now(), "UTC"), gateway.config.programmes["staff"]
    others = [Budgets(gateway.orders.repository, gateway.events) for _ in range(4)]
    await asyncio.gather(*(each.announce(today, "staff", settings) for each in others))
    month = (await budget(world))["per_month"]
    assert [month[name]["amount"] for name in ("limit", "spent", "remaining")] == [
        "40.00",
        "30.00",
        "10.00",
    ]

    def announced():
        events = (e["data"] for e in world.receiver.events() if e["type"] == "budget.threshold")
        return sorted((int(data["percent"]), data["spent"]["amount"]) for data in events)

    await world.place(treat("giftpro"))
    await eventually(lambda: len(announced()) >= 3 and announced()[-1][0] == 100)
    assert announced() == [(50, "30.00"), (75, "30.00"), (100, "40.00")]


async def test_a_change_of_time_zone_opens_no_closed_day(world):
    await world.reconfigure(programmes={"staff": {"time_zone": EAST, "limits": {"per_day": 15}}})
    order = await world.place(treat("giftpro"))
    there = datetime.fromisoformat(order["created_at"]).astimezone(ZoneInfo(EAST))
    day = (await budget(world))["per_day"]
    assert day["remaining"] == gbp("5.00")
    assert datetime.fromisoformat(day["resets_at"]).astimezone(ZoneInfo(EAST)).hour == 0
    assert (await world.post("orders", basket(treat("giftpro")))).status_code == 422

    await world.reconfigure(programmes={"staff": {"time_zone": WEST}})
    await world.post(f"orders/{order['id']}/cancel", {})
    await world.until(order, net_total=gbp("0.00"))
    assert [entry["date"] for entry in await journal(world)] == [there.date().isoformat()] * 2
    await world.reconfigure(programmes={"staff": {"time_zone": EAST}})
    assert (await budget(world))["per_day"]["remaining"] == gbp("15.00")


@pytest.mark.parametrize(
    ("zone", "day", "begins"),
    [
        ("Europe/London", date(2026, 3, 29), "2026-03-29T00:00Z"),
        ("Europe/London", date(2026, 3, 30), "2026-03-29T23:00Z"),
        ("America/Santiago", date(2024, 9, 8), "2024-09-08T04:00Z"),  # which had no midnight
        ("Asia/Kathmandu", date(2026, 3, 1), "2026-02-28T18:15Z"),
    ],
)
def test_a_day_begins_at_the_zones_own_midnight(zone, day, begins):
    assert (start := start_of(day, zone)) == datetime.fromisoformat(begins)
    assert day_at(start.timestamp() - 0.001, zone) < day_at(start.timestamp(), zone) == day


async def test_a_change_of_currency_cannot_start_a_limit_again(world):
    await world.reconfigure(programmes={"staff": {"limits": {"per_month": 100}}})
    await world.place(treat("giftpro"))
    with pytest.raises(ConfigError, match=r"programmes\.staff\.currency.*10\.00 GBP"):
        await world.reconfigure(programmes={"staff": {"currency": "EUR"}})


async def test_nor_can_a_change_back_to_a_currency_whose_spend_was_refunded(world):
    await world.reconfigure(programmes={"staff": {"limits": {"per_month": 100}}})
    order = await world.place(treat("giftpro"))
    await world.post(f"orders/{order['id']}/cancel", {})
    await world.until(order, net_total=gbp("0.00"))
    euros = {"currency": "EUR", "exchange_rates": {"EUR": None, "GBP": "1.2"}}
    await world.reconfigure(programmes={"staff": euros})
    await world.place(treat("giftpro"))
    pounds = {"currency": "GBP", "exchange_rates": {"GBP": None}}
    with pytest.raises(ConfigError, match=r"programmes\.staff\.currency.*12\.00 EUR"):
        await world.reconfigure(programmes={"staff": pounds})


@pytest.mark.parametrize("setting", [{"time_zone": "London"}, {"budget_thresholds": ["80%"]}])
async def test_a_bad_setting_is_named(world, setting):
    with pytest.raises(ConfigError, match=next(iter(setting))):
        await world.reconfigure(programmes={"staff": setting})


async def test_a_top_up_is_limited_and_entered_and_a_till_cannot_make_one(world):
    await world.reconfigure(programmes={"staff": {"limits": {"per_top_up": 50}}})
    (code,) = await world.codes(await finished(world))

    async def move(action, amount):
        return await world.post(f"codes/{action}", {"code": code["value"], "amount": gbp(amount)})

    assert (await move("top-up", "50.01")).json()["code"] == "spend_limit_exceeded"
    operation = (await move("top-up", "50.00")).json()
    entry = (await journal(world))[-1]
    assert (entry["type"], entry["amount"]) == ("topped_up", gbp("50.00"))
    assert (entry["operation_id"], entry["order_id"]) == (operation["id"], None)
    (row,) = await every(world, "reports/spend")
    assert (row["total"], row["top_ups"], row["orders"]) == (gbp("60.00"), gbp("50.00"), 1)
    await assert_balanced(world)

    await world.reconfigure(clients={"staff-portal": {"key": KEY, "scopes": ["codes:redeem"]}})
    assert (await move("redeem", "5.00")).json()["status"] == "succeeded"
    assert (await move("top-up", "5.00")).status_code == 403
    assert len(await world.control["giftpro"].actions("top_up")) == 1
