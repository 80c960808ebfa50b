"""The contract suite's lost reply, tried on adapters that buy by PUT."""

from contextlib import aclosing
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from providers import ProviderHttp, ProviderOrder, Write, contract
from providers.http import OpenGate

PLACEMENT = SimpleNamespace(reference="ref1")


class Shop:
    def __init__(self):
        self.orders = []

    async def ledger(self, reference):
        return [each for each in self.orders if each == reference]

    async def answer(self, request):
        assert request.method == "PUT"
        self.orders.append((await request.json())["reference"])
        return web.Response(text=str(len(self.orders)))


class BuysByPut:
    def __init__(self, http):
        self.http = http

    async def prepare_order(self, placement):
        request = self.http.request("PUT", "/orders", json={"reference": placement.reference})
        return Write("create_order", request, lambda reply: ProviderOrder(id=reply.text))


class RepeatsAPut(ProviderHttp):
    """An adapter's own client, which takes any PUT to be safe to repeat."""

    async def send(self, write, *, timeout=None):
        return await self.read(write.operation, write.request, write.interpret)


async def lose_a_reply(client):
    shop, suite = Shop(), contract.AdapterContract()
    async with RawTestServer(shop.answer, host="127.0.0.1") as server:
        origin = f"http://127.0.0.1:{server.port}"
        http = client("shop", origin, timeout=20, max_reply_bytes=1024, gate=OpenGate())
        async with aclosing(http):
            await suite.test_an_order_whose_reply_is_lost_is_bought_once(
                BuysByPut(http), shop, PLACEMENT
            )
    return shop.orders


async def test_an_adapter_that_buys_by_put_with_the_shared_client_passes():
    assert await lose_a_reply(ProviderHttp) == ["ref1"]


async def test_an_adapter_that_repeats_its_put_fails():
    with pytest.raises(AssertionError, match="bought 2 times"):
        await lose_a_reply(RepeatsAPut)
