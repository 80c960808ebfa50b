"""The commands in the restore section of docs/operating/data.md, run as they are written."""

import asyncio
import os
import re
import shlex
import shutil
from pathlib import Path

import httpx

from tests.admin.helpers import listed, pause, save_backup
from tests.cli.test_data_commands import serving
from tests.support.processes import GatewayProcess, run_command
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, KEY, PROVIDERS, gbp, placed_as, treat

PAGE = (Path(__file__).parents[2] / "docs/operating/data.md").read_text()
SECTION = PAGE[PAGE.index("## Restore") : PAGE.index("## Key rotation")]
RESTORE, RESUME, RESUME_WEBHOOKS, REVIEW, RECONCILE, TRUST, DRILL = (
    shlex.split(line) for line in re.findall(r"^ *rewards-gateway (.*)$", SECTION, re.MULTILINE)
)


def said_next(output):
    return [line.split() for line in re.findall(r"^  rewards-gateway (.*)$", output, re.MULTILINE)]


async def run(gateway, arguments):
    env = os.environ | {"REWARDS_GATEWAY_URL": gateway.url, "REWARDS_GATEWAY_KEY": ADMIN_KEY}
    result = await asyncio.to_thread(run_command, *arguments, cwd=gateway.folder, env=env)
    return result.returncode, result.stdout + result.stderr


async def test_the_steps_bring_back_what_was_bought_and_send_nothing(world, tmp_path, request):
    new = GatewayProcess(tmp_path, world.tables)
    request.addfinalizer(new.close)
    await pause(world, "gps")
    queued = await world.place(treat("gps"), status=202)
    await save_backup(world, tmp_path / "rewards.backup")
    bought = await world.place(treat("giftpro"))
    (code,) = await world.codes(bought)
    await world.post("codes/top-up", {"code": code["value"], "amount": gbp("5.00")})
    await world.gateway.webhooks.stop()
    world.receiver.deliveries.clear()

    status, output = await run(new, RESTORE)
    assert (status, "5.00 GBP" in output, code["value"] in output) == (0, True, False), output
    assert said_next(output) == [RESUME, RESUME_WEBHOOKS, REVIEW]

    headers = {"Authorization": f"Bearer {KEY}"}
    async with serving(new), httpx.AsyncClient(base_url=new.url, headers=headers) as api:
        assert "Webhooks are paused" in (await run(new, ["check"]))[1]
        assert (await run(new, RESUME))[0] == 0
        assert world.receiver.deliveries == []
        assert [(await run(new, each))[0] for each in (RESUME_WEBHOOKS, REVIEW)] == [0, 0]
        await eventually(world.receiver.events)
        orders = {order["id"]: order for order in await listed(api)}
    assert placed_as(orders[bought["id"]]) == placed_as(bought)
    assert orders[queued["id"]]["status"] == "unconfirmed"
    assert await world.bought() == {"giftpro": 1}


async def test_a_listing_in_doubt_says_what_to_run(world, tmp_path, request):
    new = GatewayProcess(tmp_path, world.tables)
    request.addfinalizer(new.close)
    await world.place(treat("giftpro"))
    await save_backup(world, tmp_path / "rewards.backup")
    await world.control["giftpro"].fault("empty_page", "list_orders", probability=1)

    for command in (RESTORE, RECONCILE):
        status, output = await run(new, command)
        assert (status, said_next(output)) == (1, [RECONCILE, TRUST]), output
    status, output = await run(new, TRUST)
    assert (status, said_next(output)[0]) == (0, RESUME)


async def test_a_drill_says_what_it_is(world, tmp_path, request):
    copy = GatewayProcess(tmp_path, world.tables)
    request.addfinalizer(copy.close)
    (tmp_path / "drill.toml").write_text(copy.config_path.read_text())
    for name in PROVIDERS:
        await world.place(treat(name))
    await save_backup(world, tmp_path / "rewards.backup")

    for command in (DRILL, ["check"]):
        status, output = await run(copy, command)
        assert (status, "This is a drill copy" in output) == (0, True), output
    async with serving(copy), httpx.AsyncClient(base_url=copy.url) as browser:
        assert copy.events("drill_copy")
        assert "This is a drill copy" in (await browser.get("/console/sign-in")).text


async def test_a_pinned_folder_that_lost_its_log_is_restored_under_a_new_id(
    world, tmp_path, request
):
    gateway = GatewayProcess(tmp_path, world.tables)
    request.addfinalizer(gateway.close)
    for name in PROVIDERS:
        await world.place(treat(name))
    await save_backup(world, tmp_path / "rewards.backup")
    old = re.search(r"its id is (\w+)", (await run(gateway, ["check"]))[1])[1]
    gateway.write_config(world.tables | {"store": {"id": old}})
    shutil.rmtree(tmp_path / "data/store")

    status, output = await run(gateway, RESTORE)
    new = re.search(r'Set store.id = "(\w+)"', output)[1]
    assert (status, new in (old, world.gateway.store.identity.id)) == (0, False)
    status, output = await run(gateway, ["check"])
    assert (status, f"has the id {new}" in output) == (1, True)
    gateway.write_config(world.tables | {"store": {"id": new}})
    assert (await run(gateway, ["check"]))[0] == 0
