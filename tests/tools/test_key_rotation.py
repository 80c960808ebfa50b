import pytest
from msgspec.structs import replace

from gateway.sandbox import Sandbox
from gateway.store import StoreRefused, generate_key, open_store
from gateway.store.encryption import key_id
from gateway.tools.key_rotation import rotate_keys
from tests.admin.helpers import finished, listed
from tests.support.harness import running_gateway
from tests.support.receiver import Receiver
from tests.support.waiting import eventually
from tests.support.world import STAFF, World, gbp, open_world, standard_tables, treat

NEW_KEY = generate_key()


@pytest.fixture(autouse=True)
def quick_announcements(monkeypatch):
    monkeypatch.setattr("gateway.admin.key_usage.INTERVAL", 0.05)
    monkeypatch.setattr("gateway.admin.recovery.old_store.INTERVAL", 0.05)
    monkeypatch.setattr("gateway.admin.key_usage.SILENCE", 2)


def with_new_key_first(settings):
    return replace(settings, encryption_keys=[NEW_KEY, *settings.encryption_keys])


async def test_everything_works_once_the_old_key_is_dropped(store_settings):
    async with Sandbox() as sandbox, Receiver() as receiver:
        tables = standard_tables(sandbox.connections)
        tables["webhook_delivery"] = {"allow": ["127.0.0.1"]}

        async def world_on(running):
            await running.ready()
            return World(running, sandbox, receiver, tables)

        async with running_gateway(tables, store_settings) as running:
            world = await world_on(running)
            made = await world.api.post(f"{STAFF}/webhooks", json={"url": receiver.url})
            receiver.secret = made.json()["secret"]
            order = await finished(world, key="k", reference="award-1")
            (code,) = await world.codes(order)
            redeem = {"code": code["value"], "amount": gbp("1.00")}
            operation = (await world.post("codes/redeem", redeem, key="till-1")).json()
            order = await world.read(order)
            pingback = world.gateway.orders.feeds.pingback_url("gps", "ful").rpartition("/")[2]

        async with running_gateway(tables, with_new_key_first(store_settings)) as running:
            await rotate_keys(running.gateway)
            assert await rotate_keys(running.gateway) == 0

        only_new = replace(store_settings, encryption_keys=[NEW_KEY])
        async with running_gateway(tables, only_new) as running:
            world = await world_on(running)
            replay = await world.place(treat("giftpro"), key="k", reference="award-1", status=200)
            assert (replay, await world.codes(order)) == (order, [code])
            assert (await world.post("codes/redeem", redeem, key="till-1")).json() == operation
            for query in ({"reference": "award-1"}, {"customer": "e-17"}):
                found = await world.api.get(f"{STAFF}/orders", params=query)
                assert found.json()["data"] == [order]
            details = await world.post("codes/lookup", {"code": code["value"]})
            assert details.json()["balance"] == gbp("9.00")

            await world.api.get(f"/pingbacks/{pingback}")
            store = world.gateway.store
            assert await store.call("HGET", store.key("feed", "gps"), "cued") == b"1"
            later = await world.place(treat("gps"))
            limits = {"per_recipient": [{"orders": 2, "days": 1}]}
            await world.reconfigure(programmes={"staff": {"limits": limits}})
            third = await world.place(treat("gps"), status=422)
            assert third["code"] == "recipient_limit_exceeded"
            await eventually(
                lambda: later["id"] in [e["data"].get("id") for e in receiver.events()]
            )


async def test_no_key_is_retired_while_a_gateway_still_seals_with_it(store_settings):
    async with open_world(store_settings) as world:
        order = await finished(world)
        rotating = with_new_key_first(store_settings)
        async with running_gateway(world.tables, rotating, role=None) as running:
            with pytest.raises(StoreRefused, match=key_id(store_settings.encryption_keys[0])):
                await rotate_keys(running.gateway)
        assert [each["id"] for each in await listed(world.api)] == [order["id"]]

    with pytest.raises(StoreRefused, match="only after a finished rotation"):
        async with open_store(replace(store_settings, encryption_keys=[NEW_KEY])):
            pass
