"""The PromQL of the shipped alerts and dashboard."""

import json
import re
from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"


def alert_rules():
    (group,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    return group["rules"]


def queries():
    """All of them, with Grafana's variables filled in."""
    panels = json.loads((DEPLOY / "grafana/dashboards/rewards-gateway.json").read_text())["panels"]
    charted = (target["expr"] for panel in panels for target in panel.get("targets", []))
    filled = (re.sub(r"\$\w+", ".*", each.replace("$__rate_interval", "5m")) for each in charted)
    return [*(rule["expr"] for rule in alert_rules()), *filled]
