"""`rewards-gateway probe`, as it is typed."""

import asyncio
import json
import os
import signal

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.store import StoreSettings
from gateway.store.embedded import embedded_store
from gateway.store.folder import DataFolder
from tests.support.processes import COMMAND, run_command, to_toml
from tests.support.stores import HOST, free_port
from tests.support.waiting import eventually
from tests.tools.probe.support import SETTINGS

pytestmark = pytest.mark.slow

ORDER = ["--order", "8", "--email", "me@example.com"]


@pytest.fixture
def configure(sandbox, tmp_path, monkeypatch):
    """The store is one that does not answer: the command has no use for it."""
    monkeypatch.chdir(tmp_path)

    def write(**settings):
        table = sandbox.connections["giftpro"] | SETTINGS["giftpro"] | {"rate_limit": 0} | settings
        store = {"url": f"unix://{tmp_path}/absent.sock", "encryption_keys": ["A" * 43 + "="]}
        tables = {"store": store, "providers": {"hotel": table}}
        (tmp_path / "rewards.toml").write_text(to_toml(tables))

    write()
    return write


async def invoke(*arguments):
    run = CliRunner().invoke
    return await asyncio.to_thread(run, main, ["probe", *arguments], catch_exceptions=False)


async def test_reading_needs_no_store_and_the_exit_code_says_what_was_found(
    configure, prober, tmp_path
):
    result = await invoke("hotel", "--report", "report.json")
    assert (result.exit_code, "0 contradicted" in result.output) == (0, True)
    assert json.loads((tmp_path / "report.json").read_text())["kind"] == "giftpro"
    assert not (tmp_path / "probe-data").exists()

    await prober.control("giftpro").edit_product("8", currencyCode="none")
    assert (await invoke("hotel")).exit_code == 3
    configure(base_url=f"http://{HOST}:{free_port()}")
    assert (await invoke("hotel")).exit_code == 1


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["hotl"], 2, "did you mean hotel?"),
        (["hotel", "--cancel"], 2, "--cancel needs --order"),
        (["hotel", "--report", "absent/report.json"], 2, "folder does not exist"),
        (["hotel", *ORDER], 1, "Pass --yes"),
        (["hotel", "--order", "8", "--yes"], 2, "needs --email"),
        (["hotel", "--order", "8", "--yes", "--email", "me"], 2, "one e-mail address"),
        (["hotel", *ORDER, "--yes", "--value", "1,5"], 2, "comma is ambiguous"),
        (["hotel", *ORDER, "--yes", "--recipient", "rewards.toml"], 2, "cannot be used"),
    ],
)
async def test_a_mistake_gets_a_message_and_no_call(configure, prober, arguments, code, message):
    result = await invoke(*arguments)
    assert (result.exit_code, message in result.output) == (code, True), result.output
    assert not any((await prober.control("giftpro").calls()).values())


async def test_a_probe_that_is_killed_as_it_buys_does_not_buy_again(configure, prober):
    configure(timeout=2)
    control, arguments = prober.control("giftpro"), ["probe", "hotel", *ORDER, "--yes"]
    await control.fault("hang_after", "create_order")
    first = await asyncio.create_subprocess_exec(*COMMAND, *arguments)
    await eventually(control.ledger)
    first.kill()
    await first.wait()

    early = await asyncio.to_thread(run_command, *arguments, "--wait", "0")
    later = await asyncio.to_thread(run_command, *arguments, "--cancel")
    assert early.returncode in (0, 4), early.stdout + early.stderr  # 4 until the claim lapses
    assert later.returncode == 0, later.stdout + later.stderr
    assert "an earlier run sent it" in later.stdout
    assert await control.calls("create_order") == 1
    assert len(await control.actions("refund")) == 1


async def test_a_probe_that_is_told_to_stop_ends_its_store_and_warns(configure, prober, tmp_path):
    control = prober.control("giftpro")
    configure(timeout=2)
    await control.fault("hang_after", "create_order")
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "probe", "hotel", *ORDER, "--yes", stderr=asyncio.subprocess.PIPE
    )
    await eventually(control.ledger)
    process.send_signal(signal.SIGTERM)
    _, said = await process.communicate()
    folder = DataFolder(str(tmp_path / "probe-data/hotel"))
    was_left_running = folder.socket.exists()
    with embedded_store(StoreSettings(data_dir=str(folder.root))):  # which ends one that was
        assert (process.returncode, was_left_running) == (4, False)
    assert b"may have been sent" in said


@pytest.mark.parametrize(
    ("answer", "code", "orders"), [(None, 1, 0), (b"\n", 1, 0), (b"y\n", 0, 1)]
)
async def test_only_a_yes_buys_and_ctrl_c_ends_the_question(
    configure, prober, answer, code, orders
):
    keyboard, terminal = os.openpty()
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "probe", "hotel", *ORDER, stdin=terminal, stdout=asyncio.subprocess.PIPE
    )
    try:
        await process.stdout.readuntil(b"[y/N]")
        if answer:
            os.write(keyboard, answer)
        else:
            process.send_signal(signal.SIGINT)
        await asyncio.wait_for(process.communicate(), 30)
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert process.returncode == code
    assert await prober.control("giftpro").calls("create_order") == orders
