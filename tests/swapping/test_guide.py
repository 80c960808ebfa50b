"""The swap guide's steps, run as written on 200 rewards and a serving gateway."""

import asyncio
import csv
import os
import re
import tomllib
from collections import Counter
from pathlib import Path

import httpx
import pytest
import tomlkit

from gateway.sandbox import Sandbox
from tests.support.processes import COMMAND, GatewayProcess, store_table
from tests.support.sandbox import Control
from tests.support.waiting import eventually
from tests.support.world import ADDRESS, ADMIN_KEY, CUSTOMER, KEY, STAFF, standard_tables

pytestmark = pytest.mark.slow

GUIDE = Path(__file__).parents[2] / "docs/programmes/swapping.md"
REWARDS, PEOPLE = 200, 40


def steps():
    """The guide's shell and TOML blocks, in order."""
    section = GUIDE.read_text().split("## Making a swap")[1].split("\n## ")[0]
    return iter(re.findall(r"```(?:sh|toml)\n(.*?)```", section, re.DOTALL))


def edit(path, tables):
    """A person's edit: these settings, each in its table."""

    def merge(document, changes):
        for key, value in changes.items():
            if isinstance(value, dict) and key in document:
                merge(document[key], value)
            else:
                document[key] = value

    merge(document := tomlkit.parse(path.read_text()), tables)
    path.write_text(tomlkit.dumps(document))


def mark_the_best(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {"use": "fallback" * (row["rank"] == "1")} for row in rows)
    return [row for row in rows if row["rank"] == "1"]


async def test_200_rewards_move_from_suggestion_through_a_split_to_retirement(
    tmp_path, store_settings
):
    async with Sandbox() as sandbox:
        controls = {name: Control(sandbox.control_url, name) for name in ("gps", "rewardops")}
        for control in controls.values():
            await control.generate_products(REWARDS + 100)
        products = await controls["gps"].products()
        skus = [each["sku"] for each in products if each["sku"].startswith("SYN-")][:REWARDS]
        tables = standard_tables(sandbox.connections)
        new_table = tables["providers"]["rewardops"]
        rewards = {
            sku.lower(): {"name": sku, "routes": [{"provider": "gps", "sku": sku}]} for sku in skus
        }
        staff = tables["programmes"]["staff"] | {"providers": ["gps"], "rewards": rewards}
        tables |= {
            "store": store_table(store_settings),
            "providers": {"gps": tables["providers"]["gps"]},
            "programmes": {"staff": staff},
            "clients": {
                "shop": tables["clients"]["staff-portal"],
                "operators": {"key": ADMIN_KEY, "scopes": ["admin"]},
            },
        }
        gateway = GatewayProcess(tmp_path, tables)
        # Laid out as people write it, with a table for each reward.
        text = tomlkit.dumps(tomllib.loads(gateway.config_path.read_text()))
        gateway.config_path.write_text(f"# Kept\n{text}")
        try:
            await asyncio.to_thread(gateway.start)
            headers = {"Authorization": f"Bearer {KEY}"}
            async with httpx.AsyncClient(
                base_url=f"{gateway.url}{STAFF}", headers=headers, trust_env=False, timeout=30
            ) as shop:
                await follow_the_guide(gateway, shop, controls, new_table)
        finally:
            await asyncio.to_thread(gateway.close)


async def follow_the_guide(gateway, shop, controls, new_table):
    step, folder = steps(), gateway.folder
    variables = {"REWARDS_GATEWAY_URL": gateway.url, "REWARDS_GATEWAY_KEY": ADMIN_KEY}

    async def run(script):
        shell = await asyncio.create_subprocess_exec(
            *("bash", "-ec", f'rewards-gateway() {{ {" ".join(COMMAND)} "$@"; }}\n{script}'),
            cwd=folder,
            env=os.environ | variables,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        output = (await shell.communicate())[0].decode()
        assert shell.returncode == 0, output
        return output

    async def on_sale():
        page = (await shop.get("/rewards", params={"limit": REWARDS})).json()
        return {each["id"]: each["countries"] for each in page["data"] if each["available"]}

    async def order(person, key):
        recipient = {"id": f"person-{person}", "address": ADDRESS}
        body = {"customer": CUSTOMER, "recipient": recipient, "items": [{"reward": wanted[person]}]}
        reply = await shop.post("/orders", json=body, headers={"Idempotency-Key": key})
        assert reply.status_code in (200, 201), reply.text
        return reply.json()["fulfilments"][0]["provider"]

    shown = await on_sale()
    assert len(shown) == REWARDS
    wanted = [reward for reward, countries in shown.items() if "GB" in countries][:PEOPLE]

    edit(gateway.config_path, {"providers": {"rewardops": new_table}})
    await run(next(step))
    best = mark_the_best(folder / "swap.csv")
    assert [row["sku"] for row in best] == [
        f"{row['reward'].removeprefix('syn-')}1" for row in best
    ]
    assert len(best) == REWARDS

    await run(next(step))
    edit(folder / "new.toml", tomllib.loads(next(step)))
    plan = await run(next(step))
    assert f"Routes changed ({REWARDS})" in plan
    assert "via gps 90%, rewardops 10%" in plan
    providers = [await order(person, f"split-{person}") for person in range(PEOPLE)]
    assert 0 < Counter(providers)["rewardops"] < PEOPLE / 4

    assert f"Routes removed: {REWARDS}." in await run(next(step))
    edit(folder / "new.toml", tomllib.loads(next(step)))
    document = tomlkit.parse((folder / "new.toml").read_text())
    del document["programmes"]["staff"]["split"]
    (folder / "new.toml").write_text(tomlkit.dumps(document))
    await run(next(step))
    assert await order(providers.index("gps"), "moved") == "rewardops"

    async def old_orders_have_finished():
        await controls["gps"].finish()
        orders = (await shop.get("/orders", params={"limit": 100})).json()["data"]
        at_gps = [each for each in orders if each["fulfilments"][0]["provider"] == "gps"]
        return all(each["status"] == "fulfilled" for each in at_gps)

    await eventually(old_orders_have_finished)
    document = tomlkit.parse(gateway.config_path.read_text())
    del document["providers"]["gps"]
    gateway.config_path.write_text(f"{tomlkit.dumps(document)}\n{next(step)}")
    await run("rewards-gateway reload")

    assert next(step, None) is None
    assert await on_sale() == shown
    assert gateway.config_path.read_text().startswith("# Kept\n")
    assert [await order(person, f"split-{person}") for person in range(PEOPLE)] == providers
    assert sum([len(await control.ledger()) for control in controls.values()]) == PEOPLE + 1
