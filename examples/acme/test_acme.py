"""Runs the contract suite on the Acme adapter, against a small stand-in for Acme."""

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from providers.contract import AdapterContract

CARDS = [{"sku": "TEA5", "name": "Tea card", "price": "5.00", "currency": "GBP"}]


class Acme:
    def __init__(self):
        self.orders = {}

    async def ledger(self, reference):
        return [order for order in self.orders.values() if order["reference"] == reference]

    async def finish(self, order_id):
        self.orders[order_id] |= {"status": "issued", "code": f"TEA-{order_id}"}

    async def answer(self, request):
        if request.headers.get("X-Api-Key") != "test-key":
            return web.json_response({"error": "bad_key"}, status=401)
        if request.path == "/cards":
            return web.json_response(CARDS)
        if request.method == "POST":
            order = await request.json() | {"id": str(len(self.orders) + 1), "status": "new"}
            return web.json_response(self.orders.setdefault(order["id"], order))
        if request.path == "/orders":
            return web.json_response(list(self.orders.values()))
        if order := self.orders.get(request.path.removeprefix("/orders/")):
            return web.json_response(order)
        return web.json_response({"error": "no_such_order"}, status=404)


class TestAcme(AdapterContract):
    @pytest.fixture
    def simulator(self):
        return Acme()

    @pytest.fixture
    async def table(self, simulator):
        async with RawTestServer(simulator.answer, host="127.0.0.1") as server:
            yield {"kind": "acme", "base_url": str(server.make_url("")), "api_key": "test-key"}
