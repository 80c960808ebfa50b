"""A file may leave out what holds records only by saying so."""

import asyncio
import json
import signal

import pytest

from gateway.admin.startup import names_in_use
from gateway.config import ConfigError, read_config
from gateway.ledger.records import Tombstone
from tests.admin.helpers import finished, sweep_everything
from tests.support.harness import running_gateway
from tests.support.otlp import Collector
from tests.support.processes import GatewayProcess, run_command, store_table, to_toml
from tests.support.renames import dropped, renamed
from tests.support.waiting import eventually
from tests.support.world import KEY, STAFF, merged, treat
from tests.swapping.naming import all_renamed, forget_names, order_in, refusals, use

pytestmark = pytest.mark.slow

BOTH = [("programmes", "staff"), ("providers", "giftpro")]


async def start(world, tables):
    async with running_gateway(tables, world.gateway.config.store, role=None):
        pass


@pytest.mark.parametrize(("table", "name"), BOTH)
@pytest.mark.parametrize("holding", ["an order", "a key past retention", "a key lost in a restore"])
async def test_what_holds_records_is_not_dropped_or_renamed_silently(world, table, name, holding):
    if holding == "a key lost in a restore":
        lost = Tombstone(sent_since=1, sent_to={"a fulfilment": ["giftpro"]})
        await world.gateway.orders.repository.tombstone("staff", "key", lost, over=None)
    else:
        await finished(world)
    if holding == "a key past retention":
        await sweep_everything(world)

    without = dropped(world.tables, table, name)
    for tables in (without, renamed(world.tables, table, name, "new", formerly=False)):
        (fault,) = (await refusals(world, tables)).values()
        assert (fault.field, fault.code) == (f"{table}.{name}", "holds_records")
        assert f'formerly = "{name}"' in fault.message
        assert f'{table} = ["{name}"] in [retired]' in fault.message
    with pytest.raises(ConfigError, match="holds records"):
        await start(world, without)


async def test_an_endpoint_made_by_api_is_a_record(world):
    await world.reconfigure(webhook_delivery={"allow": ["127.0.0.1"]})
    await world.api.post(f"{STAFF}/webhooks", json={"url": world.receiver.url})
    assert "programmes.staff" in await refusals(world, dropped(world.tables, "programmes", "staff"))


async def test_what_holds_nothing_can_go_and_is_not_asked_about_again(world, monkeypatch):
    await finished(world)
    await use(world, dropped(dropped(world.tables, "programmes", "sales"), "providers", "gps"))
    monkeypatch.setattr(names_in_use, "MOST_EXAMINED", 0)
    await start(world, world.tables)
    unused = dropped(world.tables, "providers", "rewardops")
    assert list(await refusals(world, unused)) == ["providers.rewardops"]


@pytest.mark.parametrize(("table", "name"), BOTH)
async def test_what_is_retired_keeps_its_records_and_can_come_back(world, table, name):
    order, before = await finished(world, key="k"), world.tables
    await use(world, dropped(before, table, name, retired=True))
    assert json.loads((await world.admin.get("/v1/admin/export")).text)["id"] == order["id"]
    await start(world, dropped(before, table, name))  # the store remembers

    await use(world, before)
    assert (await world.place(treat("giftpro"), key="k", status=200))["id"] == order["id"]
    assert f"{table}.{name}" in await refusals(world, dropped(before, table, name))


async def test_a_renamed_table_is_refused_and_retired_under_its_new_name(world):
    await finished(world)
    await use(world, all_renamed(world.tables))
    assert "programmes.people" in await refusals(
        world, dropped(world.tables, "programmes", "people")
    )
    await use(world, dropped(world.tables, "programmes", "people", retired=True))
    exported = await world.admin.get("/v1/admin/export?programme=people")
    assert json.loads(exported.text)["programme"] == "people"


async def test_a_connection_with_open_orders_cannot_be_retired(world):
    await world.place(treat("gps"))
    found = await refusals(world, dropped(world.tables, "providers", "gps", retired=True))
    assert found["providers.gps"].code == "connection_in_use"


async def test_what_is_in_the_file_cannot_be_retired(world):
    for tables in (world.tables, renamed(world.tables, "programmes", "staff", "people")):
        retired = merged(tables, {"retired": {"programmes": ["staff"]}})
        assert "still in use" in (await refusals(world, retired))["retired.programmes"].message


async def test_what_was_absent_before_the_upgrade_counts_as_retired(world):
    await finished(world)
    await order_in(world.other, "sales", treat("gps"), key="k", status=201)
    await forget_names(world)
    upgraded = dropped(dropped(world.tables, "programmes", "staff"), "providers", "giftpro")
    await start(world, upgraded)
    await start(world, upgraded)
    with pytest.raises(ConfigError, match=r"programmes\.sales: is left out"):
        await start(world, dropped(upgraded, "programmes", "sales"))


async def test_what_looks_like_a_rename_at_the_upgrade_is_warned_of(world):
    await finished(world)
    await forget_names(world)

    async def warnings(tables):
        return await world.gateway.validate(read_config(tables | {"server": {}}))

    (warning,) = await warnings(renamed(world.tables, "programmes", "staff", "new", formerly=False))
    assert 'if it is now new, put formerly = "staff"' in warning
    assert await warnings(renamed(world.tables, "programmes", "staff", "new")) == []
    assert await warnings(dropped(world.tables, "programmes", "staff")) == []


async def test_retiring_a_table_does_not_free_its_former_name(world):
    before = world.tables
    await use(world, renamed(before, "programmes", "staff", "people"))
    found = await refusals(world, merged(before, {"retired": {"programmes": ["people"]}}))
    assert found["retired.programmes"].code == "name_taken"


async def test_a_replica_with_an_older_file_does_not_retire_what_another_serves(world):
    older = dropped(world.tables, "programmes", "staff")
    await start(world, older)
    await world.place(treat("giftpro"))

    async def is_refused():
        try:
            await world.gateway.validate(read_config(older | {"server": {}}))
        except ConfigError:
            return True
        return False

    await eventually(is_refused)


async def test_a_rename_as_an_operator_makes_it(world, store_settings, tmp_path):
    order = await finished(world, key="k")
    tables = merged(
        world.tables, {"server": {"public_url": None}, "store": store_table(store_settings)}
    )
    careless, careful = (all_renamed(tables, formerly=each) for each in (False, True))
    draft = tmp_path / "draft.toml"

    async def run(tables, *arguments):
        draft.write_text(to_toml(merged(tables, {"server": {"port": gateway.port}})))
        result = await asyncio.to_thread(run_command, *arguments, "--config", draft)
        return result.returncode, result.stdout + result.stderr

    with Collector() as collector, GatewayProcess(tmp_path, tables, env=collector.env) as gateway:
        plan = ("plan", "--current", gateway.config_path)
        for command in (plan, ("check",)):
            status, output = await run(careless, *command)
            assert status == 1
            assert 'formerly = "staff"' in output
            assert 'formerly = "giftpro"' in output
        status, output = await run(careful, *plan)
        assert status == 0, output
        assert "Renamed: providers.gps to providers.shop." in output
        assert "Programme people: no difference" in output

        for file, event in ((careless, "reload_refused"), (careful, "config_reloaded")):
            gateway.write_config(file)
            gateway.signal(signal.SIGHUP)
            await eventually(lambda event=event: gateway.events(event))
        api = world.running.client(KEY)
        api.base_url = gateway.url
        replayed = await order_in(api, "people", treat("giftpro"), key="k", status=200)
        assert (replayed["id"], replayed["programme"]) == (order["id"], "people")
        await eventually(lambda: gateway.events("request"))
        assert [line["programme"] for line in gateway.events("request")][-1] == "people"
        await order_in(api, "people", treat("giftpro"), key="another", status=201)

        def is_traced(attribute, name):
            return any(span.attributes.get(attribute) == name for span in collector.spans)

        await eventually(lambda: is_traced("rewards.programme", "people"))
        await eventually(lambda: is_traced("rewards.connection", "hotel"))
