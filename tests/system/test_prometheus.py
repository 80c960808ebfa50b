"""A real Prometheus, with the shipped configuration, scrapes the demo and runs every query."""

import asyncio
import contextlib
import re

import httpx
import pytest
import yaml

from tests.support.demo import demo, serving
from tests.support.programs import require_program
from tests.support.queries import DEPLOY, alert_rules, queries
from tests.support.stores import HOST, free_port
from tests.support.waiting import eventually

SELECTOR = re.compile(r"rewards_\w+(?:\{[^}]*\})?")


def configuration(target):
    shipped = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    (job,) = shipped["scrape_configs"]
    return {
        "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
        "rule_files": [str(DEPLOY / "prometheus" / name) for name in shipped["rule_files"]],
        "scrape_configs": [job | {"static_configs": [{"targets": [target]}]}],
    }


@contextlib.asynccontextmanager
async def running_prometheus(program, folder, target):
    """On a port of its own: the machine may be running another."""
    address = f"{HOST}:{free_port()}"
    (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration(target)))
    process = await asyncio.create_subprocess_exec(
        program,
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address={address}",
        "--log.level=warn",
    )
    try:
        options = {"verify": False, "trust_env": False, "timeout": 30}
        async with httpx.AsyncClient(base_url=f"http://{address}", **options) as client:

            async def ready():
                assert process.returncode is None
                with contextlib.suppress(httpx.TransportError):
                    return (await client.get("/-/ready")).is_success

            await eventually(ready)
            yield client
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def evaluate(prometheus, query):
    reply = await prometheus.get("/api/v1/query", params={"query": query})
    assert reply.is_success, f"{query}: {reply.text}"
    return reply.json()["data"]["result"]


async def empty_among(prometheus, expressions):
    return sorted([each for each in set(expressions) if not await evaluate(prometheus, each)])


@pytest.fixture(scope="module")
async def prometheus(tmp_path_factory):
    program = require_program("prometheus")
    scratch, folder = tmp_path_factory.mktemp("demo"), tmp_path_factory.mktemp("prometheus")
    async with demo(scratch, "--port", "0") as process:
        url, _ = await serving(process)
        async with running_prometheus(program, folder, url.removeprefix("http://")) as client:
            # A rate needs two samples, and the providers' rates a poll between them.
            polled = "min(sum by (connection) (rate(rewards_provider_calls_total[5m]))) > 0"
            await eventually(lambda: evaluate(client, polled), timeout=90)
            yield client


async def test_every_selector_finds_series(prometheus):
    selectors = [each for query in queries() for each in SELECTOR.findall(query)]
    # The demo answers no request with a 5xx, so another class of status stands in.
    selectors = [each.replace('status=~"5.."', 'status=~"2.."') for each in selectors]
    stray = 'rewards_orders{status="misspelt"}'
    # These exist only with a [backup] table, which the demo lacks.
    of_backups = ["rewards_backup_age_seconds", "rewards_backup_max_age_seconds"]
    assert await empty_among(prometheus, [*selectors, stray]) == [*of_backups, stray]


async def test_every_panel_has_something_to_show(prometheus):
    panels = set(queries()) - {rule["expr"] for rule in alert_rules()}
    assert panels
    assert await empty_among(prometheus, panels) == []


async def test_every_alert_is_evaluated_and_the_demos_lost_order_raises_one(prometheus):
    async def evaluated_with_data():
        (group,) = (await prometheus.get("/api/v1/rules")).json()["data"]["groups"]
        rules = group["rules"]
        raised = any(rule["alerts"] and "needing_review" in rule["query"] for rule in rules)
        return raised and all(rule["health"] != "unknown" for rule in rules) and rules

    health = {rule["name"]: rule["health"] for rule in await eventually(evaluated_with_data)}
    assert health == {rule["alert"]: "ok" for rule in alert_rules()}
