"""The manual's requests, run as written against the demo."""

import asyncio
import json
import os
import re
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.sandbox import Sandbox
from gateway.tools.demo.settings import OPERATOR_KEY, PLATFORM_KEY, PROGRAMME
from tests.support.demo import PIPE, demo, serving
from tests.support.harness import running_gateway
from tests.support.programs import require_program
from tests.support.receiver import Receiver
from tests.support.sandbox import Control
from tests.support.world import merged

DOCS = Path(__file__).parents[2] / "docs"

# A failure inside $(…) or a pipe would not stop the shell, so each is also written to stderr.
STRICT = """
set -euo pipefail
curl() { command curl --silent --show-error --fail "$@"; }
"""


def blocks_in(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def requests_in(page):
    blocks = blocks_in(page.read_text(), "sh")
    return "\n".join(block for block in blocks if re.search(r"\$(GATEWAY|P)\b", block))


# It has a configuration and a test of its own.
SHOP = DOCS / "integrating/points-shop.md"
PAGES = [page for page in sorted(DOCS.rglob("*.md")) if requests_in(page) and page != SHOP]


@pytest.fixture(scope="module")
async def shell_variables(tmp_path_factory):
    for program in ("curl", "jq"):
        require_program(program)
    async with demo(tmp_path_factory.mktemp("demo"), "--port", "0") as process, Receiver() as ours:
        url, _ = await serving(process)
        yield {
            "GATEWAY": url,
            "KEY": PLATFORM_KEY,
            "ADMIN_KEY": OPERATOR_KEY,
            "RECEIVER_URL": ours.url,
        }


def test_the_main_pages_have_examples():
    main_pages = {"quickstart", "api", "operations", "webhooks"}
    assert main_pages <= {page.stem for page in PAGES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
async def test_a_pages_requests_succeed(page, shell_variables, tmp_path):
    await follow(page, shell_variables, tmp_path)


async def test_the_readmes_request_gets_the_answer_that_it_shows(shell_variables, tmp_path):
    readme = (DOCS.parent / "README.md").read_text()
    request = re.search(r"```sh\ncurl http://[^/]+(.*?)```", readme, re.DOTALL)[1]
    shown = json.loads(re.search(r"```json\n(.*?)```", readme, re.DOTALL)[1])
    answer = json.loads(await run(f"curl $GATEWAY{request}", shell_variables, tmp_path))
    assert answer["id"].startswith(shown.pop("id").removesuffix("…"))
    assert shown == {name: answer[name] for name in shown}


def starter_tables(folder, sandbox):
    path = folder / "starter.toml"
    CliRunner().invoke(main, ["init", "--config", str(path)], catch_exceptions=False)
    tables = tomllib.loads(path.read_text())
    del tables["server"], tables["store"]
    for name, table in sandbox.connections.items():
        tables["providers"][name]["base_url"] = table["base_url"]
    return tables


async def test_the_shop_does_not_notice_a_swap_to_a_dearer_provider(tmp_path, store_settings):
    browsing, ordering = SHOP.read_text().split("\n## Order\n")
    stock, swap = map(tomllib.loads, blocks_in(browsing, "toml"))
    async with Sandbox() as sandbox:
        pricing = {"pricing": {"GBP": {"regular_price": "10.20", "sale_price": "10.20"}}}
        rewardops = Control(sandbox.control_url, "rewardops")
        await rewardops.edit_product("301", supplier_items={"0": pricing})
        tables = merged(starter_tables(tmp_path, sandbox), stock)
        async with running_gateway(tables, store_settings) as gateway:
            await gateway.ready()
            variables = {"GATEWAY": gateway.url, "KEY": tables["clients"]["platform"]["key"]}
            save = "{ declare -p P BALANCE BASKET QUOTE; declare -f api; } > saved"
            out = await run("\n".join([*blocks_in(browsing, "sh"), save]), variables, tmp_path)
            await gateway.reconfigure(merged(tables, swap))
            script = "\n".join(["source saved", *blocks_in(ordering, "sh")])
            out += await run(script, variables, tmp_path)
            reply = await gateway.client(variables["KEY"]).get(f"{PROGRAMME}/orders")
    assert_printed(SHOP, out)
    assert re.search(r"Your code is (?!null)\S", out)
    (order,) = reply.json()["data"]
    card = order["fulfilments"][1]
    assert (card["provider"], card["cost"]["amount"]) == ("rewardops", "10.20")


async def test_the_guides_work_with_the_file_and_keys_that_init_writes(tmp_path, store_settings):
    async with Sandbox() as sandbox, Receiver() as receiver:
        tables = starter_tables(tmp_path, sandbox)
        async with running_gateway(tables, store_settings) as gateway:
            await gateway.ready()
            keys = {name: client["key"] for name, client in tables["clients"].items()}
            variables = {
                "GATEWAY": gateway.url,
                "KEY": keys["platform"],
                "RECEIVER_URL": receiver.url,
            }
            for page in ("quickstart.md", "integrating/webhooks.md"):
                await follow(DOCS / page, variables, tmp_path)
            # What the runbooks have an operator read.
            for path in ("orders?status=failed", "events"):
                reply = await gateway.client(keys["operator"]).get(f"{PROGRAMME}/{path}")
                assert reply.status_code == 200, reply.text


async def run(script, variables, folder):
    shell = await asyncio.create_subprocess_exec(
        *("bash", "-c", STRICT + script),
        stdout=PIPE,
        stderr=PIPE,
        cwd=folder,
        env=os.environ | variables,
    )
    out, err = (stream.decode() for stream in await shell.communicate())
    assert (shell.returncode, err) == (0, "")
    return out


async def follow(page, variables, folder):
    assert_printed(page, await run(requests_in(page), variables, folder))


def assert_printed(page, out):
    assert out.strip()
    assert not re.search(r'^null$|"status": "refused"', out, re.MULTILINE)
    for promised in re.findall(r"It prints:\n\n```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert promised in out
