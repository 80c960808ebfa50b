"""The command, the console and the schedule."""

import asyncio
import contextlib
import json

import pytest

from gateway.admin.reconciliation import results, unknown
from gateway.admin.reconciliation.run import ReconciliationRun
from gateway.sandbox import Sandbox
from tests.admin.helpers import operate
from tests.admin.reconciliation.support import (
    PATH,
    QUIET,
    buy_again,
    case_of,
    past_the_grace,
    place,
    reconcile,
)
from tests.cli.test_data_commands import serving
from tests.support.harness import running_gateway
from tests.support.processes import GatewayProcess, run_command
from tests.support.scrapes import scrape
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, faults, merged, placed_as, standard_tables
from tests.web.console.support import signed_in

pytestmark = pytest.mark.slow

SINCE = ("reconcile", "--since", "2020-01-01")


async def test_the_exit_code_tells_a_lost_order_from_an_outage(world):
    async def run(*arguments, **options):
        await past_the_grace(world)
        result = await operate(world, *arguments, **options)
        return result.exit_code, result.output

    assert (await run("reconcile", "--last"))[0] == 3
    sound, lost = await place(world, "gps", 2)
    stray = await buy_again(world, sound, reference="by-hand")
    status, table = await run(*SINCE)
    assert (status, stray in table) == (0, True)

    await world.control["giftpro"].fault("html", "list_orders", probability=1)
    status, table = await run(*SINCE)
    assert (status, "giftpro could not be checked" in table) == (3, True)
    assert (await run(*SINCE, "--connection", "gps"))[0] == 0

    await world.control["gps"].forget(placed_as(lost))
    status, table = await run(*SINCE)
    (row,) = [line.split() for line in table.splitlines() if lost["id"] in line]
    assert row == ["gps", "missing", placed_as(lost), lost["id"], "accepted", "-", "open", "-"]
    assert (status, "giftpro could not be checked" in table) == (1, True)

    last = await operate(world, "reconcile", "--last", "--json")
    assert (last.exit_code, json.loads(last.stdout)) == (1, (await world.admin.get(PATH)).json())
    assert (await run(*SINCE, url=world.sandbox.control_url))[0] == 3
    for wrong in (("reconcile",), ("reconcile", "--since", "March"), (*SINCE, "--last")):
        assert (await run(*wrong))[0] == 2


async def test_bad_input_names_its_field(world):
    assert "since" in faults(await world.admin.post(PATH, json={"since": "2999-01-01"}))
    reply = await world.admin.post(PATH, json={"since": "1971-01-01", "connection": "gsp"})
    assert ("connection" in faults(reply), "gps" in reply.text) == (True, True)
    assert (await reconcile(world, "giftpro", since="1971-01-01"))["verdict"] == "agrees"


async def test_a_long_result_is_cut_short_and_counted_in_full(world, monkeypatch):
    for module in (results, unknown):
        monkeypatch.setattr(module, "MAX_DISCREPANCIES", 2)
    (order,) = await place(world, "gps")
    for reference in ("one", "two", "three", None, None, None):
        await buy_again(world, order, reference=reference)
    result = await reconcile(world, "gps")
    assert (result["counts"]["unknown"], result["counts"]["duplicate"]) == (3, 3)
    assert len(result["discrepancies"]) == 4
    assert "And 2 more" in (await operate(world, "reconcile", "--last")).output


async def test_the_console_shows_the_last_result(world):
    browser = await signed_in(world.running)
    assert "Nothing has been reconciled" in (await browser.get("/console/reconciliation")).text
    (order,) = await place(world, "gps")
    twin = await buy_again(world, order)
    await reconcile(world, "gps")
    assert 'reconciliation">Needs review</a>' in (await browser.get("/console")).text
    page = (await browser.get("/console/reconciliation")).text
    for shown in (twin, f"orders/{order['id']}", f"review/{case_of(order)}"):
        assert shown in page


async def test_workers_reconcile_by_themselves_and_try_again(world):
    async def overdue():
        scraped = await scrape(world.running)
        return scraped.values("reconciliation_overdue_seconds", connection="rewardops")

    async def is_late():
        return await overdue() > [0.5]

    control = world.control["rewardops"]
    _, lost = await place(world, "rewardops", 2)
    assert (await overdue(), (await world.admin.get(PATH)).json()) == ([0], {"data": []})
    await control.forget(placed_as(lost))
    await control.fault("html", "list_orders", probability=1)
    await world.reconfigure(providers={"rewardops": {"reconcile_interval": 0.2}})
    await eventually(is_late)
    await control.clear_faults()
    await world.until(lost, needs_review=True)
    await world.reconfigure(providers={"rewardops": {"reconcile_interval": 0}})
    assert await overdue() == []


async def test_one_gateway_does_it_for_all_however_long_it_takes(
    world, store_settings, monkeypatch
):
    real, began, finish = ReconciliationRun.run, [], asyncio.Event()

    async def slow(run):
        began.append(world.gateway.store.now())
        await finish.wait()
        return await real(run)

    monkeypatch.setattr(ReconciliationRun, "run", slow)
    tables = merged(world.tables, {"providers": {"gps": {"reconcile_interval": 2}}})
    async with running_gateway(tables, store_settings):
        await world.running.reconfigure(tables)
        await eventually(lambda: began and world.gateway.store.now() > began[0] + 3)
        assert len(began) == 1
        finish.set()


async def test_the_command_works_beside_a_gateway_with_an_embedded_store(tmp_path):
    async with Sandbox() as sandbox:
        gateway = GatewayProcess(tmp_path, merged(standard_tables(sandbox.connections), QUIET))
        with contextlib.closing(gateway):
            async with serving(gateway):
                access = ("--url", gateway.url, "--key", ADMIN_KEY)
                result = await asyncio.to_thread(run_command, *SINCE, *access)
    assert (result.returncode, result.stdout.count("agrees")) == (0, 3)
