"""Everything that the gateway calls, made too cheap to be the bottleneck.

It is a GPS that sends the sandbox's documents from ready bytes, a webhook receiver and a trace
collector. `POST /control` changes its settings, and answers with its counts.
"""

import asyncio
import itertools
import re
import sys
import time
from collections import Counter

import msgspec
import uvloop

from gateway.sandbox.gps import catalogue
from gateway.sandbox.gps.orders import NewOrder, as_created, write_order
from gateway.sandbox.stock import synthetic_goods

VOUCHER = "CAFE10"
SEED = 1

_encode = msgspec.json.encode
_LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)
_WEBHOOK_ID = re.compile(rb"webhook-id: *(\S+)", re.IGNORECASE)
_REFERENCE = re.compile(rb'"(?:remote_order|reference)": ?"([^"]+)"')
_ORDER_ID = 7_000_000_000
_PICTURES = "https://images.example.com"


class Stub:
    def __init__(self, products):
        voucher = next(p for p in catalogue.starting_products(_PICTURES) if p["sku"] == VOUCHER)
        goods = enumerate(synthetic_goods(products - 1, SEED), 1_000_000)
        encoded = (_encode(catalogue.product(_PICTURES, n, each, f"SKU{n}")) for n, each in goods)
        self.products = b"[%b]" % b",".join([_encode(voucher), *encoded])
        self.lists = {
            "catalogues": _encode(catalogue.CATALOGUES[:1]),
            "categories": _encode(list(catalogue.CATEGORIES.values())),
            "currencies": _encode(list(catalogue.CURRENCIES.values())),
            "regions": _encode(catalogue.regions()),
            "orders": b"[]",
        }
        self.order = _order_template(voucher)
        self.order_ids = itertools.count(_ORDER_ID + 1)
        self.delay = 0
        self.waiting = 0
        self.reset()

    def reset(self):
        self.calls = Counter()
        self.references = set()
        self.webhook_ids = set()
        self.webhook = b""
        self.first_webhook_at = self.last_webhook_at = 0

    def answer(self, head, body, reply):
        method, target, _ = head.split(b" ", 2)
        name = target.partition(b"?")[0].rpartition(b"/")[2].decode()
        match method, name:
            case b"POST", "control":
                return reply(200, self.control(**msgspec.json.decode(body)))
            case b"POST", "orders":
                name = "create_order"
                self.create_order(body, reply)
            case b"POST", "webhook":
                self.webhook_ids.add(_WEBHOOK_ID.search(head)[1])
                self.webhook, self.last_webhook_at = body, time.monotonic()
                self.first_webhook_at = self.first_webhook_at or self.last_webhook_at
                reply(200, b"")
            case b"POST", "traces":
                reply(200, b"")
            case b"GET", "products":
                self.later(reply, 200, self.products)
            case b"GET", _ if name in self.lists:
                reply(200, self.lists[name])
            case _:
                reply(404, b"")
        self.calls[name] += 1
        return None

    def create_order(self, body, reply):
        reference = _REFERENCE.search(body)[1]
        self.references.add(reference)
        order = self.order.replace(b"%d" % _ORDER_ID, b"%d" % next(self.order_ids))
        self.later(reply, 201, order.replace(b"REFERENCE", reference))

    def later(self, reply, status, body):
        def finish():
            self.waiting -= 1
            reply(status, body)

        self.waiting += 1
        if self.delay:
            asyncio.get_running_loop().call_later(self.delay, finish)
        else:
            finish()

    def control(self, *, delay=None, reset=False, change_products=False):
        if delay is not None:
            self.delay = delay
        if reset:
            self.reset()
        if change_products:
            self.products = self.products.replace(b"</p>", b" New.</p>")
        return _encode(
            {
                "calls": self.calls,
                "orders": len(self.references),
                "waiting": self.waiting,
                "webhooks": len(self.webhook_ids),
                "webhook": self.webhook.decode(),
                "webhook_seconds": self.last_webhook_at - self.first_webhook_at,
            }
        )


def _order_template(voucher):
    details = {
        "product_id": voucher["id"],
        "remote_order": "REFERENCE",
        "customer_name": "Test Customer",
        "customer_phone": "+442079460000",
        "customer_email": "test.customer@example.com",
        "recipient_email": "test.customer@example.com",
        "country": "UK",
    }
    lines = {"0": {"line_item": {"name": voucher["name"], "sku": VOUCHER, "quantity": 1}}}
    request = msgspec.convert({"order": details, "line_items": lines}, NewOrder)
    return _encode(as_created(write_order(request, voucher, itertools.count(_ORDER_ID))))


class StubProtocol(asyncio.Protocol):
    """Just enough HTTP/1.1 for these callers, who send one request at a time with its length."""

    def __init__(self, stub):
        self.stub = stub
        self.received = b""

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.received += data
        head, ended, body = self.received.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if ended and len(body) >= (int(length[1]) if length else 0):
            self.received = b""
            self.stub.answer(head, body, self.reply)

    def reply(self, status, body):
        if not self.transport.is_closing():
            head = b"HTTP/1.1 %d OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
            self.transport.writelines([head % (status, len(body)), body])


async def main(port, products):
    stub, loop = Stub(products), asyncio.get_running_loop()
    server = await loop.create_server(lambda: StubProtocol(stub), "127.0.0.1", port, backlog=2048)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main(*map(int, sys.argv[1:])))
