"""The three providers and their control API, started and stopped together."""

from contextlib import AsyncExitStack
from typing import Any, Self

from yarl import URL

from gateway.sandbox.control import control_app
from gateway.sandbox.giftpro.api import GiftPro
from gateway.sandbox.gps.api import Gps
from gateway.sandbox.hosting import hosted
from gateway.sandbox.inbox import Inbox
from gateway.sandbox.listener import Listener
from gateway.sandbox.rewardops.api import RewardOps


class Sandbox:
    """Runs the three simulated providers, an inbox for mail, and their control API.

    With `port` N the providers listen on N, N+1 and N+2, and the control API on N+3. The inbox
    takes mail on N+4, or on any free port if that is taken.

    `advance_after` is the seconds an order spends at each step; None leaves it to the control API.
    """

    def __init__(
        self, host: str = "127.0.0.1", port: int = 0, advance_after: float | None = None
    ) -> None:
        self._host = host
        self._ports = [port + offset if port else 0 for offset in range(4)]
        self._advance_after = advance_after
        self.connections: dict[str, dict[str, Any]] = {}
        self._mail_port = port and port + 4
        # The `[mail]` table that sends to the inbox.
        self.mail: dict[str, Any] = {}
        self.control_url = ""

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            listeners = {}
            providers = [each(self._advance_after) for each in (Gps, RewardOps, GiftPro)]
            for provider, port in zip(providers, self._ports, strict=False):
                listener = listeners[provider.kind] = Listener(provider, self._host, port)
                stack.push_async_callback(listener.close)
                await listener.accept()
                provider.reset()
                self.connections[provider.kind] = {
                    "kind": provider.kind,
                    "base_url": provider.url,
                    **provider.account,
                }
            inbox, app = Inbox(), control_app(listeners)
            app.add_routes(inbox.routes())
            self.control_url = await stack.enter_async_context(
                hosted(app, self._host, self._ports[-1])
            )
            port = await stack.enter_async_context(inbox.listening(self._host, self._mail_port))
            self.mail = {
                "url": str(URL.build(scheme="smtp", host=self._host, port=port)),
                "from": "Sandbox Rewards <rewards@example.com>",
                "require_tls": False,
            }
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()
