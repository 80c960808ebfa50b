"""A world in which nothing but a reconciliation looks at the providers, and faults to plant."""

from msgspec.structs import replace

from gateway.ledger.records import as_datetime
from tests.support.ageing import stored
from tests.support.waiting import eventually
from tests.support.world import PROVIDERS, item, treat

PATH = "/v1/admin/reconciliation"
GRACE = 0.01
UNPOLLED = {"poll_interval": 3600, "poll_overlap": GRACE, "breaker_failures": 1000}
QUIET = {"server": {"public_url": None}, "providers": dict.fromkeys(PROVIDERS, UNPOLLED)}
# None of these is polled for its codes.
GOODS = {"gps": item("gps", "SCARF"), "rewardops": item("rewardops", "3051")}


async def place(world, provider, count=1):
    orders = [await world.place(GOODS.get(provider) or treat(provider)) for _ in range(count)]
    for order in orders:
        await world.codes(order)
    return orders


async def buy_again(world, order, *, at=None, reference=None):
    """Sends the order's request behind the gateway's back. Returns the provider's new id."""
    record = (await world.gateway.orders.repository.get("staff", order["id"])).record
    (part,) = record.parts
    placement = replace(record.placement(part), reference=reference or part.id)
    connection = world.gateway.connections[at or part.provider]
    made = await connection.send_unrecorded(lambda: connection.adapter.prepare_order(placement))
    return made.id


async def past_the_grace(world):
    store = world.gateway.store
    until = store.now() + GRACE
    await eventually(lambda: store.now() > until)


def now(world):
    return as_datetime(world.gateway.store.now()).isoformat()


async def reconcile(world, connection, since="2020-01-01"):
    await past_the_grace(world)
    reply = await world.admin.post(PATH, json={"connection": connection, "since": since})
    assert reply.status_code == 200, reply.text
    (result,) = reply.json()["data"]
    return result


def found(result):
    return {(it["kind"], it["provider_order_id"], it["case"]) for it in result["discrepancies"]}


async def flags(world, order):
    return (await stored(world, order)).flags


def case_of(order):
    return order["fulfilments"][0]["id"]
