import asyncio
import itertools
from functools import partial

import pytest

from tests.admin.helpers import finished, listed, operate, placed_untraceably, sweep_everything
from tests.support.ageing import rewrite
from tests.support.harness import running_gateway
from tests.support.waiting import eventually
from tests.support.world import KEY, PROVIDERS, STAFF, basket, faults, placed_as, treat


@pytest.fixture
async def earlier(world, store_server):
    """Places an order at a provider from a system that this gateway knows nothing of."""
    async with running_gateway(world.tables | {"webhooks": {}}, store_server.settings()) as other:
        await other.ready()

        async def place(provider, **more):
            body, headers = basket(treat(provider, **more)), {"Idempotency-Key": provider}
            return (
                await other.client(KEY).post(f"{STAFF}/orders", json=body, headers=headers)
            ).json()

        yield place


async def run_import(world, connection, programme="staff", since="2020-01-01"):
    body = {"connection": connection, "programme": programme, "since": since}
    reply = await world.admin.post("/v1/admin/import", json=body)
    assert reply.status_code == 200, reply.text
    return {name: value for name, value in reply.json().items() if value}


@pytest.mark.parametrize("reply", ["get", "list"])
async def test_a_reference_is_kept_whichever_reply_shows_it(world, earlier, reply):
    theirs = await earlier("giftpro")
    await world.control["giftpro"].switch(f"{reply}_hides_reference")
    assert await run_import(world, "giftpro") == {"imported": 1}
    (order,) = (await world.api.get(f"{STAFF}/orders")).json()["data"]
    assert order["reference"] == theirs["fulfilments"][0]["id"]


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_an_order_is_imported_once_and_then_followed(world, earlier, provider):
    theirs = await earlier(provider, quantity=2)
    assert await run_import(world, provider, since="2999-01-01") == {}
    reports = await asyncio.gather(*(run_import(world, provider) for _ in range(3)))
    assert sorted(map(list, reports)) == [["imported"], ["known"], ["known"]]

    (order,) = await listed(world.api)
    assert (order["imported"], placed_as(order)) == (True, placed_as(theirs))
    assert [item["quantity"] for item in order["items"]] == [2]
    await world.control[provider].finish()
    await world.until(order, lambda order: order["status"] in ("fulfilled", "delivered"))
    assert bool(await world.codes(order)) == (provider != "gps")
    assert await world.bought() == {provider: 1}
    assert "order.created" not in {event["type"] for event in await listed(world.api, "events")}
    repository = world.gateway.orders.repository
    assert await repository.store.call("HGETALL", repository.keys.spend("staff")) == []


async def earlier_without_a_price(world, earlier):
    await earlier("gps")
    (made,) = await world.control["gps"].ledger()
    await world.control["gps"].set_status(made["id"], fields={"price": None})


async def test_only_a_cost_that_the_provider_states_is_shown(world, earlier):
    await earlier_without_a_price(world, earlier), await earlier("giftpro")
    await run_import(world, "gps"), await run_import(world, "giftpro")
    costs = {
        order["fulfilments"][0]["provider"]: (
            order["cost"],
            order["fulfilments"][0]["provider_cost"],
        )
        for order in await listed(world.api)
    }
    ten = {"amount": "10.00", "currency": "GBP"}
    assert costs == {"gps": ({"amount": "0.00", "currency": "GBP"}, None), "giftpro": (ten, ten)}


async def test_an_order_with_no_cost_and_no_currency_can_be_read_and_exported(world, earlier):
    await earlier_without_a_price(world, earlier)
    bare = {"currency": None, "exchange_rates": None, "rewards": None}
    await world.reconfigure(programmes={"staff": bare})
    assert await run_import(world, "gps") == {"imported": 1}
    assert [order["total"]["currency"] for order in await listed(world.api)] == ["XXX"]
    exported = await world.admin.get("/v1/admin/export", params={"format": "csv"})
    assert len(exported.text.splitlines()) == 2


async def test_an_order_goes_to_one_programme_only(world, earlier):
    await earlier("giftpro")
    await asyncio.gather(run_import(world, "giftpro"), run_import(world, "giftpro", "sales"))
    assert len((await world.admin.get("/v1/admin/export")).text.splitlines()) == 1


async def test_what_retention_removed_does_not_come_back(world, earlier):
    await earlier("giftpro")
    await world.control["giftpro"].fault("hide_reference", "create_order")
    await finished(world)
    assert await run_import(world, "giftpro") == {"imported": 1, "known": 1}

    async def all_removed():
        await sweep_everything(world)  # it passes over an order that a poll writes meanwhile
        return not await listed(world.api)

    await eventually(all_removed)
    assert await run_import(world, "giftpro") == {"known": 2}
    assert await run_import(world, "giftpro", "sales") == {"known": 2}
    assert await listed(world.api) == []


async def test_an_order_that_may_be_one_being_looked_for_is_held_back(world):
    _, made = await placed_untraceably(world)
    assert await run_import(world, "gps") == {"held_back": [made]}
    options = ("--connection", "gps", "--programme", "staff", "--since", "2020-01-01")
    assert (await operate(world, "import", *options)).exit_code == 1


async def test_it_is_held_back_even_while_that_one_changes_queue(world, monkeypatch):
    order, made = await placed_untraceably(world)
    repository, loads = world.gateway.orders.repository, itertools.count(1)
    load_parts = repository.load_parts

    def lost(seconds_ago, record, now):
        record.parts[0].unconfirmed_at, record.parts[0].lookup_at = now - seconds_ago, now + 9

    async def resent_and_lost_meanwhile(programme, ids):
        if programme == "staff" and next(loads) == 2:
            await rewrite(world, order, partial(lost, 0))
        return await load_parts(programme, ids)

    await rewrite(world, order, partial(lost, 3600))
    monkeypatch.setattr(repository, "load_parts", resent_and_lost_meanwhile)
    assert await run_import(world, "gps") == {"held_back": [made]}


async def test_a_connection_outside_the_programme_is_refused(world):
    body = {"connection": "elsewhere", "programme": "staff", "since": "2020-01-01"}
    assert "connection" in faults(await world.admin.post("/v1/admin/import", json=body))
