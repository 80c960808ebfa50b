import asyncio
import json
import os
import signal
import socket
import stat
import subprocess
import sys
import tomllib
from importlib.metadata import version

import pytest
from click.testing import CliRunner

from gateway.cli import COMMANDS, main
from gateway.cli.sandbox import DEFAULT_PORT
from gateway.config import load_config
from gateway.sandbox import Sandbox
from tests.server.operating import ADMIN_KEY, tables
from tests.support.certificates import server_context
from tests.support.harness import running_gateway
from tests.support.processes import COMMAND, GatewayProcess, run_command, store_table, to_toml
from tests.support.proxy import Proxy
from tests.support.receiver import Receiver
from tests.support.sandbox import Control
from tests.support.stores import HOST, Server, free_port


def invoke(*arguments, **options):
    """In this process. Anything that would be a traceback is raised."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_version():
    assert invoke("--version").output == f"rewards-gateway, version {version('rewards-gateway')}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    assert invoke(name, "--help").exit_code == 0


def test_help_imports_no_command():
    command = [sys.executable, "-X", "importtime", "-m", "gateway", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "serve" in result.stdout
    assert "msgspec" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check"], "`rewards-gateway init` writes a starter file"),
        (["check", "--config", "."], "is a directory"),
        (["init", "--config", "absent/rewards.toml"], "Cannot write absent/rewards.toml"),
        (["serve", "--role", "cook"], "not one of"),
        (["reload"], "REWARDS_GATEWAY_KEY"),
        (["reload", "--key", "clé"], "ASCII"),
        (["reload", "--key", "k", "--url", "example"], "must start with http"),
        (["frobnicate"], "No such command"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(arguments, message):
    result = invoke(*arguments)
    assert result.exit_code in (1, 2)
    assert message in result.output


def test_init_writes_a_private_file_with_fresh_keys_and_never_overwrites(tmp_path):
    first, second = tmp_path / "rewards.toml", tmp_path / "second.toml"
    assert invoke("init").exit_code == invoke("init", "--config", second).exit_code == 0
    assert stat.S_IMODE(first.stat().st_mode) == 0o600
    keys = {client.key for path in (first, second) for client in load_config(path).clients.values()}
    assert len(keys) == 4

    written = first.read_text()
    assert "already exists" in invoke("init").output
    assert first.read_text() == written


async def test_the_starter_passes_check_against_the_sandbox(tmp_path):
    invoke("init")
    path = tmp_path / "rewards.toml"
    async with Sandbox() as sandbox:
        text = path.read_text()
        for port, table in enumerate(sandbox.connections.values(), start=DEFAULT_PORT):
            text = text.replace(f"http://{HOST}:{port}", table["base_url"])
        path.write_text(text)
        result = await asyncio.to_thread(run_command, "check")
    assert result.returncode == 0, result.stdout + result.stderr
    assert [line.split(":")[0].split() for line in result.stdout.splitlines()] == [
        ["ok", "configuration"],
        ["ok", "store"],
        *(["ok", f"providers.{kind}"] for kind in ("gps", "rewardops", "giftpro")),
    ]


@pytest.mark.parametrize(
    ("included", "limit", "scope", "warns"),
    [
        ("false", "per_month", "codes:write", True),
        ("true", "per_month", "codes:write", False),
        ("false", "per_order", "codes:write", False),
        ("false", "per_month", "codes:redeem", False),
    ],
)
async def test_check_warns_if_a_key_can_top_up_past_the_limits(
    tmp_path, included, limit, scope, warns
):
    invoke("init")
    path = tmp_path / "rewards.toml"
    assert load_config(path).programmes["staff"].limits.include_top_ups
    text = path.read_text().replace("include_top_ups = true", f"include_top_ups = {included}")
    text = text.replace(f"# limits.{limit}", f"limits.{limit}").replace("codes:read", scope)
    async with Sandbox() as sandbox:
        for port, table in enumerate(sandbox.connections.values(), start=DEFAULT_PORT):
            text = text.replace(f"http://{HOST}:{port}", table["base_url"])
        path.write_text(text)
        result = await asyncio.to_thread(run_command, "check", "--no-catalogues")
    assert result.returncode == 0, result.stdout + result.stderr
    assert ("warning programmes.staff: clients.platform can top up" in result.stdout) == warns


async def test_check_reports_each_failure_and_still_tries_the_rest(tmp_path):
    absent_store = store_table(Server(tmp_path / "store").settings())
    async with Sandbox() as sandbox:
        good = sandbox.connections["gps"]
        providers = {
            "rejected": good | {"token": "wrong:secret-token"},
            "absent": good | {"base_url": f"http://{HOST}:{free_port()}"},
            "good": good,
        }
        text = to_toml({"store": absent_store, "providers": providers})
        (tmp_path / "rewards.toml").write_text(text)
        result = await asyncio.to_thread(run_command, "check")
    assert result.returncode == 1
    verdicts = [line.split()[0] for line in result.stdout.splitlines()]
    assert verdicts == ["ok", "failed", "failed", "failed", "ok"]
    assert "secret-token" not in result.stdout
    assert result.stderr == ""


async def test_check_and_probe_name_the_fault_and_the_proxy_but_not_its_password(
    tmp_path, store_settings
):
    async with (
        Sandbox() as sandbox,
        Proxy({}, credentials="gateway:PLANTED") as proxy,
        Receiver(tls=server_context(tmp_path)) as private,
    ):
        # RewardOps starts with a call for a token.
        rewardops = sandbox.connections["rewardops"]
        proxy.ports[HOST] = int(rewardops["base_url"].rpartition(":")[2])
        tables = {
            "store": store_table(store_settings),
            "providers": {
                "good": rewardops | {"proxy": proxy.url},
                "shut-out": rewardops | {"proxy": proxy.url.replace("gateway", "nobody")},
                "private": rewardops | {"base_url": f"https://{HOST}:{private.port}"},
            },
            "webhook_delivery": {"proxy": proxy.url, "allow": ["hr.test"]},
        }
        (tmp_path / "rewards.toml").write_text(to_toml(tables))
        check = await asyncio.to_thread(run_command, "check")
        probe = await asyncio.to_thread(run_command, "probe", "shut-out")
    lines = {line.split()[1]: line for line in check.stdout.splitlines()}
    assert lines["providers.good:"].startswith("ok")
    assert lines["providers.good:"].endswith(f"through the proxy {proxy.origin}")
    assert "(HTTP 407). Check the user and password" in lines["providers.shut-out:"]
    assert "name it in ca_file" in lines["providers.private:"]
    assert "cannot be checked" in lines["webhook_delivery.allow:"]
    assert "user and password in the proxy's URL" in " ".join(probe.stdout.split())
    assert "PLANTED" not in check.stdout + check.stderr + probe.stdout + probe.stderr


async def test_a_command_reaches_a_gateway_on_loopback_without_the_proxy(store_settings):
    async with Proxy({}) as proxy, running_gateway(tables(), store_settings) as running:
        env = os.environ | {"http_proxy": proxy.url, "no_proxy": ""}
        arguments = ("connections", "health", "--url", running.url, "--key", ADMIN_KEY)
        result = await asyncio.to_thread(run_command, *arguments, env=env)
    assert (result.returncode, proxy.asked) == (0, [])


async def test_check_puts_nothing_into_service(tmp_path, store_settings, store):
    async def keys():
        return {key async for key in store.scan(store.key("*"))}

    before = await keys()
    async with Sandbox() as sandbox:
        candidate = {
            "store": store_table(store_settings),
            "providers": {"gps": sandbox.connections["gps"]},
            "programmes": {"staff": {"providers": ["gps"]}},
        }
        (tmp_path / "rewards.toml").write_text(to_toml(candidate))
        assert (await asyncio.to_thread(run_command, "check")).returncode == 0
    assert await keys() == before


async def test_check_warns_of_skipped_products_and_idle_rules(tmp_path, store_settings):
    async with Sandbox() as sandbox:
        await Control(sandbox.control_url, "gps").edit_product("LAMP", base_price=None)
        candidate = {
            "store": store_table(store_settings),
            "providers": {"gps": sandbox.connections["gps"]},
            "programmes": {"staff": {"providers": ["gps"], "exclude": [{"brand": "Tarn"}]}},
        }
        (tmp_path / "rewards.toml").write_text(to_toml(candidate))
        result = await asyncio.to_thread(run_command, "check")
        quick = await asyncio.to_thread(run_command, "check", "--no-catalogues")
    assert result.returncode == 0
    assert result.stdout.removeprefix(quick.stdout).splitlines() == [
        "warning providers.gps: 24 products, 1 skipped",
        "warning providers.gps: skipped LAMP: no usable price",
        'warning programmes.staff: exclude[0] { brand = "Tarn" } matches no product; misses '
        'products that have no brand but are named so (1 at gps): add { name = "Tarn" }',
    ]


async def test_check_fails_when_a_catalogue_cannot_load(tmp_path, store_settings):
    async with Sandbox() as sandbox:
        gps, giftpro = (Control(sandbox.control_url, kind) for kind in ("gps", "giftpro"))
        await giftpro.fault("refuse", "list_products", status=403, times=9)
        for product in await gps.products():
            await gps.edit_product(product["id"], name=None)
        candidate = {"store": store_table(store_settings), "providers": sandbox.connections}
        (tmp_path / "rewards.toml").write_text(to_toml(candidate))
        result = await asyncio.to_thread(run_command, "check")
    assert result.returncode == 1
    assert [line for line in result.stdout.splitlines() if line.startswith("failed")] == [
        "failed  providers.gps: its catalogue has no product that can be read",
        "failed  providers.giftpro: its catalogue cannot load: list_products: invalid request",
    ]


def test_check_and_reload_work_beside_a_running_gateway(tmp_path):
    with GatewayProcess(tmp_path, tables()) as gateway:
        assert run_command("check").returncode == 0
        env = {"REWARDS_GATEWAY_URL": f"{gateway.url}/", "REWARDS_GATEWAY_KEY": f"{ADMIN_KEY}\n"}
        gateway.write_config(tables(answer_within=5))
        assert invoke("reload", env=env).output == "Reloaded. Changed: server.answer_within.\n"
        gateway.write_config(tables(workers=2))
        assert "server.workers: cannot change" in invoke("reload", env=env).output
        assert "valid API key" in invoke("reload", "--key", "wrong", env=env).output
        assert gateway.stop() == 0
        assert "No answer from" in invoke("reload", env=env).output


def test_sandbox_prints_tables_to_paste_and_stops_on_a_signal():
    command = [*COMMAND, "sandbox", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as sandbox:
        try:
            printed = ""
            while "Control API" not in printed and (line := sandbox.stdout.readline()):
                printed += line
        finally:
            sandbox.send_signal(signal.SIGINT)
    assert sandbox.returncode == 0
    assert list(tomllib.loads(printed)["providers"]) == ["gps", "rewardops", "giftpro"]
    assert tomllib.loads(printed)["providers"]["giftpro"]["time_zone"] == "Etc/GMT+5"


def test_sandbox_on_a_taken_port_says_so():
    with socket.create_server((HOST, 0)) as taken:
        result = run_command("sandbox", "--port", taken.getsockname()[1])
    assert "Address already in use. Change --host or --port." in result.stderr


async def test_openapi_prints_what_is_served(store_settings):
    async with running_gateway({}, store_settings) as running:
        served = (await running.client().get("/openapi.json")).json()
    assert json.loads(invoke("openapi").output) == served
