import asyncio

from click.testing import CliRunner

from gateway.cli import main
from gateway.tools.backup.archive import Archive
from gateway.tools.backup.backup import back_up
from gateway.tools.backup.restore import restore
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, STAFF, placed_as, treat


async def operate(world, *arguments, url=None, key=ADMIN_KEY):
    """A command that calls the world's gateway."""
    env = {"REWARDS_GATEWAY_URL": url or world.running.url, "REWARDS_GATEWAY_KEY": key}
    return await asyncio.to_thread(
        CliRunner().invoke, main, list(map(str, arguments)), env=env, catch_exceptions=False
    )


async def finished(world, provider="giftpro", **more):
    order = await world.place(treat(provider), **more)
    await world.control[provider].finish(placed_as(order))
    await world.codes(order)
    return await world.until(order, lambda order: order["status"] in ("fulfilled", "delivered"))


async def placed_untraceably(world):
    """An unconfirmed order, and the provider's id for it. The provider shows no reference."""
    control = world.control["gps"]
    await control.fault("error_after", "create_order")
    await control.fault("error_before", "list_orders", probability=1)
    order = await world.place(treat("gps"), status=202)
    (made,) = await control.ledger()
    await control.set_status(made["id"], hide_reference=True)
    await control.clear_faults()
    await eventually(lambda: world.gateway.connections.is_healthy("gps"))
    return order, str(made["id"])


async def pause(world, *names):
    for name in names:
        await world.gateway.connections.pause(name, by="test", reason="to queue orders")


async def sweep_everything(world):
    await world.gateway.maintenance.retention.sweep("staff", before=world.gateway.store.now() + 1)


async def listed(api, path="orders"):
    reply = await api.get(f"{STAFF}/{path}", params={"limit": 100})
    assert reply.status_code == 200, reply.text
    return reply.json()["data"]


async def save_backup(world, path, *, with_keys=True):
    with path.open("wb") as file:
        await back_up(world.gateway, file, with_keys=with_keys)
    return path


async def restore_from(path, config, **options):
    with path.open("rb") as file:
        return await restore(config, Archive(file), **options)
