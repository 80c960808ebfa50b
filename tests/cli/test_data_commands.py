"""Backup, restore, rotation and erasure as an operator runs them, with real processes."""

import asyncio
import contextlib
import stat

import httpx
import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.ledger.raw import RawRecords
from gateway.sandbox import Sandbox
from gateway.store import StoreSettings, embedded_store, generate_key
from tests.admin.helpers import finished, save_backup
from tests.support.processes import GatewayProcess, run_command, store_table, to_toml
from tests.support.sandbox import Control
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, KEY, STAFF, basket, open_world, standard_tables, treat


async def succeed(*arguments):
    result = await asyncio.to_thread(run_command, *arguments)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    return result.stdout


async def place(gateway, key):
    headers = {"Authorization": f"Bearer {KEY}", "Idempotency-Key": key}
    async with httpx.AsyncClient(base_url=gateway.url, headers=headers, timeout=60) as api:
        return (await api.post(f"{STAFF}/orders", json=basket(treat("gps")))).json()


@contextlib.asynccontextmanager
async def serving(gateway):
    """In threads, because the sandbox answers from this event loop."""
    try:
        await asyncio.to_thread(gateway.start)
        yield
        await asyncio.to_thread(gateway.stop)
    finally:
        await asyncio.to_thread(gateway.kill)


@pytest.mark.parametrize("form", ["embedded", "url"])
async def test_the_runbook_from_backup_to_a_new_key(form, store_server, tmp_path):
    def store():
        return store_table(store_server.settings()) if form == "url" else {}

    file = tmp_path / "backup"
    async with Sandbox() as sandbox, contextlib.AsyncExitStack() as stack:
        tables, new_store = standard_tables(sandbox.connections), store()
        lost = GatewayProcess(tmp_path / "lost", tables | {"store": store()})
        new = GatewayProcess(tmp_path / "new", tables | {"store": new_store})
        stack.callback(lost.close)
        stack.callback(new.close)

        async with serving(lost):
            early = await place(lost, "early")
            assert "Records: 1." in await succeed("backup", file, "-c", lost.config_path)
            late = await place(lost, "late")
        assert stat.S_IMODE(file.stat().st_mode) == 0o600

        report = await succeed("restore", file, "-c", new.config_path)
        (row,) = [line.split() for line in report.splitlines() if "ord_" in line]
        assert row == ["recovered", "gps", late["fulfilments"][0]["provider_order_id"], late["id"]]
        again = await asyncio.to_thread(run_command, "restore", file, "-c", new.config_path)
        assert (again.returncode, "not empty" in again.stderr) == (1, True)

        key = generate_key()
        keys = [key, *new_store.get("encryption_keys", [])]
        new.write_config(tables | {"store": new_store | {"encryption_keys": keys}})
        async with serving(new):
            assert late["id"] in await succeed("restore", "--reconcile", "-c", new.config_path)
            await succeed("connections", "resume", "gps", "--url", new.url, "--key", ADMIN_KEY)

            async def recovered():
                return (await place(new, "late"))["fulfilments"] == late["fulfilments"]

            await eventually(recovered)
            assert "You can now remove" in await succeed("rotate-keys", "-c", new.config_path)

        if form == "embedded":
            (new.folder / "data" / "encryption.key").unlink()
        new.write_config(tables | {"store": new_store | {"encryption_keys": [key]}})
        async with serving(new):
            assert (await place(new, "early"))["fulfilments"] == early["fulfilments"]
        assert len(await Control(sandbox.control_url, "gps").ledger()) == 2


async def restore_into(folder, file, world, **store):
    config = folder / "rewards.toml"
    config.write_text(to_toml(world.tables | {"server": {}, "store": store}))
    trust = ("--trust", "gps", "--trust", "rewardops")
    result = await asyncio.to_thread(run_command, "restore", file, "-c", config, *trust)
    return result.returncode, result.stderr


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-1], "cut short or damaged"),
        (lambda data: data[: len(data) // 2], "cut short or damaged"),
        (lambda data: data[:25], "cut short or damaged"),
        (lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "cut short or damaged"),
        (lambda data: b"REDIS0011" + data, "not a backup"),
        (lambda _: b"", "not a backup"),
    ],
    ids=["last_byte", "half", "first_line", "one_bit", "foreign", "empty"],
)
async def test_a_bad_file_is_refused_before_any_store_is_touched(world, tmp_path, spoil, message):
    file = await save_backup(world, tmp_path / "backup")
    file.write_bytes(spoil(file.read_bytes()))
    result = CliRunner().invoke(main, ["restore", str(file), "-c", str(tmp_path / "absent.toml")])
    assert (result.exit_code, message in result.output) == (1, True)


async def test_a_backup_without_its_key_needs_the_key(world, store_settings, tmp_path):
    await finished(world)
    file = await save_backup(world, tmp_path / "backup", with_keys=False)
    (key,) = store_settings.encryption_keys
    assert key.encode() not in file.read_bytes()
    status, error = await restore_into(tmp_path, file, world)
    assert (status, "does not carry it" in error) == (1, True)
    assert await restore_into(tmp_path, file, world, encryption_keys=[key]) == (0, "")


async def test_erased_details_leave_the_embedded_stores_files(tmp_path):
    def on_disk(value):
        return any(value in file.read_bytes() for file in tmp_path.rglob("*.aof*"))

    settings = StoreSettings(data_dir=str(tmp_path))
    with embedded_store(settings):
        async with open_world(settings) as world:
            await finished(world)
            (values,) = [
                each async for each in RawRecords(world.gateway.orders.repository).scan("staff")
            ]
            (encrypted,) = values.values()
            assert on_disk(encrypted)
            body = {"programme": "staff", "customer": "e-17"}
            assert (await world.admin.post("/v1/admin/erase", json=body)).json()["erased"]
            assert not on_disk(encrypted)
