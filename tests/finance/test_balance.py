"""Whatever happens to random orders, every way of adding them up gives the same."""

from decimal import Decimal
from random import Random

import pytest
from msgspec.structs import replace

from gateway.orders import transitions
from gateway.orders.quoting.repricing import new_prices, reprice
from gateway.orders.tracking.observations import observe
from providers.orders import ProviderLine, ProviderOrder
from schemas.lifecycle import Status
from schemas.orders import Reason
from tests.admin.helpers import pause
from tests.finance.books import assert_announced, assert_balanced, every
from tests.support.world import CUSTOMER, PROVIDERS, basket, gbp, item, open_world, route, treat


def random_terms(dice):
    routes = [route("gps"), route("rewardops"), route("giftpro", value=gbp("13.37"))]
    dice.shuffle(routes)
    return {
        "markup": f"{dice.randrange(3000) / 100}%",
        "points": str(dice.randrange(1, 50_000) / 100),
        "exchange_rates": {"USD": str(dice.randrange(5000, 15_000) / 10_000)},
        "rewards": {"treat": {"routes": routes}},
    }


def random_basket(dice):
    def line():
        value = gbp(f"{dice.randrange(1000, 5000) / 100:.2f}")
        what = dice.choice(
            [
                {"reward": "treat"},
                treat("gps"),
                treat("rewardops"),
                item("giftpro", "8", value=value),
            ]
        )
        points = {"points": dice.randrange(1000)} if dice.random() < 0.2 else {}
        return what | points | {"quantity": dice.randint(1, 7)}

    return basket(
        *(line() for _ in range(dice.randint(1, 4))),
        customer=CUSTOMER | {"id": f"e-{dice.randrange(5)}"},
        metadata=dice.choice([{}, *({"team": team} for team in "abc")]),
    )


def prices_move(dice, catalogues, order, part, now):
    offers = {
        sku: replace(
            catalogues.offer(part.provider, sku), price=Decimal(dice.randrange(500_000)) / 10_000
        )
        for sku in (each.sourcing.sku for each in part.items)
    }
    reprice(new_prices(order, part, offers, None), order, part, now)


def something_happens(dice, catalogues, order, now):
    part, reason = dice.choice(order.parts), Reason("test")
    if part.send_state.is_waiting and dice.random() < 0.35:
        prices_move(dice, catalogues, order, part, now)
    elif part.send_state.is_waiting and dice.random() < 0.5:
        transitions.fail_over(order, part, reason, now, may_use=lambda _: True, may_return=True)
    elif part.send_state.is_waiting and dice.random() < 0.2:
        transitions.end(order, part, Status.FAILED, reason, now)
    else:
        if part.send_state.never_sent:
            part.send_state.claim("test", sequence=part.send_state.sequence, now=now, timeout=60)
        statuses = [Status.FULFILLED, Status.FULFILLED, Status.CANCELLED, Status.REFUNDED]
        rows = [
            ProviderLine(sku=each.sourcing.sku, quantity=1, status=dice.choice(statuses))
            for each in part.items
            for _ in range(each.quantity)
        ]
        observe(order, part, ProviderOrder(id=part.id, lines=rows), now, now)


@pytest.mark.parametrize("seed", [1, 2])
async def test_lines_events_journal_report_budget_and_export_agree(store_settings, seed):
    dice = Random(seed)
    async with open_world(store_settings) as world:
        # Nothing is sent, so that the dice alone decide what becomes of an order.
        await pause(world, *PROVIDERS)
        repository = world.gateway.orders.repository
        for _ in range(3):
            await world.reconfigure(programmes={"staff": random_terms(dice)})
            for _ in range(6):
                reply = await world.post("orders", random_basket(dice), Prefer="respond-async")
                assert reply.status_code == 202, reply.text
                versioned = await repository.get("staff", reply.json()["id"])
                for step in [dice.random() for _ in range(dice.randrange(8))]:

                    def edit(order, now, step=step):
                        something_happens(Random(step), world.gateway.catalogues, order, now)

                    versioned = await repository.change(versioned, edit)
        await world.gateway.orders.sender.close(5)
        entries = await assert_balanced(world)
        await assert_announced(world)
        assert {e["type"] for e in entries} == {"ordered", "released", "refunded", "repriced"}
        happened = {
            e.get("code") for order in await every(world, "orders") for e in order["history"]
        }
        assert {"repriced", "failed_over"} <= happened
