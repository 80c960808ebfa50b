"""One request, sent over and over to a real `serve` while its provider changes under it."""

import asyncio
import contextlib
import itertools
import signal
from collections import Counter

import httpx
import pytest

from tests.support.processes import GatewayProcess
from tests.support.sandbox import Control
from tests.support.waiting import eventually
from tests.support.world import (
    ADMIN_KEY,
    KEY,
    PROVIDERS,
    STAFF,
    basket,
    merged,
    route,
    standard_tables,
)

REQUEST = basket({"reward": "treat"})
CALLERS = 4


def tables_for(sandbox, *routes, connections=PROVIDERS):
    staff = {"providers": list(routes), "rewards": {"treat": {"routes": list(map(route, routes))}}}
    changes = {
        "server": {"workers": 2},
        "programmes": {"staff": staff, "sales": None},
        "clients": {"sales-portal": None, "operators": {"suppliers": [], "scopes": ["admin"]}},
    }
    tables = standard_tables({name: sandbox.connections[name] for name in connections})
    for table in tables["providers"].values():
        table |= {"poll_interval": 2, "timeout": 20}
    return merged(tables, changes)


class Stream:
    """Callers that never retry, so that any failure shows."""

    def __init__(self, api):
        self.api = api
        self.orders = []
        self._keys = itertools.count()
        self._flowing = True
        self._callers = [asyncio.create_task(self._call()) for _ in range(CALLERS)]

    async def _call(self):
        while self._flowing:
            # A connection for each order spreads them over the workers.
            headers = {"Idempotency-Key": f"award-{next(self._keys)}", "Connection": "close"}
            reply = await self.api.post(f"{STAFF}/orders", json=REQUEST, headers=headers)
            assert reply.status_code in (201, 202), reply.text
            self.orders.append(reply.json())
            await asyncio.sleep(0.05)  # the pace of the stream

    async def settles_on(self, provider):
        since = len(self.orders)

        def twenty_in_a_row():
            for caller in self._callers:
                assert not caller.done(), caller.exception()
            latest = self.orders[since:][-20:]
            return [part_of(order)["provider"] for order in latest] == [provider] * 20

        await eventually(twenty_in_a_row, timeout=60)

    async def aclose(self):
        self._flowing = False
        await asyncio.gather(*self._callers)


def part_of(order):
    (fulfilment,) = order["fulfilments"]
    return fulfilment


def client(gateway, key):
    headers = {"Authorization": f"Bearer {key}"}
    return httpx.AsyncClient(base_url=gateway.url, headers=headers, verify=False, timeout=60)


@pytest.fixture
async def gateway(sandbox, tmp_path):
    tables = tables_for(sandbox, "gps", connections=["gps"])
    with contextlib.closing(GatewayProcess(tmp_path, tables)) as process:
        await asyncio.to_thread(process.start)
        yield process


async def test_a_programme_changes_provider_under_a_steady_stream(sandbox, gateway):
    control = {name: Control(sandbox.control_url, name) for name in PROVIDERS}
    rewardops = control["rewardops"]
    async with client(gateway, KEY) as api, client(gateway, ADMIN_KEY) as admin:
        async with contextlib.aclosing(Stream(api)) as stream:
            await stream.settles_on("gps")

            # Each reload brings a connection that the gateway has never seen.
            gateway.write_config(tables_for(sandbox, "giftpro", connections=["gps", "giftpro"]))
            gateway.signal(signal.SIGHUP)
            await stream.settles_on("giftpro")

            gateway.write_config(tables_for(sandbox, "rewardops", "gps"))
            assert (await admin.post("/v1/admin/reload")).json()["workers_pending"] == 0
            await stream.settles_on("rewardops")

            # The outage catches two calls in flight, of which the provider carried out one.
            await rewardops.fault("hang", "create_order")
            await rewardops.fault("hang_after", "create_order")

            async def both_hang():
                return all(fault["fired"] for fault in await rewardops.faults())

            await eventually(both_hang)
            await rewardops.refuse_connections()
            await stream.settles_on("gps")

        async def none_queued():
            orders = [(await api.get(f"{STAFF}/orders/{o['id']}")).json() for o in stream.orders]
            return all(order["status"] != "queued" for order in orders) and orders

        orders = await eventually(none_queued)
        parts = {part["id"]: part for part in map(part_of, orders)}
        caught = {key for key, part in parts.items() if part["status"] == "unconfirmed"}
        assert len(parts) == len(stream.orders)
        assert "failed" not in {order["status"] for order in orders}
        assert len(caught) >= 2
        assert {parts[key]["provider"] for key in caught} == {"rewardops"}

        # Once it is back, what it did make is found there. The rest is never sent again.
        await rewardops.accept_connections()
        made = caught & {entry["reference"] for entry in await rewardops.ledger()}
        assert made
        assert caught - made

        async def only_the_unmade_are_in_doubt():
            reply = await api.get(f"{STAFF}/orders", params={"status": "unconfirmed"})
            return {part_of(order)["id"] for order in reply.json()["data"]} == caught - made

        await eventually(only_the_unmade_are_in_doubt, timeout=90)

    bought = Counter()
    for provider in PROVIDERS:
        bought.update((entry["reference"], provider) for entry in await control[provider].ledger())
    assert bought == {(key, parts[key]["provider"]): 1 for key in parts.keys() - (caught - made)}
    assert len(gateway.events("worker_started")) == 2
