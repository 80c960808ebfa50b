"""A webhook receiver on loopback, which verifies with the Standard Webhooks library.

async with Receiver() as receiver:
    tables["webhooks"] = {"hr": receiver.table("staff")}
    ...
    await eventually(lambda: receiver.events("order.updated"))
"""

import asyncio
import base64
import json
import os
import time
from collections import deque
from dataclasses import dataclass

from aiohttp import web
from standardwebhooks import Webhook, WebhookVerificationError


def make_secret():
    return "whsec_" + base64.b64encode(os.urandom(32)).decode()


@dataclass
class Delivery:
    path: str
    headers: dict
    body: bytes
    received_at: float
    # None while it has not been answered.
    status: int | None = None

    @property
    def id(self):
        return self.headers["webhook-id"]

    @property
    def event(self):
        return json.loads(self.body)

    def signed_by(self, secret):
        try:
            Webhook(secret).verify(self.body, self.headers, json_parse=False)
        except WebhookVerificationError:
            return False
        return True


class Receiver:
    """Answers 401 to a delivery that `secret` has not signed, and otherwise as it is told to."""

    def __init__(self, secret=None, *, host="127.0.0.1", port=0, tls=None):
        self.secret = secret or make_secret()
        self.host, self.port, self._tls = host, port, tls
        self.deliveries = []
        self._usual = (204, {})
        self._next = deque()
        self._released = asyncio.Event()
        self._released.set()

    async def __aenter__(self):
        self._runner = web.ServerRunner(web.Server(self._handle, access_log=None))
        await self._runner.setup()
        await web.TCPSite(self._runner, self.host, self.port, ssl_context=self._tls).start()
        self.port = self._runner.addresses[0][1]
        return self

    async def __aexit__(self, *_):
        self._released.set()
        await self._runner.cleanup()

    @property
    def url(self):
        return f"{'https' if self._tls else 'http'}://{self.host}:{self.port}/hook"

    def table(self, *programmes, **settings):
        """A `[webhooks.NAME]` table that points here."""
        return {"programmes": list(programmes), "url": self.url, "secret": self.secret, **settings}

    def events(self, type=None):
        """Those that were verified and accepted, each once, in order of arrival."""
        accepted = {each.id: each for each in self.deliveries if 200 <= (each.status or 0) < 300}
        events = (each.event for each in accepted.values())
        return [event for event in events if type in (None, event["type"])]

    def answer(self, status, *, headers=None, times=None):
        """For the next `times` deliveries, or from now on."""
        if times is None:
            self._usual = (status, headers or {})
        else:
            self._next.extend([(status, headers or {})] * times)

    def redirect(self, url):
        self.answer(307, headers={"Location": url})

    def hang(self):
        """Reads each delivery, but answers none until `recover`."""
        self._released.clear()

    def recover(self):
        self._next.clear()
        self.answer(204)
        self._released.set()

    async def _handle(self, request):
        headers = {name.lower(): value for name, value in request.headers.items()}
        try:
            body = await request.read()
        except ConnectionError:  # the sender was killed
            return web.Response(status=400)
        delivery = Delivery(request.raw_path, headers, body, time.time())
        self.deliveries.append(delivery)
        await self._released.wait()
        if not delivery.signed_by(self.secret):
            status, headers = 401, {}
        else:
            status, headers = self._next.popleft() if self._next else self._usual
        if request.transport is not None:  # else nobody is left to hear the answer
            delivery.status = status
        return web.Response(status=status, headers=headers)
