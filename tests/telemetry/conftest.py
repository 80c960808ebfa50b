import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.otlp import Collector

PROGRAM = Path(__file__).with_name("observed_program.py")


@dataclass
class Run:
    replies: list
    log: str

    def events(self, name):
        return [line for line in map(json.loads, self.log.splitlines()) if line["event"] == name]


@pytest.fixture(scope="session")
def observe():
    """Runs the observed program. A request is a path to GET, or (method, path, headers)."""

    def run(*requests, env=None, timeout=120, **server):
        requests = [("GET", each, {}) if isinstance(each, str) else each for each in requests]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("OTEL_")}
        done = subprocess.run(
            [sys.executable, PROGRAM, json.dumps(server)],
            input=json.dumps(requests),
            env=inherited | (env or {}),
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert done.returncode == 0, done.stderr
        return Run(json.loads(done.stdout), done.stderr)

    return run


@pytest.fixture
def collector():
    with Collector() as running:
        yield running
