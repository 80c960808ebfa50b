"""`formerly`: a table takes a new name, and keeps everything else."""

import asyncio
import json
import re

import pytest
from msgspec.structs import replace

from gateway.bootstrap import Gateway
from gateway.config import ConfigError, read_config
from gateway.ledger import journal
from gateway.lib.days import day_at
from gateway.store import open_store
from gateway.store.encryption import generate_key
from gateway.tools.key_rotation import reencrypt_all
from gateway.web.app import create_app
from tests.admin.helpers import (
    finished,
    operate,
    pause,
    restore_from,
    save_backup,
    sweep_everything,
)
from tests.support.harness import running_gateway
from tests.support.receiver import Receiver
from tests.support.renames import dropped, renamed
from tests.support.waiting import eventually
from tests.support.world import (
    KEY,
    STAFF,
    basket,
    faults,
    gbp,
    merged,
    open_world,
    placed_as,
    treat,
)
from tests.swapping.naming import all_renamed, forget_names, order_in, post, refusals, use
from tests.web.console.support import QUICK_REVIEW, signed_in

pytestmark = pytest.mark.slow

PEOPLE = "/v1/programmes/people"
LOOPBACK = {"allow": ["127.0.0.1"], "retry_first": 0.1, "retry_longest": 0.2}


async def test_a_retried_key_replays_under_either_name(world):
    order = await finished(world, key="k")
    codes = await world.codes(order)
    await use(world, all_renamed(world.tables))

    for programme in ("people", "staff"):
        reply = await post(world.api, programme, "orders", basket(treat("giftpro")), "k")
        assert (reply.status_code, reply.headers["location"]) == (
            200,
            f"{PEOPLE}/orders/{order['id']}",
        )
        expected = json.dumps(order).replace('"staff"', '"people"').replace('"giftpro"', '"hotel"')
        assert reply.json() == json.loads(expected)
    assert (await world.api.get(f"{PEOPLE}/orders/{order['id']}/codes")).json()["data"] == codes
    assert (await world.other.get(f"{PEOPLE}/orders")).status_code == 404
    assert await world.bought() == {"giftpro": 1}


async def test_a_redeem_replays_whichever_name_its_body_gives_the_provider(world):
    (code, *_) = await world.codes(await finished(world))
    body = {"code": code["value"], "amount": gbp("1.00")}
    first = (await world.post("codes/redeem", body | {"provider": "giftpro"}, key="k")).json()
    await use(world, all_renamed(world.tables))

    for provider in ("giftpro", "hotel"):
        reply = await post(world.api, "people", "codes/redeem", body | {"provider": provider}, "k")
        assert (reply.json()["id"], reply.json()["results"][0]["provider"]) == (
            first["id"],
            "hotel",
        )
    await post(world.api, "people", "codes/redeem", body, "another")
    details = (await post(world.api, "people", "codes/lookup", {"code": code["value"]}, "-")).json()
    assert (details["provider"], details["balance"]) == ("hotel", gbp("8.00"))


async def test_limits_carry_on(world):
    total = (await world.place(treat("giftpro")))["total"]["amount"]
    await world.reconfigure(programmes={"staff": {"limits": {"per_day": total}}})
    await use(world, all_renamed(world.tables))
    problem = await order_in(world.api, "people", treat("giftpro"), key="k", status=422)
    assert problem["code"] == "spend_limit_exceeded"


async def test_the_catalogue_keeps_its_ids_and_is_not_fetched_again(world):
    before = await world.api.get(f"{STAFF}/products?provider=gps")
    connection = world.gateway.connections["gps"]
    await world.control["gps"].refuse_connections()
    await use(world, all_renamed(world.tables))

    assert world.gateway.connections["gps"] is connection  # with its token and its breaker
    for provider in ("shop", "gps"):
        stale = {"If-None-Match": before.headers["etag"]}
        after = await world.api.get(f"{PEOPLE}/products?provider={provider}", headers=stale)
        assert after.text == before.text.replace('"provider":"gps"', '"provider":"shop"')
    assert before.json()["data"]
    (error,) = (await world.api.get(f"{PEOPLE}/products?provider=shopp")).json()["errors"]
    assert error["message"].endswith("did you mean shop?")
    both = "provider=shop&provider=hotel&facets=provider&country=GB&limit=200"
    page = (await world.api.get(f"{PEOPLE}/products?{both}")).json()
    assert {each["provider"] for each in page["data"]} == {"shop", "hotel"}
    assert {each["value"] for each in page["facets"]["provider"]} == {"shop", "hotel", "rewardops"}
    variant = await world.api.get(
        f"{PEOPLE}/variants/{before.json()['data'][0]['variants'][0]['id']}"
    )
    assert variant.json()["product"]["provider"] == "shop"


async def test_a_pause_holds_and_its_queue_is_sent_on_a_resume(world):
    await pause(world, "giftpro")
    order = await world.place(treat("giftpro"), status=202)
    await use(world, all_renamed(world.tables))

    assert re.search(
        r"hotel .* paused by test", (await operate(world, "connections", "health")).output
    )
    assert re.search(
        r"hotel .* sending", (await operate(world, "connections", "resume", "hotel")).output
    )
    await world.until(order, placed_as)
    assert await world.bought() == {"giftpro": 1}


async def test_a_pingback_url_given_before_the_rename_still_brings_the_change(store_settings):
    async with open_world(store_settings, providers={"gps": {"poll_interval": 3600}}) as world:
        order = await world.place(treat("gps"))
        await use(world, all_renamed(world.tables))
        await world.control["gps"].finish(placed_as(order))
        await world.until(order, lambda order: order["status"] in ("fulfilled", "delivered"))


async def test_the_feeds_keep_their_positions(world, store_server):
    async def positions(running):
        store = running.gateway.store
        feeds = store.scan(store.key("feed", "*"))
        return {key: await store.call("HGET", key, "since") async for key in feeds}

    async with running_gateway(world.tables, store_server.settings(), role=None) as running:
        before = await positions(running)
        async with running_gateway(
            all_renamed(world.tables), running.gateway.config.store, role=None
        ) as restarted:
            assert len(before) == 3
            assert await positions(restarted) == before


async def test_endpoints_keep_their_backlogs_and_events_their_ids_and_cursors(world):
    await world.reconfigure(webhook_delivery=LOOPBACK)
    delivered = await world.place(treat("gps"))
    await eventually(lambda: world.receiver.events("order.updated"))
    async with Receiver() as own:
        made = (await world.api.post(f"{STAFF}/webhooks", json={"url": own.url})).json()
        own.secret = made["secret"]
        for receiver in (own, world.receiver):
            receiver.answer(503)
        cursor = (await world.api.get(f"{STAFF}/events")).json()["next_cursor"]
        waiting = await world.place(treat("gps"))
        before = await world.api.get(f"{STAFF}/events", params={"cursor": cursor})
        await use(world, all_renamed(world.tables))

        after = (await world.api.get(f"{PEOPLE}/events", params={"cursor": cursor})).json()["data"]
        expected = before.text.replace('"staff"', '"people"').replace('"gps"', '"shop"')
        assert after[:2] == json.loads(expected)["data"][:2]
        assert after[0]["data"]["id"] == waiting["id"]
        endpoints = (await world.api.get(f"{PEOPLE}/webhooks")).json()["data"]
        assert {each["id"] for each in endpoints} == {"payroll", made["id"]}
        assert (await world.api.get(f"{PEOPLE}/webhooks/payroll")).json()["backlog"]
        for receiver in (own, world.receiver):
            receiver.recover()
        await eventually(lambda: all(after[0] in it.events() for it in (own, world.receiver)))
    created = [
        each.event for each in world.receiver.deliveries if each.event["type"] == "order.created"
    ]
    assert [event["data"]["id"] for event in created].count(delivered["id"]) == 1
    await world.api.post(f"{PEOPLE}/webhooks/payroll/test")
    (test,) = world.receiver.events("webhook.test")
    assert test["data"] == {"programme": "people", "endpoint": "payroll"}


async def test_no_route_shows_a_stored_name(store_settings):
    """It reads every route there is. If yours fails here, see docs/contributing/architecture.md."""
    first = {
        "programmes": {"staff": {"formerly": "stored-1"}},
        "providers": {
            "gps": {"formerly": "stored-2", **QUICK_REVIEW["gps"]},
            "giftpro": {"formerly": "stored-3"},
        },
        "webhooks": {"hr": {"formerly": "stored-4"}},
    }
    async with open_world(store_settings, **first) as world:
        await world.control["gps"].fault("drop_before", "create_order")
        order = await world.place({"reward": "treat"}, status=202)
        await world.until(order, needs_review=True)
        operation = (await world.post(f"orders/{order['id']}/cancel", {})).json()
        (product, *_) = (await world.api.get(f"{STAFF}/products?provider=gps")).json()["data"]
        values = {
            "programme": "staff",
            "connection": "gps",
            "id": "hr",
            "endpoint": "hr",
            "order_id": order["id"],
            "operation_id": operation["id"],
            "case_id": order["fulfilments"][0]["id"],
            "product_id": product["id"],
        }
        paths = [
            re.sub(r"\{(\w+):?\w*\}", lambda match: values.get(match[1], "x"), route.path)
            for route in create_app(world.gateway).routes
            if "GET" in route.methods
        ]
        paths += [
            "/v1/admin/export?format=csv&programme=staff",
            "/v1/admin/export?programme=staf",
            "/console/catalogue?programme=staff&provider=gps",
            "/console/orders?programme=staff",
        ]
        console, answered = await signed_in(world.running), set()
        for path in paths:
            http = world.api if path.startswith("/v1/programmes") else world.admin
            reply = await (console if path.startswith("/console") else http).get(path)
            assert reply.status_code < 500, path
            assert not re.findall(r".{0,60}stored-\d", f"{reply.headers}{reply.text}"), path
            answered |= {path} if reply.status_code == 200 else set()
        assert answered > {
            f"{STAFF}/orders/{order['id']}",
            f"{STAFF}/operations/{operation['id']}",
            f"{STAFF}/webhooks/hr/attempts",
            f"/console/review/{values['case_id']}",
            "/console/webhooks/staff/hr",
            "/v1/admin/export?format=csv&programme=staff",
            "/metrics",
        }


async def test_the_store_remembers_every_name(world):
    order = await world.place(treat("giftpro"), key="k")
    for old, new in [("staff", "people"), ("people", "crew"), ("crew", "staff"), ("staff", "team")]:
        await use(world, renamed(world.tables, "programmes", old, new))
        await world.reconfigure(programmes={new: {"formerly": None}})
        replayed = await order_in(world.api, new, treat("giftpro"), key="k", status=200)
        assert (replayed["id"], replayed["programme"]) == (order["id"], new)
    async with running_gateway(world.tables, world.gateway.config.store, role=None) as restarted:
        await order_in(restarted.client(KEY), "team", treat("giftpro"), key="k", status=200)


@pytest.mark.parametrize("newer_first", [False, True])
async def test_replicas_on_either_side_of_a_rename_buy_each_key_once(
    store_server, world, newer_first
):
    files = [world.tables, all_renamed(world.tables)]
    files, store = files[::-1] if newer_first else files, store_server.settings()
    async with running_gateway(files[0], store) as one, running_gateway(files[1], store) as other:
        await asyncio.gather(one.ready(), other.ready())
        old, new = (each.client(KEY) for each in ((other, one) if newer_first else (one, other)))
        for n in range(5):
            replies = await asyncio.gather(
                post(old, "staff", "orders", basket(treat("giftpro")), f"k{n}"),
                post(new, "people", "orders", basket(treat("giftpro")), f"k{n}"),
            )
            assert [reply.json()["programme"] for reply in replies] == ["staff", "people"]
            assert replies[0].json()["id"] == replies[1].json()["id"]
    assert await world.bought() == {"giftpro": 5}


@pytest.mark.parametrize(
    ("table", "name"), [("programmes", "staff"), ("providers", "gps"), ("webhooks", "hr")]
)
@pytest.mark.parametrize("from_earlier_release", [False, True])
async def test_a_mistyped_former_name_is_refused(world, table, name, from_earlier_release):
    if from_earlier_release:
        await forget_names(world)
    found = await refusals(world, renamed(world.tables, table, name, "new", formerly=name + "x"))
    assert found[f"{table}.new.formerly"].message.endswith(f"did you mean {name}?")
    await use(world, renamed(world.tables, table, name, "new"))


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        (
            {"staff": {"formerly": "sales"}, "sales": {"formerly": "staff"}},
            "staff",
            "still in this file",
        ),
        ({"staff": {"formerly": "all"}, "sales": {"formerly": "all"}}, "sales", "keep one"),
        ({"staff": {"formerly": "staff"}}, "staff", "own name"),
    ],
)
def test_a_file_that_contests_a_name_is_refused(changes, field, words):
    gps = {"kind": "gps", "base_url": "https://gps.example.com", "token": "a:b"}
    programmes = {name: {"providers": ["gps"]} for name in ("staff", "sales")}
    with pytest.raises(ConfigError, match=f"programmes.{field}.formerly: .*{words}"):
        read_config({"providers": {"gps": gps}, "programmes": merged(programmes, changes)})


def test_a_connections_former_name_must_be_a_name():
    gps = {"kind": "gps", "base_url": "https://gps.example.com", "token": "a:b", "formerly": "{a}"}
    with pytest.raises(ConfigError, match=r"providers\.gps\.formerly: must be a name"):
        read_config({"providers": {"gps": gps}})


async def test_a_former_name_is_not_given_to_a_new_table(world):
    await use(world, renamed(world.tables, "programmes", "staff", "people"))
    reused = {"people": {"formerly": None}, "staff": world.tables["programmes"]["sales"]}
    (fault,) = (await refusals(world, merged(world.tables, {"programmes": reused}))).values()
    assert (fault.field, fault.code) == ("programmes.staff", "name_taken")


async def test_two_programmes_with_records_are_not_merged(world):
    await world.place(treat("giftpro"))
    await order_in(world.other, "sales", treat("giftpro"), key="k", status=201)
    onto_sales = renamed(
        dropped(world.tables, "programmes", "sales"), "programmes", "staff", "sales"
    )
    assert (await refusals(world, onto_sales))["programmes.sales.formerly"].code == "name_taken"


async def test_the_name_of_a_programme_with_no_records_can_be_taken(world):
    order = await world.place(treat("giftpro"), key="k")
    await use(
        world, renamed(dropped(world.tables, "programmes", "sales"), "programmes", "staff", "sales")
    )
    replayed = await order_in(world.api, "sales", treat("giftpro"), key="k", status=200)
    assert (replayed["id"], replayed["programme"]) == (order["id"], "sales")
    scrape = (await world.admin.get("/metrics")).text
    reviews = re.findall(r'rewards_orders_needing_review\{programme="(.*)"', scrape)
    assert sorted(reviews) == ["sales", "sales.replaced"]


@pytest.mark.parametrize("formerly", [False, True])
async def test_a_connection_with_records_keeps_its_kind(world, formerly):
    await finished(world)
    name = "hotel" if formerly else "giftpro"
    tables = renamed(world.tables, "providers", "giftpro", name, formerly=formerly)
    tables["providers"][name] = tables["providers"]["gps"] | (
        {"formerly": "giftpro"} if formerly else {}
    )
    assert "cannot change its kind" in (await refusals(world, tables))[f"providers.{name}"].message


async def test_erasure_import_and_retention_work_under_the_new_names(world):
    order = await finished(world, key="k")
    await use(world, all_renamed(world.tables))

    since = "2020-01-01T00:00:00Z"
    body = {"connection": "hotel", "programme": "people", "since": since}
    report = (await world.admin.post("/v1/admin/import", json=body)).json()
    assert (report["imported"], report["known"]) == (0, 1)
    erased = await world.admin.post(
        "/v1/admin/erase", json={"programme": "people", "customer": "e-17"}
    )
    assert erased.json()["erased"] == [order["id"]]
    unknown = await world.admin.post("/v1/admin/import", json=body | {"connection": "nowhere"})
    assert "connection" in faults(unknown)
    await sweep_everything(world)
    await order_in(world.api, "people", treat("giftpro"), key="k", status=410)


async def test_keys_rotate_after_a_rename(world):
    order = await finished(world)
    await use(world, all_renamed(world.tables))
    store = world.gateway.config.store
    store = replace(store, encryption_keys=[generate_key(), *store.encryption_keys])
    async with open_store(store) as rotating:
        assert await reencrypt_all(Gateway(world.gateway.config, rotating)) == 1
    async with running_gateway(world.tables, store, role=None) as restarted:
        assert (await restarted.client(KEY).get(f"{PEOPLE}/orders/{order['id']}")).is_success


async def restored(store_server, path, tables, store=None):
    store = store or store_server.settings()
    return store, await restore_from(
        path, replace(read_config(tables | {"server": {}}), store=store)
    )


@pytest.mark.parametrize(
    "backup", ["from an earlier release", "before", "after", "after, old file"]
)
async def test_a_backup_is_restored_across_a_rename(world, store_server, tmp_path, backup):
    old, new = world.tables, all_renamed(world.tables)
    await world.place(treat("giftpro"), key="in the backup")
    if backup.startswith("after"):
        await use(world, new)
        new = old if "old file" in backup else all_renamed(old, formerly=False)
    elif backup != "before":
        await forget_names(world)
    path = await save_backup(world, tmp_path / "backup")
    later = await world.place(treat("giftpro"), key="later")

    store, report = await restored(store_server, path, new)
    (match,) = (each for each in report.matches if each.order_id == later["id"])
    assert match.connection == ("giftpro" if new is old else "hotel")
    async with running_gateway(new, store) as running:
        await running.ready()
        await running.gateway.connections.resume("giftpro")
        api, programme = running.client(KEY), "staff" if new is old else "people"
        await order_in(api, programme, treat("giftpro"), key="in the backup", status=200)
        retried = await order_in(api, programme, treat("giftpro"), key="later", status=200)
        assert (retried["id"], retried["recovered"]) == (later["id"], True)
    assert await world.bought() == {"giftpro": 2}


async def test_a_backup_from_before_a_rename_needs_the_line_again(world, store_server, tmp_path):
    await finished(world)
    path, store = await save_backup(world, tmp_path / "backup"), store_server.settings()
    with pytest.raises(ConfigError, match='formerly = "staff"'):
        await restored(store_server, path, all_renamed(world.tables, formerly=False), store)
    await restored(store_server, path, all_renamed(world.tables), store)


async def test_a_programme_made_and_renamed_since_the_backup_keeps_its_keys(
    world, store_server, tmp_path
):
    await finished(world)
    path = await save_backup(world, tmp_path / "backup")
    added = {
        "programmes": {"interns": world.tables["programmes"]["staff"]},
        "clients": {"staff-portal": {"programmes": ["staff", "interns"]}},
    }
    await world.reconfigure(**added)
    order = await order_in(world.api, "interns", treat("giftpro"), key="later", status=201)
    new = renamed(world.tables, "programmes", "interns", "trainees")
    _, report = await restored(store_server, path, new)
    assert [(each.kind, each.order_id) for each in report.matches] == [("recovered", order["id"])]


@pytest.mark.parametrize("from_earlier_release", [False, True])
async def test_a_restore_still_refuses_a_mistyped_former_name(
    world, store_server, tmp_path, from_earlier_release
):
    await finished(world)
    if from_earlier_release:
        await forget_names(world)
    path = await save_backup(world, tmp_path / "backup")
    mistyped = renamed(world.tables, "programmes", "staff", "people", formerly="staf")
    with pytest.raises(ConfigError, match="staff"):
        await restored(store_server, path, mistyped)


async def test_a_restore_dates_a_renamed_programmes_entries_in_its_own_zone(
    world, store_server, tmp_path, monkeypatch
):
    zone = "America/Los_Angeles"
    await world.reconfigure(programmes={name: {"time_zone": zone} for name in ("staff", "sales")})
    await world.gateway.connections.pause("gps", by="test", reason="To hold it for the backup")
    order = await world.place(treat("gps"), status=202)
    path = await save_backup(world, tmp_path / "backup")
    await world.gateway.connections.resume("gps")
    await world.control["gps"].set_status(
        placed_as(await world.until(order, placed_as)), "cancelled"
    )
    zones = set()
    monkeypatch.setattr(journal, "day_at", lambda at, tz: zones.add(tz) or day_at(at, tz))
    await restored(store_server, path, all_renamed(world.tables))
    assert zones == {zone}
