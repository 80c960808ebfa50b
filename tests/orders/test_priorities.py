"""Orders that share a connection with a run of others."""

import asyncio

import pytest

from tests.support.waiting import eventually
from tests.support.world import basket, open_world, placed_as, treat

RUN = 60


@pytest.fixture
async def world(store_settings):
    limited = {"rate_limit": 30, "poll_interval": 60, "max_in_flight": 4}
    async with open_world(store_settings, providers={"giftpro": limited}) as opened:
        yield opened


async def start_run(world, prefer="bulk, respond-async", count=RUN):
    posts = (world.post("orders", basket(treat("giftpro")), Prefer=prefer) for _ in range(count))
    return [reply.json() for reply in await asyncio.gather(*posts)]


async def bought(world):
    return len(await world.control["giftpro"].ledger())


@pytest.mark.parametrize("prefer", ["bulk, respond-async", "respond-async"])
async def test_a_shoppers_order_and_its_code_go_ahead_of_a_run(world, prefer):
    await start_run(world, prefer)
    before = await bought(world)
    assert await world.codes(await world.place(treat("giftpro")))
    assert await bought(world) - before < RUN / 2
    assert await bought(world) < RUN


async def test_a_runs_codes_come_while_it_is_being_sent(world):
    await start_run(world)

    async def have_codes():
        return await world.control["giftpro"].calls("get_order") >= 10

    await eventually(have_codes)
    assert await bought(world) < RUN * 2 / 3


@pytest.mark.parametrize("prefer", ["bulk, respond-async", "respond-async"])
async def test_one_programmes_run_does_not_delay_anothers(world, prefer):
    await start_run(world, prefer)
    path, headers = "/v1/programmes/sales/orders", {"Prefer": "bulk, respond-async"}
    reply = await world.other.post(
        path, json=basket(treat("giftpro")), headers=headers | {"Idempotency-Key": "k1"}
    )

    async def is_placed():
        return placed_as((await world.other.get(f"{path}/{reply.json()['id']}")).json())

    await eventually(is_placed)
    assert await bought(world) < RUN


async def test_an_order_that_waits_its_turn_is_not_rewritten(world):
    await world.reconfigure(providers={"giftpro": {"rate_limit": 0.5, "timeout": 1}})
    orders = await start_run(world, count=6)

    async def two_are_bought():
        return await bought(world) >= 2

    await eventually(two_are_bought)  # the rest have waited for longer than the timeout
    stored = [await world.gateway.orders.repository.get("staff", each["id"]) for each in orders]
    assert sum(each.record.revision == 1 for each in stored) >= 3


@pytest.mark.parametrize(("first", "again"), [("bulk", ""), ("", "bulk")])
async def test_the_bulk_mark_is_no_part_of_the_request(world, first, again):
    body = basket(treat("giftpro"))
    placed = await world.post("orders", body, key="k1", Prefer=first)
    replayed = await world.post("orders", body, key="k1", Prefer=again)
    assert (placed.status_code, replayed.status_code) == (201, 200)
    stored = await world.gateway.orders.repository.get("staff", replayed.json()["id"])
    assert stored.record.bulk is bool(first)


async def test_a_claim_that_lapses_does_not_wait_behind_a_run(world):
    await world.reconfigure(providers={"giftpro": {"rate_limit": 1}})
    *_, last = await start_run(world)
    repository = world.gateway.orders.repository

    def claim_and_die(record, now):
        part = record.parts[0]
        part.send_state.claim("gone", sequence=part.send_state.sequence, now=now, timeout=0)
        part.send_state.due_at = now + 0.5

    stored = await repository.get("staff", last["id"])
    await repository.change(stored, claim_and_die)
    await world.until(last, status="unconfirmed")
    assert await bought(world) < RUN / 2


async def test_an_order_that_waits_through_a_reload_goes_by_the_new_settings(world):
    await world.reconfigure(providers={"giftpro": {"max_in_flight": 1}})
    limiter = world.gateway.connections["giftpro"].limiter
    async with limiter.slot():
        (order,) = await start_run(world, count=1)
        await eventually(lambda: limiter.queued_orders.are_taken)
        await world.reconfigure(providers={"giftpro": {"api_key": "one-that-giftpro-refuses"}})
    await world.until(order, lambda order: order["fulfilments"][0]["reason"] or placed_as(order))
    assert await bought(world) == 0
