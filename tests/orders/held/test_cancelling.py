"""A cancel that meets a release."""

import pytest

from tests.admin.helpers import pause
from tests.finance.books import assert_balanced
from tests.support.ageing import rewrite
from tests.support.holds import ahead, cancel, fall_due, released, work_on
from tests.support.world import STAFF, placed_as, treat


@pytest.fixture
async def order(world):
    """One fulfilment, which its release splits in two."""
    items = treat("gps"), treat("gps", quantity=2)
    order = await world.place(*items, send_at=ahead(days=1), status=202)
    await rewrite(world, order, lambda it, _: it.parts[0].items.extend(it.parts.pop().items))
    return await world.read(order)


def before_it_is_recorded(world, monkeypatch, happen):
    """That is, once the cancel has read the order."""
    repository = world.gateway.operations.repository
    create = repository.create

    async def late(*arguments, **more):
        await happen()
        return await create(*arguments, **more)

    monkeypatch.setattr(repository, "create", late)


def results(reply):
    return [(it["status"], it["reason"] and it["reason"]["code"]) for it in reply.json()["results"]]


@pytest.mark.parametrize("by_name", [False, True])
async def test_it_covers_what_the_release_split_off(world, order, monkeypatch, by_name):
    await pause(world, "gps")
    before_it_is_recorded(world, monkeypatch, lambda: released_to_the_queue(world, order))
    named = {"fulfilments": [order["fulfilments"][0]["id"]]} if by_name else {}
    assert results(await cancel(world, order, **named)) == [("succeeded", None)] * 2
    assert (await world.read(order))["status"] == "cancelled"
    await assert_balanced(world)


async def test_it_says_so_if_what_was_split_off_has_gone(world, order, monkeypatch):
    async def send_only_the_new_one():
        await pause(world, "gps")
        await released_to_the_queue(world, order)
        await rewrite(world, order, lambda it, _: setattr(it.parts[0].send_state, "due_at", None))
        await world.gateway.connections.resume("gps")
        await world.until(order, lambda order: placed_as(order, 1))

    before_it_is_recorded(world, monkeypatch, send_only_the_new_one)
    reply = await cancel(world, order)
    assert reply.json()["status"] == "partially_succeeded"
    assert results(reply) == [("succeeded", None), ("refused", "split_off")]


async def test_one_that_was_answered_holds_though_its_sender_never_ran(world, order, monkeypatch):
    async def died(versioned, _):
        return versioned

    monkeypatch.setattr(world.gateway.operations.sender, "send", died)
    reply = await cancel(world, order)
    assert (reply.status_code, reply.json()["status"]) == (200, "succeeded")
    assert (await released(world, order))["status"] == "cancelled"
    withdrawal = await world.api.post(f"{STAFF}/operations/{reply.json()['id']}/cancel")
    assert (withdrawal.status_code, await world.bought()) == (409, {})


async def released_to_the_queue(world, order):
    await fall_due(world, order)
    assert len((await work_on(world, order))["fulfilments"]) == 2
