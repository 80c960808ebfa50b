"""A release and the working tree on one external store, at the same time."""

import asyncio
import contextlib
import os
import signal
from collections import Counter

import httpx

from gateway.sandbox import Sandbox
from tests.support.processes import GatewayProcess, store_table
from tests.support.sandbox import Control
from tests.support.stores import Server
from tests.support.waiting import eventually
from tests.upgrade.client import KEY, Client, path_of
from tests.upgrade.history import STAFF, History
from tests.upgrade.releases import WORKING_TREE

BACKUP = "before.backup"


async def check(release, folder):
    async with Sandbox() as sandbox, contextlib.AsyncExitStack() as stack:
        store = store_table(stack.enter_context(Server(folder / "store")).settings())
        store = {name: store[name] for name in ("url", "key_prefix", "encryption_keys")}
        old = await stack.enter_async_context(deployed(release, folder / "old", store, sandbox))
        new = await stack.enter_async_context(
            deployed(WORKING_TREE, folder / "new", store, sandbox)
        )
        history, provider = History(), Control(sandbox.control_url, "rewardops")

        await old.start()
        await history.choose_items(old.api, sandbox.connections)
        await history.order(old.api, "before", "rewardops")
        await old.run("backup", BACKUP)
        await new_waits(old, new, history)
        print("  the working tree writes no order while the release runs")
        await new_takes_over_from_a_frozen_one(old, new, history, provider)
        await old_is_fenced(old, new, history, Control(sandbox.control_url, "giftpro"))
        print("  it takes over an order in flight, and the release can change none of its records")
        await each_is_bought_and_entered_once(new, history, provider)
        print("  each order is bought once, and entered in the journal once")
        await roll_back(old, new, history, provider, store | {"key_prefix": "back"})
        print("  the release restores its backup, and finds what was bought since")


class Replica:
    def __init__(self, release, process, tables, http):
        self.release, self.process, self.tables, self.api = release, process, tables, Client(http)

    async def start(self, *, wait=True):
        await asyncio.to_thread(self.process.start, wait=wait)

    async def stop(self):
        assert await asyncio.to_thread(self.process.stop) == 0

    async def run(self, *arguments):
        command = self.release.command(*arguments)
        return await asyncio.to_thread(self.release.run, command, cwd=self.process.folder)

    @contextlib.contextmanager
    def frozen(self):
        os.killpg(self.process.process.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.killpg(self.process.process.pid, signal.SIGCONT)


@contextlib.asynccontextmanager
async def deployed(release, folder, store, sandbox):
    quick = {"timeout": 4, "poll_interval": 0.5, "rate_limit": 0}
    providers = {name: table | quick for name, table in sandbox.connections.items()}
    rates = {"USD": "0.8", "EUR": "0.85", "CAD": "0.6"}
    scopes = ["catalogue:read", "orders:read", "orders:write", "admin"]
    tables = {
        "store": store,
        "providers": providers,
        "programmes": {
            "staff": {"providers": list(providers), "currency": "GBP", "exchange_rates": rates}
        },
        "clients": {"platform": {"key": KEY, "programmes": ["staff"], "scopes": scopes}},
    }
    process = GatewayProcess(folder, tables, env=release.environment(), command=release.command())
    with contextlib.closing(process):
        async with httpx.AsyncClient(base_url=process.url, timeout=60, trust_env=False) as http:
            yield Replica(release, process, tables, http)


async def new_waits(old, new, history):
    assert "An earlier release" in await new.run("check", "--no-catalogues")
    await new.start(wait=False)
    (waiting,) = await eventually(lambda: new.process.events("waiting_for_store"), timeout=60)
    assert "earlier release" in waiting["detail"], waiting
    assert await eventually(lambda: new.process.status_of("/readyz")) == 503
    refused = await new.api.send(f"{STAFF}/orders", history.basket("rewardops"), "refused")
    assert (refused.status_code, "earlier release" in refused.text) == (503, True), refused.text
    await history.order(old.api, "while it waits", "rewardops")
    await old.run("check")  # so nothing yet keeps the release from starting


async def new_takes_over_from_a_frozen_one(old, new, history, provider):
    """The worst case: it seems to have gone, holds a claim, and comes back."""
    await provider.fault("hang_after", "create_order")
    call = asyncio.create_task(history.order(old.api, "in flight", "rewardops"))

    async def bought():
        return len(await provider.ledger()) == 3

    await eventually(bought)
    with old.frozen():
        await asyncio.to_thread(new.process.wait_until_ready)
        order = await history.order(new.api, "in flight", "rewardops")
        await new.api.until(order, status="accepted")
        await history.order(new.api, "after", "rewardops")
    # Its caller gets an error or the order, and would repeat the request.
    await asyncio.gather(call, return_exceptions=True)


async def old_is_fenced(old, new, history, giftpro):
    for key in history.records:
        await new.api.until(history[key])
        path, body = history.requests[key]
        for reply in (
            await old.api.http.get(path_of(history[key])),
            await old.api.send(path, body, key),
            await old.api.send(f"{path_of(history[key])}/cancel", {}, f"cancel {key}"),
        ):
            assert reply.status_code >= 400, f"{key}: {reply.status_code} {reply.text}"
    assert "A record has format 3" in old.process.log()

    # It can still take orders of its own. With GiftPro, one that is sent needs no further work.
    await old.api.send(f"{STAFF}/orders", history.basket("giftpro"), "late")
    await giftpro.refuse_connections()
    await old.api.send(f"{STAFF}/orders", history.basket("giftpro"), "left queued")
    await eventually(lambda: new.process.events("earlier_release_running"))
    await old.stop()
    assert len(await giftpro.ledger()) == 1
    await giftpro.accept_connections()
    queued = await new.api.post(f"{STAFF}/orders", history.basket("giftpro"), "left queued")
    await new.api.until(queued, lambda order: order["fulfilments"][0]["provider_order_id"])
    assert len(await giftpro.ledger()) == 2
    await old.start(wait=False)
    assert await asyncio.to_thread(old.process.process.wait, 60) != 0
    assert "The stored data has format 3" in old.process.log()
    await eventually(lambda: new.process.events("earlier_release_gone"), timeout=60)


async def each_is_bought_and_entered_once(new, history, provider):
    orders = await new.api.every(f"{STAFF}/orders")
    assert len(orders) == len(history.records) + 2, orders
    entries = await new.api.every(f"{STAFF}/journal")
    entered = Counter(each["order_id"] for each in entries if each["type"] == "ordered")
    assert entered == Counter(order["id"] for order in orders), entries
    references = [each["reference"] for each in await provider.ledger()]
    assert len(references) == len(set(references)) == len(history.records), references


async def roll_back(old, new, history, provider, store):
    await new.stop()
    bought = len(await provider.ledger())
    old.process.write_config(old.tables | {"store": store})
    # The backup has no order of theirs, by which a release after 0.1 would check their lists.
    trust = () if old.release.version == "0.1" else ("--trust", "gps", "--trust", "giftpro")
    await old.run("restore", BACKUP, *trust)
    await old.start()
    await old.api.post("/v1/admin/connections/rewardops/resume")
    for key, (path, body) in history.requests.items():
        order = await old.api.post(path, body, key)
        assert order["id"] == history[key]["id"], order
        await old.api.until(order, status="accepted")
    assert len(await provider.ledger()) == bought
