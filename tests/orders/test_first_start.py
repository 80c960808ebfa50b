import pytest

from gateway.sandbox import Sandbox
from tests.support.harness import running_gateway
from tests.support.world import KEY, STAFF, basket, standard_tables, treat


@pytest.mark.parametrize("route", ["orders", "order-previews"])
async def test_once_one_worker_is_ready_a_slower_one_takes_orders_too(store_settings, route):
    async with Sandbox() as sandbox:
        tables = standard_tables(sandbox.connections)
        async with (
            running_gateway(tables, store_settings, role=None) as slow,
            running_gateway(tables, store_settings) as quick,
        ):
            await quick.ready()
            reply = await slow.client(KEY).post(
                f"{STAFF}/{route}", json=basket(treat("giftpro")), headers={"Idempotency-Key": "k"}
            )
    assert reply.is_success, reply.text
