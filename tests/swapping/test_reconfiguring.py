import asyncio

from msgspec.structs import replace

from gateway.config import read_config
from tests.support.harness import running_gateway
from tests.support.receiver import Receiver
from tests.support.waiting import eventually
from tests.support.world import KEY, STAFF, basket, merged, route, treat


async def test_replicas_with_different_files_buy_each_key_once(world, store_settings):
    """The newer one routes to a connection that the older one has never heard of."""
    routes = [route("giftpro") | {"provider": "hotel"}]
    newer = {
        "providers": {"hotel": world.tables["providers"]["giftpro"]},
        "programmes": {"staff": {"providers": ["hotel"], "rewards": {"treat": {"routes": routes}}}},
    }

    async def place(api, key):
        headers = {"Idempotency-Key": key, "Prefer": "respond-async"}
        reply = await api.post(f"{STAFF}/orders", json=basket({"reward": "treat"}), headers=headers)
        assert reply.is_success, reply.text
        return reply.json()

    async with running_gateway(merged(world.tables, newer), store_settings) as replica:
        await replica.ready()
        old, new = world.api, replica.client(KEY)
        # Its orders wait in the shared queue, within reach of the older replica's workers.
        await replica.gateway.connections.pause("hotel", by="test", reason="Not yet")
        pairs = [
            (await place(old, "old-first"), await place(new, "old-first")),
            (await place(new, "new-first"), await place(old, "new-first")),
        ]
        for n in range(10):
            pairs.append(await asyncio.gather(place(old, f"race-{n}"), place(new, f"race-{n}")))
        assert all(one["id"] == other["id"] for one, other in pairs)
        await replica.gateway.connections.resume("hotel")
        orders = [
            await world.until(order, lambda o: o["status"] in ("accepted", "fulfilled"))
            for order, _ in pairs
        ]
    providers = [order["fulfilments"][0]["provider"] for order in orders]
    assert providers[:2] == ["gps", "hotel"]
    assert await world.bought() == {
        "gps": providers.count("gps"),
        "giftpro": providers.count("hotel"),
    }


async def test_an_order_held_up_by_a_wrong_credential_is_sent_once_it_is_mended(world):
    token = world.tables["providers"]["gps"]["token"]
    await world.reconfigure(providers={"gps": {"token": "revoked:token"}})
    order = await world.place(treat("gps"), status=202)
    assert (order["status"], await world.bought()) == ("queued", {})
    await world.reconfigure(providers={"gps": {"token": token}})
    await world.until(order, status="accepted")
    assert await world.bought() == {"gps": 1}


async def test_a_configured_endpoint_moves_to_a_new_address_and_secret(world):
    async with Receiver() as moved:
        await world.reconfigure(webhooks={"hr": moved.table("staff")})
        order = await world.place(treat("giftpro"))
        (event,) = await eventually(lambda: moved.events("order.created"))
    assert event["data"]["id"] == order["id"]
    assert world.receiver.events("order.created") == []


async def test_an_order_taken_after_a_reload_was_accepted_does_not_hold_the_worker_back(world):
    """Otherwise it would keep ordering there, with the old keys, for as long as orders came."""
    programme = {"providers": ["giftpro"], "rewards": None}
    without_gps = {
        "server": {"public_url": world.running.url},
        "providers": {"gps": None},
        "programmes": {"staff": programme, "sales": programme},
        "clients": {"operators": {"suppliers": []}},
    }
    config = replace(
        read_config(merged(world.tables, without_gps)), store=world.gateway.config.store
    )
    await world.gateway.validate(config)
    await world.place(treat("gps"))
    await world.gateway.configure(config)
    assert world.gateway.config is config
    assert "gps" in world.gateway.connections  # to follow that order
