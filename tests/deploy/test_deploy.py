"""The files in deploy/ agree with the gateway and with each other."""

import contextlib
import json
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from prometheus_client import Counter, Gauge, Histogram

from gateway.config import load_config
from gateway.server.child import longest_stop
from gateway.store import generate_key, open_store
from gateway.telemetry import metrics, requests
from gateway.web.api.gauges import GAUGES
from tests.support.programs import require_program
from tests.support.queries import DEPLOY, alert_rules, queries
from tests.support.stores import Server

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
SECRET = yaml.safe_load((DEPLOY / "kubernetes/secret.example.yaml").read_text())["stringData"]
PODS = [
    next(yaml.safe_load_all((DEPLOY / f"kubernetes/{role}.yaml").read_text()))["spec"]["template"]
    for role in ("api", "worker")
]
ALERTS = [rule["alert"] for rule in alert_rules()]


@pytest.fixture(params=[COMPOSE["gateway"]["environment"], SECRET], ids=["compose", "kubernetes"])
def config(request, monkeypatch):
    """gateway.toml, given only the variables that the deployment sets."""
    shaped = {
        "STORE_URL": "redis://127.0.0.1",
        "STORE_KEY": generate_key(),
        "GPS_URL": "http://127.0.0.1",
    }
    for name in request.param:
        monkeypatch.setenv(name, shaped.get(name, f"{name}-0123456789abcdef"))
    return load_config(DEPLOY / "gateway.toml")


def test_ports_are_those_of_the_configuration(config):
    ports = [config.server.port, config.server.metrics_port]
    for pod in PODS:
        assert [port["containerPort"] for port in pod["spec"]["containers"][0]["ports"]] == ports
    assert f"EXPOSE {ports[0]} {ports[1]}" in (ROOT / "Dockerfile").read_text()
    assert f"gateway:{ports[1]}" in (DEPLOY / "prometheus/prometheus.yml").read_text()


def test_the_image_tag_is_the_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    [image] = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())["images"]
    manual = (ROOT / "docs/operating/deployment.md").read_text()
    assert image["newTag"] == version
    assert COMPOSE["gateway"]["image"] == f"rewards-gateway:{version}"
    assert set(re.findall(r"rewards-gateway:(\S+)", manual)) == {version}


def test_no_container_is_killed_while_it_drains(config):
    graces = [pod["spec"]["terminationGracePeriodSeconds"] for pod in PODS]
    graces.append(int(COMPOSE["gateway"]["stop_grace_period"].removesuffix("s")))
    assert min(graces) > longest_stop(config.server)


def test_the_example_lists_every_variable_that_compose_needs():
    needed = re.findall(r"\$\{(\w+):\?", (DEPLOY / "compose.yaml").read_text())
    assert set(needed) == set(re.findall(r"(?m)^(\w+)=$", (DEPLOY / ".env.example").read_text()))


async def test_the_gateway_accepts_the_redis_configuration(tmp_path):
    unsafe_until_included = {"appendonly": "no", "appendfsync": "no"}
    options = unsafe_until_included | {"include": f'"{DEPLOY / "redis.conf"}"'}
    with Server(tmp_path, config=options) as server:
        async with open_store(server.settings()) as store:
            assert store.warnings == []


def test_each_alert_has_a_runbook_entry_and_a_rule_test():
    assert (
        re.findall(r"(?m)^## (Rewards\w+)$", (ROOT / "docs/operating/alerts.md").read_text())
        == ALERTS
    )
    for rule in alert_rules():
        assert rule["annotations"]["runbook"] == f"docs/operating/alerts.md#{rule['alert'].lower()}"
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts.test.yml").read_text())["tests"]
    tested = [test["alert_rule_test"][0]["alertname"] for test in tests]
    assert list(dict.fromkeys(tested)) == ALERTS


def exported_labels():
    """The labels of each series that the gateway can export."""
    exported = {f"rewards_{name}": set(labels) for name, (_, *labels) in GAUGES.items()}
    for metric in (*vars(metrics).values(), *vars(requests).values()):
        if isinstance(metric, Counter | Gauge | Histogram):
            [family] = metric.describe()
            suffix = {"counter": "_total", "histogram": "_bucket", "gauge": ""}[family.type]
            exported[family.name + suffix] = label_names(metric)
    return exported


def label_names(metric):
    """A metric shows them only in its samples, so this adds a series for a moment."""
    for count in range(1, 10):
        with contextlib.suppress(ValueError):  # until the number of values is right
            metric.labels(*["probe"] * count)
            [family] = metric.collect()
            metric.remove(*["probe"] * count)
            return set(family.samples[0].labels) - {"le"}
    return set()


def test_queries_use_only_series_and_labels_that_exist():
    exported = exported_labels()
    for query in queries():
        used = re.findall(r"(rewards_\w+)(\{[^}]*\})?", query)
        assert used, query
        for name, matchers in used:
            labels = exported[name] | ({"le"} if name.endswith("_bucket") else set())
            assert set(re.findall(r"(\w+)(?:=~|!=|=)", matchers)) <= labels, query
        grouped = set(re.findall(r"\w+", " ".join(re.findall(r"by \(([^)]*)\)", query))))
        assert grouped - {"le"} <= set().union(*(exported[name] for name, _ in used)), query


def test_gauges_from_the_store_are_never_added_up_over_gateways():
    shared = "|".join(GAUGES.keys() - {"build_info", "store_up"})
    for query in queries():
        for before in re.findall(rf"(\w+)(?: by \([^)]*\) )?\(rewards_(?:{shared})\b", query):
            assert before == "max", query


def test_prometheus_can_parse_every_query(tmp_path):
    rules = [{"record": f"query{at}", "expr": query} for at, query in enumerate(queries())]
    file = tmp_path / "rules.yml"
    file.write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    subprocess.run([require_program("promtool"), "check", "rules", file], check=True)


def test_every_metric_is_documented():
    documented = set(
        re.findall(r"`(rewards_\w+)`", (ROOT / "docs/operating/observability.md").read_text())
    )
    assert documented == {name.removesuffix("_bucket") for name in exported_labels()}
