import asyncio
import json
import re
from functools import partial

import pytest

from gateway.bootstrap import Role
from gateway.sandbox import Sandbox
from tests.support.holds import ahead
from tests.support.processes import run_command, store_table, to_toml
from tests.support.stores import Server
from tests.support.world import (
    CUSTOMER,
    SALES,
    basket,
    gbp,
    item,
    merged,
    open_world,
    route,
    standard_tables,
    treat,
)

TREAT = {"reward": "treat"}


def staff(**changes):
    return {"programmes": {"staff": changes}}


def rerouted(*routes, **more):
    return {"treat": {"routes": list(routes), **more}}


async def run_plan(folder, current, changes, *options, status=0):
    current = merged(current, {"server": {"public_url": None}})
    (folder / "drafts").mkdir(exist_ok=True)
    (folder / "rewards.toml").write_text(to_toml(current))
    (folder / "drafts/new.toml").write_text(to_toml(merged(current, changes)))
    arguments = ("plan", "--config", "drafts/new.toml", *options)
    result = await asyncio.to_thread(run_command, *arguments, cwd=folder)
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return json.loads(result.stdout) if "--json" in options else result.stdout + result.stderr


@pytest.fixture
def plan(world, store_settings, tmp_path):
    tables = world.tables | {"store": store_table(store_settings)}
    return lambda *arguments, **options: run_plan(tmp_path, tables, *arguments, **options)


def writes_to(server):
    return re.search(r"rdb_changes_since_last_save:(\d+)", server.call("INFO", "persistence"))[1]


def in_country(moves, key, country):
    mine = [move for move in moves if move["id"] == key]
    return next(m for place in (country, "*") for m in mine if place in m["countries"])


@pytest.mark.parametrize("strategy", ["priority", "lowest_cost"])
async def test_planned_prices_are_what_quotes_give_before_and_after(world, plan, strategy):
    rewards = rerouted(route("rewardops"), route("giftpro"), strategy=strategy)
    changes = staff(markup="7.5%", exchange_rates={"USD": "0.9"}, rewards=rewards)
    planned = (await plan(changes, "--json"))["programmes"]["staff"]
    moves = {
        ("reward", "treat", "GB"): in_country(planned["rewards"]["changed"], "treat", "GB"),
        **{
            ("variant", move["id"], country): move
            for move in planned["products"]["changed"]
            for country in move["countries"][:2]
            if country != "*" and " for " not in move["name"]
        },
    }
    assert len(moves) > 10
    for side in ("before", "after"):
        for (kind, key, country), move in moves.items():
            quote = (await world.quote({kind: key}, country=country)).json()
            if not any("options" in fault["field"] for fault in quote.get("errors", [])):
                planned_price = (move[side]["total"], move[side]["via"])
                assert planned_price == (quote["total"], quote["items"][0]["provider"])
        await world.reconfigure(**changes)


async def test_a_swap_shows_what_is_lost_and_gained(plan):
    rewards = {"treat": None, "cafe": {"name": "Cafe", "routes": [route("gps")]}}
    changes = staff(providers=["gps"], include=[{"sku": "CAFE10"}], rewards=rewards)
    programmes = (await plan(changes, "--json"))["programmes"]
    planned = programmes["staff"]
    assert {move["id"] for move in planned["rewards"]["lost"]} == {"treat"}
    assert {move["id"] for move in planned["rewards"]["gained"]} == {"cafe"}
    lost = {move["id"] for move in planned["products"]["lost"]}
    assert treat("giftpro")["variant"] in lost
    assert item("gps", "CAFE10")["variant"] not in lost
    reach = {each["country"]: each["after"] for each in planned["countries"]}
    assert reach["US"] == 0 < reach["GB"]

    short, whole = await plan(changes), await plan(changes, "--all")
    assert "Programme sales: no difference" in short
    assert "products (lost)" in short
    assert "  Rewards gained (1)\n    cafe: 10.00 GBP via gps in GB\n" in short
    assert "Lamp (gps LAMP): 115.80 GBP in GB; 120.24 GBP in IE\n" in whole
    assert "--all shows them" in short
    assert "--all shows them" not in whole
    assert len(short) < len(whole)


async def test_a_split_shows_its_shares_and_a_dead_route_is_a_warning(plan):
    routes = route("gps", weight=3), route("giftpro"), route("rewardops", sku="TYPO")
    output = await plan(staff(rewards=rerouted(*routes, strategy="weighted")))
    assert "via gps 75%, giftpro 25%" in output
    assert "reward treat cannot use rewardops TYPO" in output


async def test_a_replay_prices_recent_orders_as_new_ones_then_are(world, plan):
    orders = [[TREAT | {"quantity": 3}], [TREAT, treat("gps"), TREAT]]
    for items in (*orders, [treat("gps")]):
        await world.place(*items)
    abroad = await world.place(TREAT, recipient={"country": "JP"})
    capped = await world.place(treat("gps"), TREAT, max_total=gbp("20.50"))
    await world.place(TREAT, customer=CUSTOMER | {"id": "leaver"})
    await world.gateway.maintenance.eraser.erase("staff", "leaver", by="test")
    old = await world.place(TREAT)

    def make_old(order, _):
        order.created_at -= 3 * 86400

    repository = world.gateway.orders.repository
    await repository.change(await repository.get("staff", old["id"]), make_old)

    changes = staff(markup="7.5%", rewards=rerouted(route("rewardops")))
    replay = (await plan(changes, "--replay", "2", "--json"))["programmes"]["staff"]["replay"]
    assert (replay["orders"], replay["erased"], replay["refused"]) == (5, 1, 2)
    cost = {"orders": 2, "before": gbp("50.00"), "after": gbp("53.75"), "via": {"rewardops": 5}}
    assert replay["totals"] == [cost | {"reward": None}]
    assert replay["rewards"] == [cost | {"reward": "treat"}]
    assert [(each["reward"], each["code"], each["order_ids"]) for each in replay["refusals"]] == [
        ("treat", "no_route", [abroad["id"]]),
        (None, "max_total_exceeded", [capped["id"]]),
    ]
    text = await plan(changes, "--replay", "4")
    assert "treat: 3 orders, 60.00 GBP -> 64.50 GBP (+7.5%); units: 6 via rewardops" in text
    assert f"cannot be delivered to JP): {abroad['id']}" in text

    await world.reconfigure(**changes)
    assert (await world.place(TREAT | {"quantity": 5}))["total"] == cost["after"]


async def test_a_replay_follows_renames_and_draws_weighted_routes_alike_each_time(world, plan):
    for number in range(8):
        await world.place(TREAT, recipient={"id": f"e-{number}", "country": "GB"})
    await world.other.post(
        f"{SALES}/orders", json=basket(TREAT), headers={"Idempotency-Key": "only"}
    )
    routes = route("gps"), route("giftpro") | {"provider": "hotel"}
    people = merged(
        world.tables["programmes"]["staff"],
        {"providers": ["gps", "hotel"], "rewards": rerouted(*routes, strategy="weighted")},
    )
    hotel = world.tables["providers"]["giftpro"] | {"formerly": "giftpro"}
    changes = {
        "providers": {"giftpro": None, "hotel": hotel},
        "programmes": {"staff": None, "sales": None, "people": people | {"formerly": "staff"}},
        "clients": {"staff-portal": {"programmes": ["people"]}, "sales-portal": None},
        "webhooks": {"hr": {"programmes": ["people"]}},
        "retired": {"programmes": ["sales"]},
    }
    first, second = [(await plan(changes, "--replay", "1", "--json"))["programmes"] for _ in "12"]
    assert first["people"]["replay"] == second["people"]["replay"]
    assert first["people"]["replay"]["totals"][0]["via"].keys() == {"gps", "hotel"}
    assert first["sales"]["replay"]["refusals"][0]["code"] == "programme_removed"


async def test_held_orders_that_would_fail_are_named(world, plan):
    _, capped = [
        await world.place(TREAT, send_at=ahead(days=9), status=202, **more)
        for more in ({}, {"max_total": gbp("10.00")})
    ]
    changes = staff(markup="5%", rewards=rerouted(route("giftpro")))
    (found,) = (await plan(changes, "--json"))["programmes"]["staff"]["held_at_risk"]
    assert (found["code"], found["order_ids"]) == ("max_total_exceeded", [capped["id"]])
    assert f"is over max_total: {capped['id']}" in await plan(changes)
    assert await world.read(capped) == capped


async def test_a_swap_shows_what_becomes_empty_or_unfiled(world, store_settings, tmp_path):
    tree = {
        "food": {"name": "Food", "match": [{"category": "Food & Drink"}]},
        "living": {"name": "Living", "match": [{"category": "Living"}]},
        "spa": {"name": "Spa", "match": [{"category": "Spa"}]},
    }
    current = merged(world.tables | {"store": store_table(store_settings)}, staff(categories=tree))
    plan = partial(run_plan, tmp_path, current)
    swapped = {"spa": None, "toys": {"name": "Toys"}}
    changes = staff(providers=["rewardops", "giftpro"], rewards=None, categories=swapped)
    planned = (await plan(changes, "--json"))["programmes"]["staff"]["categories"]
    assert planned["removed"] == ["spa"]
    assert planned["empty"] == [{"id": "living", "before": 10}, {"id": "toys", "before": None}]
    output = await plan(changes)
    assert "  Categories empty (2)\n    living: 10 -> 0 products\n" in output
    assert "  Products unfiled (5)\n    Botanical Facial (giftpro 19)\n" in output
    assert 'categories.living.match[0] { category = "Living" } matches no product' in output


async def test_it_says_why_a_reload_would_be_refused(world, plan):
    await world.place(treat("gps"))
    programme = {"providers": ["giftpro"], "rewards": None}
    euros = {"currency": "EUR", "exchange_rates": {"EUR": None}, "limits": {"per_month": 100}}
    changes = {
        "server": {"workers": 3},
        "providers": {"gps": None},
        "programmes": {"staff": programme | euros, "sales": programme},
        "clients": {"operators": {"suppliers": []}},
    }
    output = await plan(changes, status=1)
    assert "programmes.staff.currency: cannot change while 10.00 GBP counts" in output
    assert "server.workers: cannot change while the gateway runs" in output
    assert "providers.gps: cannot be removed while it has 1 open order" in output


async def test_only_a_new_connection_is_fetched_and_nothing_is_written(tmp_path):
    with Server(tmp_path / "store") as server:
        settings = server.settings()
        async with open_world(settings, role=Role.ALL) as world:
            tables = world.tables | {"store": store_table(settings)}
            await world.place(TREAT)
        # The published catalogues' own providers are gone by now.
        async with Sandbox() as sandbox:
            changes = staff(providers=[*tables["providers"], "hotel"])
            changes["providers"] = {"hotel": sandbox.connections["giftpro"]}
            written, options = writes_to(server), ("--json", "--replay", "1")
            planned = (await run_plan(tmp_path, tables, changes, *options))["programmes"]["staff"]
        assert writes_to(server) == written
    gained = planned["products"]["gained"]
    assert in_country(gained, item("hotel", "8")["variant"], "GB")["after"]["total"] == gbp("10.00")
    assert planned["products"]["lost"] == []
    assert planned["replay"]["totals"][0]["after"] == gbp("10.00")


async def test_with_no_store_yet_none_is_made_and_an_unreadable_catalogue_is_said(tmp_path):
    async with Sandbox() as sandbox:
        changes = {"providers": {"gps": {"token": "not-the-token"}}}
        output = await run_plan(tmp_path, standard_tables(sandbox.connections), changes, status=1)
    assert "providers.gps: counted as having no products" in output
    assert "refused:" not in output
    assert not (tmp_path / "data").exists()


async def test_a_plan_shows_a_fixed_price_with_its_cost_and_keeps_chosen_values(world, plan):
    dearer, any_value = route("giftpro", value=gbp("11")), {"provider": "giftpro", "sku": "8"}
    chosen = {"name": "Card", "value_range": {"min": "5", "max": "50"}, "routes": [any_value]}
    await world.reconfigure(**staff(rewards={"card": chosen}))
    await world.place(TREAT, {"reward": "card", "value": gbp("17")})
    routes = route("giftpro", value=gbp("13")), route("gps", countries=["US"]), dearer
    rewards = rerouted(*routes, price="10.50") | {"card": chosen}
    printed = await plan(staff(markup="10%", rewards=rewards), "--replay", "1", "--all")
    assert "10.00 GBP via gps" in printed
    assert "-> 10.50 GBP (cost 11.00 GBP) via giftpro" in printed
    assert "cannot use giftpro 8: it has no exchange rate, or is over max_cost" in printed
    assert "cannot use gps CAFE10: it cannot be ordered in any of the route's countries" in printed
    assert "card: 1 order, 17.00 GBP -> 18.70 GBP" in printed
    assert "treat: 1 order, 10.00 GBP -> 10.50 GBP" in printed
