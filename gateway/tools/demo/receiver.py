"""A platform's webhook receiver. It checks signatures with none of the gateway's own code."""

import base64
import hmac
import json
import os
import time
from collections.abc import Mapping
from typing import Any

from aiohttp import web

TOLERANCE = 300


class Receiver:
    """The demo's webhook receiver.

    `/events` takes signed deliveries, and `/broken` fails them all.
    """

    def __init__(self) -> None:
        self._key = os.urandom(32)
        self.secret = "whsec_" + base64.b64encode(self._key).decode()
        # The newest version received of each order.
        self.orders: dict[str, dict[str, Any]] = {}
        self.app = web.Application()
        self.app.add_routes([web.post("/events", self._receive), web.post("/broken", _fail)])

    async def _receive(self, request: web.Request) -> web.Response:
        body = await request.read()
        if not self._is_signed(request.headers, body):
            return web.Response(status=401)
        event = json.loads(body)
        if event["type"].startswith("order."):
            order = event["data"]
            if order["version"] >= self.orders.get(order["id"], order)["version"]:
                self.orders[order["id"]] = order
        return web.Response(status=204)

    def _is_signed(self, headers: Mapping[str, str], body: bytes) -> bool:
        sent_at = headers.get("webhook-timestamp", "")
        if not sent_at.isdecimal() or abs(time.time() - float(sent_at)) > TOLERANCE:
            return False
        content = f"{headers.get('webhook-id')}.{sent_at}.".encode(errors="replace") + body
        expected = b"v1," + base64.b64encode(hmac.digest(self._key, content, "sha256"))
        offered = headers.get("webhook-signature", "").encode(errors="replace").split()
        return any(hmac.compare_digest(expected, each) for each in offered)


async def _fail(_: web.Request) -> web.Response:
    return web.Response(status=503)
