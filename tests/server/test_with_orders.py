import asyncio
import os
import signal

import httpx

from tests.server.operating import worker_pids
from tests.support.harness import running_gateway
from tests.support.processes import run_command, store_table
from tests.support.sandbox import Control
from tests.support.waiting import eventually
from tests.support.world import ADMIN_KEY, KEY, STAFF, basket, merged, standard_tables, treat


def client(gateway, key):
    headers = {"Authorization": f"Bearer {key}", "Idempotency-Key": "award-1"}
    return httpx.AsyncClient(base_url=gateway.url, headers=headers, verify=False, timeout=60)


async def test_a_stop_finishes_a_send_whose_caller_has_hung_up(gateways, sandbox):
    gps = Control(sandbox.control_url, "gps")
    gateway = gateways(standard_tables(sandbox.connections))
    await asyncio.to_thread(gateway.start)
    await gps.fault("latency", "create_order", seconds=2)
    async with client(gateway, KEY) as api:
        ordering = asyncio.create_task(api.post(f"{STAFF}/orders", json=basket(treat("gps"))))
        await eventually(lambda: gps.calls("create_order"))
        ordering.cancel()
        await asyncio.wait([ordering])
    gateway.signal(signal.SIGTERM)
    assert await asyncio.to_thread(gateway.process.wait, 60) == 0

    (bought,) = await gps.ledger()
    await gps.refuse_connections()  # so that what it knows now, it knew when it stopped
    await asyncio.to_thread(gateway.start)
    async with client(gateway, KEY) as api:
        (order,) = (await api.get(f"{STAFF}/orders")).json()["data"]
    assert order["fulfilments"][0]["provider_order_id"] == str(bought["id"])


async def test_a_connection_with_an_open_order_cannot_be_removed(gateways, sandbox):
    tables = standard_tables(sandbox.connections)
    gateway = gateways(tables)
    await asyncio.to_thread(gateway.start)
    async with client(gateway, KEY) as api, client(gateway, ADMIN_KEY) as admin:
        assert (await api.post(f"{STAFF}/orders", json=basket(treat("gps")))).status_code == 201
        programme = {"providers": ["giftpro"], "rewards": None}
        without_gps = {
            "providers": {"gps": None},
            "programmes": {"staff": programme, "sales": programme},
            "clients": {"operators": {"suppliers": []}},
        }
        gateway.write_config(merged(tables, without_gps))
        (error,) = (await admin.post("/v1/admin/reload")).json()["errors"]
    assert (error["field"], error["code"]) == ("providers.gps", "connection_in_use")

    assert await asyncio.to_thread(gateway.stop) == 0
    for command in ("check", "serve"):
        result = await asyncio.to_thread(run_command, command, "--config", gateway.config_path)
        assert result.returncode == 1
        assert "providers.gps: cannot be removed" in result.stdout + result.stderr


async def test_once_a_first_start_is_ready_every_worker_serves_the_catalogues(
    gateways, sandbox, store_settings
):
    tables = standard_tables(sandbox.connections)
    two_workers = {"server": {"workers": 2}, "store": store_table(store_settings)}
    gateway = gateways(merged(tables, two_workers), role="api")
    gateway.start(wait=False)
    quick, slow = await eventually(lambda: len(pids := worker_pids(gateway)) == 2 and pids)
    async with client(gateway, KEY) as api:

        async def readiness(**wanted):
            body = (await api.get("/readyz", headers={"Connection": "close"})).json()
            return body if wanted.items() <= body.items() else None

        os.kill(slow, signal.SIGSTOP)
        try:
            async with running_gateway(tables, store_settings):  # this one fetches
                await eventually(lambda: readiness(ready=True))
        finally:
            os.kill(slow, signal.SIGCONT)
        # Only the worker that was held back can answer now.
        os.kill(quick, signal.SIGSTOP)
        try:
            reply = await api.get(f"{STAFF}/products", headers={"Connection": "close"})
        finally:
            os.kill(quick, signal.SIGCONT)
        assert reply.status_code == 200, reply.text
