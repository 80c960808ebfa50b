"""The processes of one section. Leaving the rig ends them all."""

import contextlib
import itertools
import re
import socket
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path

import httpx

from benchmarks import machine
from benchmarks.figures import require
from benchmarks.stub import VOUCHER
from gateway.store import generate_key
from gateway.tools.demo.settings import OPERATOR_KEY, PLATFORM_KEY, TREATS, demo_tables
from tests.support import stores
from tests.support.processes import COMMAND, GatewayProcess

AUTHORIZATION = f"Bearer {PLATFORM_KEY}"
PRODUCTS = "/v1/programmes/staff/products"
ORDERS = "/v1/programmes/staff/orders"
WEBHOOK_SECRET = "whsec_" + "A" * 32


def wait_for(condition, what, *, timeout=300, every=0.1):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        require(time.monotonic() < deadline, f"waited {timeout} s for {what}")
        time.sleep(every)
    return result


@dataclass
class Server:
    url: str
    process: subprocess.Popen


class Rig(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bench-")))
        self._http = self.enter_context(httpx.Client(trust_env=False, verify=False, timeout=120))
        self._numbers = itertools.count()
        self._key = generate_key()
        # Takes every gateway's traces.
        self.collector = self.stub(1)

    def call(self, server, path, body=None, *, method=None, **headers):
        """A reply that is a success. With a body, it is a POST."""
        key = OPERATOR_KEY if path.startswith("/v1/admin") else PLATFORM_KEY
        reply = self._http.request(
            method or ("GET" if body is None else "POST"),
            server.url + path,
            json=body,
            headers={"Authorization": f"Bearer {key}", **headers},
        )
        require(reply.is_success, f"{path}: {reply.status_code} {reply.text:.300}")
        return reply

    def control(self, stub, **changes):
        return self.call(stub, "/control", changes).json()

    def store(self):
        """A Valkey that syncs each write."""
        return self.enter_context(stores.Server(self._new_folder()))

    def stub(self, products):
        return self._serve(lambda port: [sys.executable, "-m", "benchmarks.stub", port, products])

    def sandbox(self, *options):
        """Its control API, and the tables that connect a gateway to its providers."""
        process = self._spawn([*COMMAND, "sandbox", "--port=0", *options], stdout=subprocess.PIPE)
        printed = ""
        while not (control := re.search(r"Control API: (\S+)\.", printed)):
            line = process.stdout.readline().decode()
            require(line, "the sandbox did not start")
            printed += line
        return Server(f"{control[1]}/_control", process), tomllib.loads(printed)["providers"]

    def reference(self, name, *arguments):
        with machine.on_server_core():
            module = [sys.executable, "-m", "benchmarks.references"]
            return self._serve(lambda port: [*module, port, name, *arguments])

    def nginx(self):
        """Serves page.json from the rig's folder."""

        def command(port):
            settings = Path(__file__).with_name("nginx.conf").read_text()
            (self.folder / "nginx.conf").write_text(settings.replace("PORT", str(port)))
            return [machine.program("nginx"), "-p", self.folder, "-c", "nginx.conf", "-e", "stderr"]

        with machine.on_server_core():
            return self._serve(command)

    def gateway(self, store, tables, *, role="all", wait=True):
        """`rewards-gateway serve`, with one worker, metrics, logs and 1% of its traces.

        With no `store`, it runs the embedded one.
        """
        tables = tables | {"store": {"url": store and store.url, "encryption_keys": [self._key]}}
        tracing = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": self.collector.url,
            "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
            "OTEL_TRACES_SAMPLER_ARG": "0.01",
        }
        gateway = GatewayProcess(self._new_folder(), tables, role=role, env=tracing)
        self.callback(gateway.close)
        with machine.on_server_core():
            gateway.start(wait=False)

        def ready():
            require(gateway.running, f"the gateway stopped: {gateway.log()[-2000:]}")
            return gateway.status_of("/readyz") == 200

        if wait:
            wait_for(ready, "the gateway to be ready")
        return gateway

    def _serve(self, command_for):
        port = stores.free_port()
        process = self._spawn(command_for(port))

        def listening():
            require(process.poll() is None, f"{' '.join(process.args)} stopped")
            with socket.socket() as probe:
                return probe.connect_ex((stores.HOST, port)) == 0

        wait_for(listening, process.args)
        return Server(f"http://{stores.HOST}:{port}", process)

    def _spawn(self, command, **options):
        root = Path(__file__).parents[1]
        # A session each, as the gateway has: Linux may share a core out by session.
        process = subprocess.Popen(
            [*map(str, command)], cwd=root, start_new_session=True, **options
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def _new_folder(self):
        return self.folder / str(next(self._numbers))


def stub_tables(stub, **server):
    """One programme on the stub. Only the limits on calls to it differ from the defaults."""
    gps = {"kind": "gps", "base_url": stub.url, "token": "stub:stub"}
    reward = {"name": "A treat", "routes": [{"provider": "gps", "sku": VOUCHER}]}
    return {
        "server": server,
        "providers": {"gps": gps | {"rate_limit": 0, "max_in_flight": 1000}},
        "programmes": {"staff": {"providers": ["gps"], "rewards": {"gps": reward}}},
        "clients": _clients(),
    }


def shop_tables(stub, **server):
    """That programme, with a markup and points."""
    tables = stub_tables(stub, **server)
    tables["programmes"]["staff"] |= {"currency": "GBP", "markup": "5%", "points": 100}
    return tables


def sandbox_tables(connections, **settings):
    """The demo's programme, with no budget, and a reward named after each provider."""
    programme = _demo()["programmes"]["staff"] | {"limits": {}, "budget_thresholds": []}
    programme["rewards"] = {
        name: {"name": "A treat", "routes": [{"provider": name, **treat}]}
        for name, treat in TREATS.items()
    }
    return {
        "providers": {name: table | settings for name, table in connections.items()},
        "programmes": {"staff": programme},
        "clients": _clients(),
    }


def webhook_tables(stub):
    endpoint = {"programmes": ["staff"], "url": f"{stub.url}/webhook", "secret": WEBHOOK_SECRET}
    return {"webhooks": {"platform": endpoint}}


def _demo():
    return demo_tables(url="", connections={}, mail={}, webhook={}, log_level="")


def _clients():
    clients = _demo()["clients"]
    clients["operator"] |= {"scopes": ["admin"], "suppliers": []}
    return clients
