"""A whole gateway in the test's own event loop, on a real loopback socket.

async with running_gateway(tables, store_settings) as running:
    reply = await running.client(KEY).get("/v1/programmes")
"""

import contextlib
from dataclasses import dataclass

import httpx
from msgspec.structs import replace

from gateway.bootstrap import Gateway, Role, open_gateway
from gateway.config import read_config
from gateway.server.http import serving
from gateway.server.sockets import listen, url_of
from tests.support.apps import borrowed_app
from tests.support.waiting import eventually


@dataclass
class RunningGateway:
    gateway: Gateway
    url: str
    _transport: httpx.AsyncHTTPTransport

    def client(self, key=None):
        """Needs no closing."""
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        return httpx.AsyncClient(
            base_url=self.url, headers=headers, transport=self._transport, timeout=60
        )

    async def ready(self):
        """Waits until each catalogue is loaded or has been tried."""

        async def answers_200():
            return (await self.client().get("/readyz")).status_code == 200

        await eventually(answers_200)

    async def reconfigure(self, tables):
        config = _config(tables, self.gateway.config.store, self.url)
        await self.gateway.validate(config)
        await self.gateway.configure(config)


@contextlib.asynccontextmanager
async def running_gateway(tables, store_settings, *, role=Role.ALL):
    """`server.public_url = "self"` stands for this gateway's own address, for pingbacks.

    With `role=None` nothing runs in the background.
    """
    with listen("127.0.0.1", 0) as listener:
        url = url_of(listener)
        async with open_gateway(_config(tables, store_settings, url), role=role) as gateway:
            with borrowed_app(gateway) as app:
                async with (
                    serving(app, listener),
                    httpx.AsyncHTTPTransport(verify=False) as transport,  # plain HTTP needs no CAs
                ):
                    yield RunningGateway(gateway, url, transport)


def _config(tables, store_settings, url):
    if tables.get("server", {}).get("public_url") == "self":
        tables = tables | {"server": tables["server"] | {"public_url": url}}
    return replace(read_config(tables), store=store_settings)
