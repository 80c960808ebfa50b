"""On release an order is routed and priced again. A daily check warns of those that would fail."""

import pytest

from gateway.config import ConfigError
from providers.port import DAY
from tests.finance.books import assert_announced, assert_balanced, budget, every, story
from tests.support.ageing import rewrite
from tests.support.holds import ahead, cancel, fall_due, released, why, work_on
from tests.support.prices import set_price
from tests.support.waiting import eventually
from tests.support.world import gbp, item, route, treat

TREAT = {"reward": "treat"}


async def scheduled(world, *items, **more):
    return await world.place(*items, send_at=ahead(days=30), status=202, **more)


def routed_to(*providers):
    return {"rewards": {"treat": {"routes": list(map(route, providers))}}}


async def test_it_follows_a_swap_and_takes_that_day_s_terms(world):
    order = await scheduled(world, TREAT)
    await world.reconfigure(programmes={"staff": routed_to("giftpro") | {"markup": "10%"}})
    sent = await released(world, order)
    assert sent["fulfilments"][0]["id"] == order["fulfilments"][0]["id"]
    assert await story(world) == [("ordered", "giftpro", "11.00")]
    assert await world.bought() == {"giftpro": 1}
    await assert_balanced(world)
    await assert_announced(world)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"markup": "50%"}, "max_total_exceeded"),
        ({"limits": {"per_order": "9"}}, "spend_limit_exceeded"),
        ({"exclude": [{"provider": "gps"}]}, "no_longer_available"),
    ],
)
async def test_one_that_cannot_be_bought_is_warned_of_and_then_fails(world, change, code):
    order = await scheduled(world, treat("gps"), max_total=gbp("12.00"))
    await world.reconfigure(programmes={"staff": change})
    warned = await world.until(order, lambda order: order["hold"]["warning"])
    assert (warned["hold"]["warning"]["code"], warned["version"]) == (code, 2)
    assert await every(world, "orders", at_risk=True) == [warned]

    order = await released(world, order)
    assert (order["status"], why(order)) == ("failed", [code])
    assert ((await budget(world))["reserved"], await story(world)) == (gbp("0.00"), [])
    assert await every(world, "orders", at_risk=True) == []


async def test_a_warning_goes_when_its_cause_does_and_a_check_writes_nothing_else(world):
    order = await scheduled(world, treat("gps"), max_total=gbp("10.00"))
    check = world.gateway.orders.hold_check.check
    assert await check("staff")
    assert await world.read(order) == order
    for price, is_warned in ((11, True), (10, False)):
        await set_price(world, "gps", price)
        await check("staff")
        assert bool((await world.read(order))["hold"]["warning"]) == is_warned


async def test_held_orders_move_off_a_connection_so_that_it_can_be_removed(world):
    reward, variant = await scheduled(world, TREAT), await scheduled(world, treat("gps"))
    without = routed_to("giftpro") | {"providers": ["giftpro"]}
    await world.reconfigure(programmes={"staff": without, "sales": without})
    await world.until(reward, lambda order: order["fulfilments"][0]["provider"] == "giftpro")
    await world.until(variant, lambda order: order["hold"]["warning"])

    removal = {
        "providers": {"gps": None},
        "retired": {"providers": ["gps"]},
        "clients": {"operators": {"suppliers": []}},
    }
    with pytest.raises(ConfigError, match=r"1 open order.*1 held.*cancel"):
        await world.reconfigure(**removal)
    await cancel(world, variant)
    await world.reconfigure(**removal)
    await released(world, reward)
    assert await world.bought() == {"giftpro": 1}


async def test_fulfilments_that_could_now_be_one_stay_apart(world):
    order = await scheduled(world, treat("giftpro"), item("giftpro", "6"))
    assert len(order["fulfilments"]) == 1

    def split(record, _):
        (first,) = record.parts
        second = type(first)(
            id=first.id[:-1] + "1",
            provider=first.provider,
            send_state=first.send_state,
            items=[first.items.pop()],
        )
        record.parts.append(second)

    await rewrite(world, order, split)
    assert len((await released(world, order))["fulfilments"]) == 2
    assert await world.bought() == {"giftpro": 2}


async def test_a_fulfilment_whose_items_can_no_longer_share_one_is_split(world):
    order = await scheduled(world, treat("gps"), treat("gps", quantity=2))
    await rewrite(world, order, lambda it, _: it.parts[0].items.extend(it.parts.pop().items))
    order = await released(world, order)
    assert [each["quantity"] for each in order["items"]] == [1, 2]
    assert (len(order["fulfilments"]), await world.bought()) == (2, {"gps": 2})
    await assert_balanced(world)


async def test_without_its_programme_it_waits_a_day_and_then_fails(world):
    order = await scheduled(world, treat("gps"))
    tables, repository = world.tables, world.gateway.orders.repository
    await world.reconfigure(
        programmes={"staff": None},
        clients={"staff-portal": None},
        webhooks={"hr": None},
        retired={"programmes": ["staff"]},
    )

    async def stored():
        return (await repository.get("staff", order["id"])).record

    async def is_put_off():
        return (await stored()).hold.put_off_at

    async def has_failed():
        return (await stored()).status == "failed"

    await fall_due(world, order)
    await eventually(is_put_off)
    assert (await stored()).status == "held"
    await rewrite(world, order, lambda it, now: setattr(it.hold, "put_off_at", now - DAY))
    await eventually(has_failed)
    await world.running.reconfigure(tables)
    assert why(await work_on(world, order)) == ["programme_removed"]
