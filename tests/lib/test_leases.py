import asyncio

import pytest

from gateway.lib.leases import LeaseLost, lease
from gateway.store import StoreUnavailable
from tests.support.waiting import eventually


@pytest.fixture
def name(store):
    return store.key("lease", "work")


@pytest.mark.parametrize("durable", [True, False])
async def test_one_of_many_gets_it_and_it_is_free_when_that_one_ends(store, name, durable):
    owners, all_have_asked = [], asyncio.Barrier(10)

    async def ask():
        async with lease(store, name, durable=durable) as owner:
            owners.append(owner)
            await all_have_asked.wait()

    await asyncio.gather(*(ask() for _ in range(10)))
    assert sum(owner is not None for owner in owners) == 1
    assert not await store.call("EXISTS", name)


async def test_it_is_renewed_for_as_long_as_the_work_takes(store, name):
    async with lease(store, name, seconds=1) as owner:
        lapse = store.now() + 1.5
        await eventually(lambda: store.now() > lapse)
        assert await store.call("GET", name) == owner.encode()
        assert 0 < await store.call("PTTL", name) <= 1000


async def test_an_owner_that_was_replaced_stops_and_leaves_the_new_lease_alone(store, name):
    async def work():
        async with lease(store, name, seconds=1):
            await store.call("SET", name, "another")
            await asyncio.Event().wait()

    with pytest.raises(LeaseLost):
        await asyncio.wait_for(work(), 30)
    assert (await store.call("GET", name), await store.call("PTTL", name)) == (b"another", -1)


async def test_an_owner_that_cannot_reach_the_store_stops(store, name, monkeypatch):
    async def out_of_reach(*_, **__):
        raise StoreUnavailable

    async def work():
        async with lease(store, name, seconds=0.2):
            monkeypatch.setattr(store, "run", out_of_reach)
            await asyncio.Event().wait()

    with pytest.raises(LeaseLost):
        await asyncio.wait_for(work(), 30)


@pytest.mark.parametrize("error", [ValueError, TimeoutError, asyncio.CancelledError])
async def test_an_error_of_the_work_passes_through_and_frees_it(store, name, error):
    with pytest.raises(error):
        async with lease(store, name):
            raise error
    assert not await store.call("EXISTS", name)
