"""One operator's folder, with its configuration and its surroundings, under either release."""

import asyncio
import contextlib
import os
import signal
import subprocess

import httpx

from gateway.sandbox import Sandbox
from tests.support.processes import to_toml
from tests.support.receiver import Receiver
from tests.support.sandbox import Control
from tests.support.stores import HOST, free_port
from tests.support.waiting import eventually
from tests.upgrade.client import KEY, Client

PROVIDERS = ("gps", "rewardops", "giftpro")
SCOPES = "catalogue:read orders:read orders:write codes:read codes:write webhooks:write admin"


@contextlib.asynccontextmanager
async def open_deployment(folder):
    async with (
        Sandbox() as sandbox,
        Sandbox() as second_sandbox,
        Receiver() as by_api,
        Receiver() as configured,
    ):
        connections = sandbox.connections | {"retired": second_sandbox.connections["giftpro"]}
        control = {name: Control(sandbox.control_url, name) for name in PROVIDERS}
        control["retired"] = Control(second_sandbox.control_url, "giftpro")
        yield Deployment(folder, connections, control, {"api": by_api, "configured": configured})


class Deployment:
    def __init__(self, folder, connections, control, receivers):
        self.folder, self.control, self.receivers = folder, control, receivers
        self.connections = connections
        self._port = free_port()
        self._process = None
        # Whether a file without `retired` says so, as every release but 0.1 requires.
        self.declares_retired = False

    def configure(self, *, with_retired=False, data_dir="data", client=(), capped=()):
        """`with_retired` adds a connection and a programme, both called `retired`.

        `client` and `capped` are more settings for the client and for that programme.
        """
        quick = {"timeout": 8, "poll_interval": 0.2, "rate_limit": 0, "breaker_failures": 100}
        names = [*PROVIDERS, "retired"] if with_retired else PROVIDERS
        providers = {name: self.connections[name] | quick for name in names}
        providers["gps"]["review_after"] = 0.2
        routes = [{"provider": "gps", "sku": "CAFE10"}]
        programmes = {
            "staff": {
                "providers": names,
                "currency": "GBP",
                "exchange_rates": {"USD": "0.8", "EUR": "0.85", "CAD": "0.6"},
                "markup": "5%",
                "points": 100,
                "rewards": {"treat": {"name": "A treat", "routes": routes}},
            },
            "capped": {"providers": PROVIDERS, "currency": "GBP", "limits": {"per_month": "25"}},
        }
        programmes["capped"].update(capped)
        if with_retired:
            programmes["retired"] = {"providers": ["retired"]}
        client = dict(client, key=KEY, programmes=list(programmes), scopes=SCOPES.split())
        tables = {
            "server": {"port": self._port, "public_url": f"http://{HOST}:{self._port}"},
            "store": {"data_dir": data_dir},
            "providers": providers,
            "programmes": programmes,
            "clients": {"platform": client},
            "webhooks": {"hr": self.receivers["configured"].table("staff")},
            "webhook_delivery": {"allow": [HOST], "retry_first": 2, "retry_longest": 3},
        }
        if self.declares_retired and not with_retired:
            tables["retired"] = {"programmes": ["retired"], "providers": ["retired"]}
        (self.folder / "rewards.toml").write_text(to_toml(tables))

    async def command(self, release, *arguments):
        # In a thread, because the providers that it may call are served by this loop.
        return await asyncio.to_thread(release.run, release.command(*arguments), cwd=self.folder)

    @contextlib.asynccontextmanager
    async def serving(self, release, role="all"):
        """In the role `api` no background work is done, so open work stays as it is."""
        log_path = self.folder / "gateway.log"
        with log_path.open("ab") as log:
            self._process = process = subprocess.Popen(  # noqa: ASYNC220
                release.command("serve", "--role", role),
                cwd=self.folder,
                env=release.environment() | {"TMPDIR": str(self.folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

        async def ready():
            assert process.poll() is None, f"It did not start:\n{log_path.read_text()[-2000:]}"
            with contextlib.suppress(httpx.TransportError):
                return (await http.get("/readyz")).is_success

        url = f"http://{HOST}:{self._port}"
        try:
            async with httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as http:
                await eventually(ready, timeout=120)
                yield Client(http)
        finally:
            process.terminate()
            try:
                await asyncio.to_thread(process.wait, 90)
            except subprocess.TimeoutExpired:
                self.kill()
                raise

    def kill(self):
        """`kill -9`. The embedded store goes on until the next command takes the folder over."""
        os.killpg(self._process.pid, signal.SIGKILL)

    async def ledgers(self):
        """Every purchase and other movement of money that the providers have really made."""
        done = []
        for name, control in self.control.items():
            done += [(name, "order", each["reference"]) for each in await control.ledger()]
            for kind in ("refund", "payment", "redeem", "top_up"):
                done += [(name, kind, each["reference"]) for each in await control.actions(kind)]
        return done
