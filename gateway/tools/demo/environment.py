"""Everything that the demo runs, and the HTTP calls by which it is driven."""

import asyncio
import contextlib
import socket
import tempfile
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import httpx

from gateway.bootstrap import open_gateway
from gateway.config import read_config
from gateway.sandbox import Sandbox
from gateway.sandbox.hosting import hosted
from gateway.server.http import serving
from gateway.server.sockets import url_of
from gateway.store import embedded_store
from gateway.telemetry.setup import configure_logging, telemetry
from gateway.tools.demo.receiver import Receiver
from gateway.tools.demo.settings import HOST, PLATFORM_KEY, PROGRAMME, demo_tables
from gateway.web.app import create_app

T = TypeVar("T")

SECONDS_PER_STEP = 0.5
MAX_WAIT = 60


class DemoFailed(Exception):
    """A step of the demo failed. The message says what did not happen."""


@dataclass(frozen=True)
class DemoEnvironment:
    """The running demo's addresses, with helpers that call its gateway and its sandbox."""

    url: str
    control_url: str
    receiver_url: str
    receiver: Receiver
    http: httpx.AsyncClient

    async def get(self, path: str, **query: str | int) -> Any:
        return await self._request("GET", f"{self.url}{PROGRAMME}/{path}", params=query)

    async def post(self, path: str, body: object) -> Any:
        once = {"Idempotency-Key": uuid.uuid4().hex}
        return await self._request("POST", f"{self.url}{PROGRAMME}/{path}", json=body, headers=once)

    async def control(self, provider: str, path: str, **body: object) -> None:
        await self._request("POST", f"{self.control_url}/_control/{provider}/{path}", json=body)

    async def mail_to(self, address: str) -> Any:
        url = f"{self.control_url}/_control/mail/messages"
        return await self._request("GET", url, params={"to": address})

    async def variant(self, provider: str, sku: str) -> tuple[str, int]:
        """The id of the variant with this SKU, and how many products the provider has."""
        page = await self.get("products", provider=provider, limit=100)
        for product in page["data"]:
            for variant in product["variants"]:
                if variant["sku"] == sku:
                    return variant["id"], page["total"]
        raise DemoFailed(f"The catalogue of {provider} has no {sku}.")

    async def wait_for_order(self, order_id: str, what: str, has: Callable[[Any], bool]) -> Any:
        async def read() -> Any:
            order = await self.get(f"orders/{order_id}")
            return order if has(order) else None

        return await until(f"order {order_id} {what}", read)

    async def is_ready(self) -> bool:
        return (await self.http.get(f"{self.url}/readyz")).is_success

    async def _request(self, method: str, url: str, **request: Any) -> Any:
        reply = await self.http.request(method, url, **request)
        if not reply.is_success:
            raise DemoFailed(f"{method} {url} answered {reply.status_code}: {reply.text}")
        return reply.json()


async def until(what: str, look: Callable[[], Awaitable[T]]) -> T:
    try:
        async with asyncio.timeout(MAX_WAIT):
            while not (seen := await look()):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
    except TimeoutError:
        raise DemoFailed(f"Waited {MAX_WAIT} s in vain until {what}.") from None
    return seen


@contextlib.asynccontextmanager
async def open_demo(listener: socket.socket, *, log_level: str) -> AsyncIterator[DemoEnvironment]:
    url, receiver = url_of(listener), Receiver()
    async with contextlib.AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="rewards-demo-"))
        sandbox = await stack.enter_async_context(Sandbox(HOST, advance_after=SECONDS_PER_STEP))
        receiver_url = await stack.enter_async_context(hosted(receiver.app, HOST))
        tables = demo_tables(
            url=url,
            connections=sandbox.connections,
            mail=sandbox.mail,
            webhook={"url": f"{receiver_url}/events", "secret": receiver.secret},
            log_level=log_level,
        )
        config = read_config(tables | {"store": {"data_dir": "data"}}, folder=Path(folder))
        configure_logging(config.server)
        stack.enter_context(embedded_store(config.store))
        stack.enter_context(telemetry())
        gateway = await stack.enter_async_context(open_gateway(config))
        await stack.enter_async_context(serving(create_app(gateway), listener))
        http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {PLATFORM_KEY}"}, timeout=MAX_WAIT, trust_env=False
        )
        await stack.enter_async_context(http)
        demo = DemoEnvironment(url, sandbox.control_url, receiver_url, receiver, http)
        await until("the gateway is ready", demo.is_ready)
        yield demo
