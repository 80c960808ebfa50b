"""Resending, on the operator's standing word, what a provider does not show."""

import asyncio

import pytest

from gateway.orders.unconfirmed import lookups
from providers.matching import findings
from providers.rewardops.adapter import RewardOpsAdapter
from tests.support.ageing import age, rewrite, stored
from tests.support.waiting import eventually
from tests.support.world import CUSTOMER, PROVIDERS, open_world, placed_as, treat

pytestmark = pytest.mark.slow

SOMEONE_ELSE = CUSTOMER | {"id": "e-18", "name": "Other Customer", "email": "other@example.com"}


@pytest.fixture
async def world(store_settings):
    hasty = {"absent_after": 0.2, "review_after": 0.1, "breaker_failures": 1000}
    async with open_world(store_settings, providers=dict.fromkeys(PROVIDERS, hasty)) as opened:
        yield opened


async def lost(world, provider, fault="drop_before", **options):
    await world.control[provider].fault(fault, "create_order", **options)
    return await world.place(treat(provider), status=202)


async def later(world, provider):
    return await world.place(treat(provider), customer=SOMEONE_ELSE)


def resends(order):
    return [entry["by"] for entry in order["history"] if entry.get("code") == "resend"]


async def left_to_a_person(world, order, *, resent=0):
    """Waits through twice the look-ups that a resend takes, all late enough to count."""
    await world.until(order, needs_review=True)
    counts_from = (await stored(world, order)).unconfirmed_at + 0.2
    due = set()

    async def looked_up():
        if (at := (await stored(world, order)).lookup_at or 0) > counts_from:
            due.add(at)
        assert len(resends(await world.read(order))) == resent
        return len(due) > 4

    await eventually(looked_up)
    assert (await world.read(order))["status"] == "unconfirmed"


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_what_was_never_made_is_resent_once_a_later_order_shows(world, provider):
    await later(world, provider)
    order = await lost(world, provider)
    await left_to_a_person(world, order)

    await later(world, provider)
    placed = await world.until(order, placed_as, needs_review=False)
    assert resends(placed) == ["absent_after"]
    assert len(await world.control[provider].ledger(placed["fulfilments"][0]["id"])) == 1


async def test_nothing_is_resent_without_the_setting_or_before_its_time(world):
    await world.reconfigure(providers={"gps": {"absent_after": None}})
    order = await lost(world, "gps")
    await later(world, "gps")
    await left_to_a_person(world, order)
    await world.reconfigure(providers={"gps": {"absent_after": 3600}})
    await left_to_a_person(world, order)
    await world.reconfigure(providers={"gps": {"absent_after": 0.2}})
    await world.until(order, placed_as)


async def test_one_look_up_is_not_enough(world):
    await world.reconfigure(providers={"giftpro": {"absent_after": 3600, "poll_interval": 600}})
    order = await lost(world, "giftpro")
    await later(world, "giftpro")
    await age(world, order, 3600)

    async def missed():
        part = await stored(world, order)
        if not part.missed_at and part.lookup_at > world.gateway.store.now():
            await age(world, order, 3600)  # that look-up had begun while the order was young
        return part.missed_at

    await eventually(missed)
    assert resends(await world.read(order)) == []
    await age(world, order, 600)
    await world.until(order, placed_as)


async def test_it_is_resent_three_times_at_most(world):
    order = await lost(world, "gps")
    for attempts in (2, 3, 4):
        await world.control["gps"].fault("drop_before", "create_order", skip=1)
        await later(world, "gps")

        async def lost_again(attempts=attempts):
            state = (await stored(world, order)).send_state
            return (state.attempts, state.phase) == (attempts, "unconfirmed")

        await eventually(lost_again)
    await later(world, "gps")
    await left_to_a_person(world, order, resent=3)


async def test_a_refused_resend_is_not_repeated(world):
    order = await lost(world, "gps")
    await world.control["gps"].fault("refuse", "create_order", skip=1)
    await later(world, "gps")
    await world.until(order, resends)
    await world.until(order, needs_review=True)
    await later(world, "gps")
    await left_to_a_person(world, order, resent=1)
    assert "resend_unsuccessful" in (await stored(world, order)).flags


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_likely_match_is_left_to_a_person(world, provider):
    control = world.control[provider]
    for read in {"list_orders", "get_order"} & (await control.calls()).keys():
        await control.fault("error_before", read, probability=1)
    order = await lost(world, provider, "drop_after")
    (entry,) = await control.ledger()
    await control.set_status(entry["id"], hide_reference=True)
    await control.clear_faults()
    await later(world, provider)
    await left_to_a_person(world, order)


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_list_that_leaves_out_the_later_order_proves_nothing(world, provider):
    await world.control[provider].fault("empty_page", "list_orders", probability=1)
    order = await lost(world, provider)
    await later(world, provider)
    await left_to_a_person(world, order)


async def test_an_adapter_that_does_not_call_its_search_complete_never_resends(world, monkeypatch):
    async def as_released(adapter, searches):
        listed = [each async for each in adapter.orders_since(min(x.sent_at for x in searches))]
        return findings(searches, listed, slack=adapter._slack)

    monkeypatch.setattr(RewardOpsAdapter, "find_orders", as_released)
    order = await lost(world, "rewardops")
    await later(world, "rewardops")
    await left_to_a_person(world, order)


async def test_a_first_order_that_comes_late_all_the_same_is_raised(world):
    order = await lost(world, "gps", "late_commit", seconds=4)
    await later(world, "gps")
    await world.until(order, placed_as, needs_review=True)
    assert (await stored(world, order)).flags == ["duplicate_order"]


async def test_nothing_from_a_backup_is_resent_even_after_an_operators_resend(world):
    order, repository = await lost(world, "gps"), world.gateway.orders.repository
    await rewrite(world, order, repository.presume_sent)
    await later(world, "gps")
    await left_to_a_person(world, order)

    await world.control["gps"].fault("drop_before", "create_order")
    await world.decide(order["fulfilments"][0]["id"], "resend")
    await world.until(order, needs_review=True)
    await later(world, "gps")
    await left_to_a_person(world, order, resent=1)


async def point_elsewhere(world):
    elsewhere = world.tables["providers"]["gps"]["base_url"].replace("127.0.0.1", "localhost")
    await world.reconfigure(providers={"gps": {"base_url": elsewhere}})


async def test_another_accounts_list_says_nothing_of_it(world):
    order = await lost(world, "gps")
    await point_elsewhere(world)
    await later(world, "gps")
    await left_to_a_person(world, order)


async def test_the_account_is_the_one_that_it_was_sent_to_not_the_one_at_its_timeout(world):
    await world.reconfigure(providers={"gps": {"timeout": 2}})
    sending = asyncio.create_task(lost(world, "gps", "hang"))
    await eventually(lambda: world.control["gps"].calls("create_order"))
    await point_elsewhere(world)
    order = await sending
    await later(world, "gps")
    await left_to_a_person(world, order)


async def test_a_likely_match_counts_though_a_former_accounts_order_had_its_id(world):
    control, former = world.control["giftpro"], await later(world, "giftpro")
    await control.fault("error_before", "list_orders", probability=1)
    order = await lost(world, "giftpro", "drop_after")
    made = (await control.ledger())[-1]["id"]
    await control.set_status(made, hide_reference=True)
    await rewrite(world, former, lambda x, _: setattr(x.parts[0], "provider_order_id", made))
    await control.clear_faults()
    await later(world, "giftpro")
    await left_to_a_person(world, order)


async def test_a_decision_made_during_the_second_look_up_stands(world, monkeypatch):
    order, search = await lost(world, "gps"), lookups._search

    async def overtaken(connection, parts):
        found = await search(connection, parts)
        if (await stored(world, order)).missed_at:
            await world.decide(order["fulfilments"][0]["id"], "fail")
        return found

    monkeypatch.setattr(lookups, "_search", overtaken)
    await later(world, "gps")
    await world.until(order, status="failed")
    await world.control["gps"].called_again("list_orders", 6)
    assert resends(await world.read(order)) == []
    assert await world.bought() == {"gps": 1}


async def test_a_resend_that_is_still_waiting_is_withdrawn_with_the_setting(world):
    await world.reconfigure(providers={"gps": {"absent_after": None}})
    order = await lost(world, "gps")
    await later(world, "gps")
    await world.gateway.connections.pause("gps", by="test", reason="To delay the resend")
    await world.reconfigure(providers={"gps": {"absent_after": 0.2}})
    await world.until(order, resends, needs_review=False)

    await world.reconfigure(providers={"gps": {"absent_after": None}})
    await world.until(order, needs_review=True)
    await world.gateway.connections.resume("gps")
    await left_to_a_person(world, order, resent=1)
    assert await world.bought() == {"gps": 1}
