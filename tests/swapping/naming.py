"""What the tests of renaming and of retiring share."""

import pytest

from gateway.config import ConfigError
from tests.support.renames import renamed
from tests.support.world import basket


async def use(world, tables):
    await world.running.reconfigure(tables)
    world.tables = tables


async def refusals(world, tables):
    """Each fault, by its field."""
    with pytest.raises(ConfigError) as refused:
        await world.running.reconfigure(tables)
    return {fault.field: fault for fault in refused.value.faults}


def all_renamed(tables, **options):
    for table, old, new in [
        ("programmes", "staff", "people"),
        ("providers", "giftpro", "hotel"),
        ("providers", "gps", "shop"),
        ("webhooks", "hr", "payroll"),
    ]:
        tables = renamed(tables, table, old, new, **options)
    return tables


async def post(api, programme, path, body, key):
    url = f"/v1/programmes/{programme}/{path}"
    return await api.post(url, json=body, headers={"Idempotency-Key": key})


async def order_in(api, programme, *items, key, status):
    reply = await post(api, programme, "orders", basket(*items), key)
    assert reply.status_code == status, reply.text
    return reply.json()


async def forget_names(world):
    """Leaves the store as a release without `formerly` would have."""
    # Or this gateway would soon note again what it serves.
    registrations, version = await world.gateway.registry.read()
    assert await world.gateway.registry.save(registrations, {}, version=version)
    await world.gateway.store.write("DEL", world.gateway.store.key("names"))
