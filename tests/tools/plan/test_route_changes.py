"""`plan` says what a changed route buys."""

import pytest

from tests.support.processes import store_table
from tests.support.world import gbp, merged, route
from tests.tools.plan.test_plan import rerouted, run_plan, staff


@pytest.fixture
def plan(world, store_settings, tmp_path):
    on_giftpro = staff(rewards=rerouted(route("giftpro")))
    tables = merged(world.tables, on_giftpro) | {"store": store_table(store_settings)}
    return lambda *arguments: run_plan(tmp_path, tables, *arguments)


async def test_a_sku_for_another_thing_is_named_and_warned_of(plan):
    lamp = {"provider": "gps", "sku": "LAMP"}
    said = await plan(staff(rewards=rerouted(lamp, route("giftpro", value=gbp("20")))))
    assert "(giftpro 8, 10.00 GBP) -> Brass Reading Lamp (gps LAMP), then " in said
    assert "face value: 20.00 GBP at giftpro, not 10.00 GBP (treat)" in said
    assert "kind: merchandise at gps, not voucher (treat)" in said
    assert "reach: GB IE at gps, not " in said
    assert "abilities: gps cannot return a code or " in said


async def test_a_split_shows_its_shares_and_unchanged_routes_are_not_listed(plan):
    rewards = rerouted(route("giftpro"), route("gps"), route("gps"))
    changes = staff(split={"gps": 1, "giftpro": 3}, rewards=rewards)
    programmes = (await plan(changes, "--json"))["programmes"]
    vias = {move["after"]["via"] for move in programmes["staff"]["rewards"]["changed"]}
    assert "giftpro 75%, gps 25%" in vias
    assert programmes["sales"]["routes"] == []
