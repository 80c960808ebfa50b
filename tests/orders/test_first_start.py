"""A worker that has no catalogue yet looks in the store before it says so."""

import contextlib

import pytest

from gateway.catalogue.repository import CatalogueRepository
from gateway.sandbox import Sandbox
from gateway.store import StoreUnavailable
from tests.support.harness import running_gateway
from tests.support.world import KEY, STAFF, basket, standard_tables, treat

pytestmark = pytest.mark.slow


@contextlib.asynccontextmanager
async def quick_and_slow(store_settings):
    """Clients of two workers. One has loaded the catalogues; the other has not looked since."""
    async with Sandbox() as sandbox:
        tables = standard_tables(sandbox.connections)
        async with (
            running_gateway(tables, store_settings, role=None) as slow,
            running_gateway(tables, store_settings) as quick,
        ):
            await quick.ready()
            assert not slow.gateway.catalogues.ready
            yield quick.client(KEY), slow.client(KEY)


async def post(client, route, key="k"):
    headers = {"Idempotency-Key": key}
    return await client.post(f"{STAFF}/{route}", json=basket(treat("giftpro")), headers=headers)


@pytest.mark.parametrize("route", ["orders", "order-previews", "quotes"])
async def test_once_one_worker_is_ready_a_slower_one_takes_orders_too(store_settings, route):
    async with quick_and_slow(store_settings) as (_, slow):
        reply = await post(slow, route)
    assert reply.is_success, reply.text


@pytest.mark.parametrize("route", ["products", "products/{id}", "categories", "rewards"])
async def test_once_one_worker_is_ready_a_slower_one_reads_the_same(store_settings, route):
    async with quick_and_slow(store_settings) as (quick, slow):
        product = (await quick.get(f"{STAFF}/products")).json()["data"][0]
        path = f"{STAFF}/{route.format(id=product['id'])}"
        reply = await slow.get(path)
        assert reply.status_code == 200, reply.text
        assert reply.json() == (await quick.get(path)).json()


@pytest.mark.parametrize("error", [StoreUnavailable, ValueError])
async def test_a_key_replays_where_the_catalogue_cannot_load(store_settings, monkeypatch, error):
    async def fail(*_):
        raise error

    async with quick_and_slow(store_settings) as (quick, slow):
        order = (await post(quick, "orders")).json()
        monkeypatch.setattr(CatalogueRepository, "load", fail)
        replay, new = await post(slow, "orders"), await post(slow, "orders", key="another")
    assert (replay.status_code, replay.json()["id"]) == (200, order["id"])
    assert (new.status_code, new.json()["code"]) == (503, "catalogue_not_loaded")
