"""A programme's `split` weights every reward that has no strategy of its own."""

from collections import Counter

import pytest

from gateway.config import ConfigError, read_config
from gateway.config.renaming import renamed
from gateway.store.names import ConfigTable, Translation
from tests.orders.quoting.test_weighted_draw import PEOPLE, drawn
from tests.support.world import gbp, merged, route


async def split(world, shares, **reward):
    await world.reconfigure(programmes={"staff": {"split": shares, "rewards": {"treat": reward}}})
    return [each.provider for each in drawn(world)]


async def test_raising_a_share_moves_people_one_way_and_an_omitted_connection_gets_none(world):
    before = await split(world, {"gps": 90, "giftpro": 10})
    assert set(before) == {"gps", "giftpro"}
    assert before.count("giftpro") / PEOPLE == pytest.approx(0.1, abs=0.03)
    after = await split(world, {"gps": 50, "giftpro": 50})
    assert {new for old, new in zip(before, after, strict=True) if old != new} == {"giftpro"}


async def test_an_omitted_connection_is_the_fallback(world):
    await split(world, {"giftpro": 1}, routes=[route("gps"), route("giftpro")])
    await world.admin.post("/v1/admin/connections/giftpro/pause", json={"reason": "Maintenance"})
    order = await world.place({"reward": "treat"})
    assert order["fulfilments"][0]["provider"] == "gps"


async def test_a_rewards_own_strategy_comes_first(world):
    assert set(await split(world, {"giftpro": 1}, strategy="priority")) == {"gps"}


async def test_a_connection_has_one_share_however_many_routes_it_has(world):
    unusable = {"provider": "giftpro", "sku": "gone"}
    routes = [route("gps"), unusable, route("giftpro"), route("giftpro", value=gbp("11"))]
    shares = Counter(await split(world, {"gps": 1, "giftpro": 1}, routes=routes))
    assert shares["giftpro"] / PEOPLE == pytest.approx(0.5, abs=0.03)


async def test_a_split_names_the_programmes_connections_and_follows_a_rename(world):
    def config(shares):
        changes = {"server": {"public_url": None}, "programmes": {"staff": {"split": shares}}}
        return read_config(merged(world.tables, changes))

    with pytest.raises(ConfigError, match=r"programmes\.staff\.split: gsp is not among"):
        config({"gsp": 1})
    names = Translation({ConfigTable.PROVIDERS: {"gps": "first-name"}})
    assert renamed(config({"gps": 3}), names).programmes["staff"].split == {"first-name": 3}


async def test_a_share_that_some_rewards_cannot_follow_is_warned_of(world):
    await split(world, {"gps": 9, "giftpro": 1}, routes=[route("gps")])
    view = world.gateway.catalogues.view(world.gateway.config.programmes["staff"])
    assert view.rule_warnings == ["split gives giftpro a share, but it is no route of treat"]
