"""A list that cannot be trusted makes no order missing."""

import pytest

from gateway.admin.reconciliation.missing import MOST_MISSING
from providers.gps.adapter import GpsAdapter
from schemas.features import Feature
from tests.admin.reconciliation.support import buy_again, found, now, place, reconcile
from tests.support.unreadable import make_unreadable
from tests.support.world import PROVIDERS, placed_as

pytestmark = pytest.mark.slow


async def could_not_check(world, provider, why, **options):
    result = await reconcile(world, provider, **options)
    assert (result["verdict"], found(result)) == ("could_not_check", set())
    assert why in result["problem"]
    assert await world.gateway.review.count("staff") == 0


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_a_list_that_fails_or_is_empty_or_another_accounts(world, provider):
    control = world.control[provider]
    orders = await place(world, provider, 2)
    await control.fault("html", "list_orders", probability=1)
    await could_not_check(world, provider, "")
    await control.clear_faults()
    await control.fault("empty_page", "list_orders", probability=1)
    await could_not_check(world, provider, "")
    await control.clear_faults()
    for order in orders:
        await control.forget(placed_as(order))
    await could_not_check(world, provider, "shows none of ours")


@pytest.mark.parametrize("provider", ["gps", "giftpro"])
async def test_an_empty_list_is_found_out_by_asking_again(world, provider):
    await place(world, provider)
    since = now(world)
    (order,) = await place(world, provider)
    await world.control[provider].fault("empty_page", "list_orders")
    await could_not_check(world, provider, f"left out order {placed_as(order)}", since=since)


async def test_a_second_list_that_is_empty_confirms_nothing(world):
    _, lost = await place(world, "gps", 2)
    await world.control["gps"].forget(placed_as(lost))
    await world.control["gps"].fault("empty_page", "list_orders", skip=1)
    await could_not_check(world, "gps", "asked for to check it by")


async def test_a_list_that_keeps_only_its_newest_entries(world, monkeypatch):
    whole = GpsAdapter._entries

    async def capped(*arguments, **filters):
        return (await whole(*arguments, **filters))[-2:]

    await place(world, "gps")
    since = now(world)
    await place(world, "gps", 3)
    monkeypatch.setattr(GpsAdapter, "_entries", capped)
    await could_not_check(world, "gps", "asked for to check it by", since=since)


async def test_a_read_that_fails_confirms_nothing(world):
    _, lost = await place(world, "rewardops", 2)
    await world.control["rewardops"].forget(placed_as(lost))
    await world.control["rewardops"].fault("html", "get_order", probability=1)
    await could_not_check(world, "rewardops", "")


async def test_too_many_missing_orders_are_not_believed_but_a_duplicate_is(world):
    kept, *lost = await place(world, "gps", MOST_MISSING + 2)
    for order in lost:
        await world.control["gps"].forget(placed_as(order))
    await could_not_check(world, "gps", f"lacks {MOST_MISSING + 1} of our orders")
    twin = await buy_again(world, kept)
    result = await reconcile(world, "gps")
    assert (result["verdict"], found(result)) == ("needs_review", {("duplicate", twin, "open")})
    assert result["problem"]


async def test_a_provider_with_no_list(world, monkeypatch):
    monkeypatch.setattr(GpsAdapter, "features", GpsAdapter.features - {Feature.IMPORT_ORDERS})
    await could_not_check(world, "gps", "cannot list its orders")


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_an_entry_that_cannot_be_read_may_be_a_duplicate(world, provider, monkeypatch):
    (order,) = await place(world, provider)
    make_unreadable(monkeypatch, provider, await buy_again(world, order))
    await could_not_check(world, provider, "1 of the list's entries cannot be read")


@pytest.mark.parametrize("in_first_list", [True, False])
async def test_an_order_whose_entry_cannot_be_read_is_not_missing(
    world, monkeypatch, in_first_list
):
    await place(world, "gps")
    since = now(world)
    (order,) = await place(world, "gps")
    if not in_first_list:
        await world.control["gps"].fault("empty_page", "list_orders")
    make_unreadable(monkeypatch, "gps", placed_as(order))
    await could_not_check(world, "gps", "cannot be read", since=since)
