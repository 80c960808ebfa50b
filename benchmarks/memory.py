"""Memory, in a worker and in the store."""

import re
import time
from statistics import median

from benchmarks import machine
from benchmarks.figures import Figure, require
from benchmarks.load import Load
from benchmarks.queries import product_queries
from benchmarks.reads import refresh_catalogue
from benchmarks.rig import ORDERS, sandbox_tables, stub_tables, wait_for, webhook_tables
from benchmarks.seeding import order_body, place

PROGRAMMES = 20
_SOAK_SLICES = 20


def memory(rig, workload):
    """A worker's size with a small catalogue, a large one, and one that programmes share."""
    paths = product_queries(workload.queries, workload.products)

    def after_reads(gateway, paths=paths):
        Load(paths).run(gateway, workload.seconds)
        return [machine.megabytes(_worker(gateway))]

    _, connections = rig.sandbox()
    demo = rig.gateway(rig.store(), sandbox_tables(connections, rate_limit=0))
    for provider in connections:
        place(demo, 10, provider)
    yield Figure("Worker, the demo's catalogue", "MB", after_reads(demo), at_most=150)

    stub, store = rig.stub(workload.many_products), rig.store()
    tables, work = stub_tables(stub), f"Worker, {workload.many_products:,} products"
    fetcher = rig.gateway(store, tables)
    after_reads(fetcher)
    rig.control(stub, change_products=True)
    refresh_catalogue(rig, fetcher)
    yield Figure(f"{work}, after a refresh", "MB", after_reads(fetcher), at_most=600)
    peak = machine.megabytes(_worker(fetcher), peak=True)
    yield Figure(f"{work}, at its peak", "MB", [peak], at_most=600)
    alone = after_reads(rig.gateway(store, tables, role="api"))
    yield Figure(f"{work}, loaded from the store", "MB", alone, at_most=600)

    names = [f"programme-{number}" for number in range(PROGRAMMES)]
    tables["programmes"] = dict.fromkeys(names, tables["programmes"]["staff"])
    for client in tables["clients"].values():
        client["programmes"] = names
    spread = [path.replace("staff", names[at % PROGRAMMES]) for at, path in enumerate(paths)]
    sharing = after_reads(rig.gateway(store, tables, role="api"), spread)
    yield Figure(f"{work}, {PROGRAMMES} programmes", "MB", sharing, "One", alone, at_most=1.1)


def storage(rig, workload):
    """The store's memory for an order that has ended, with its indexes, events and entries."""
    control, connections = rig.sandbox("--manual")
    store = rig.store()
    gateway = rig.gateway(store, sandbox_tables(connections, rate_limit=0, poll_interval=1))

    def used_after(count, provider):
        place(gateway, count, provider, metadata={"cost_centre": "North"})
        rig.call(control, f"/{provider}/advance", {"steps": 10})
        wait_for(lambda: not _open_orders(rig, gateway), "the orders to finish", every=0.5)
        info = store.call("INFO", "memory")
        used, buffers = (
            sum(int(re.search(rf"{name}:(\d+)", info)[1]) for name in names)
            for names in (["used_memory"], ["mem_clients_normal", "mem_aof_buffer"])
        )
        return used - buffers

    for provider in connections:
        before = used_after(20, provider)
        each = (used_after(workload.weighed_orders, provider) - before) / workload.weighed_orders
        report = f"{ORDERS.removesuffix('orders')}reports/spend?group_by=provider"
        entered = {
            row["provider"]: row["orders"] for row in rig.call(gateway, report).json()["data"]
        }
        require(entered[provider] == 20 + workload.weighed_orders, f"the journal has {entered}")
        work = f"Store, for each {provider} order with its events and entries"
        yield Figure(work, "bytes", [each], at_most=3500)


def soak(rig, workload):
    """Searches, lists, orders, polls, pingbacks, webhooks and refreshes, all at once."""
    control, connections = rig.sandbox()
    rig.call(control, "/gps/products/generate", {"count": workload.products})
    receiver = rig.stub(1)
    tables = sandbox_tables(connections, rate_limit=0, poll_interval=2, poll_overlap=5)
    tables |= webhook_tables(receiver) | {"server": {"public_url": "self"}}
    gateway = rig.gateway(rig.store(), tables)
    requests = product_queries(workload.queries, workload.products) + [f"{ORDERS}?limit=20"] * 5
    load = Load(requests + [(ORDERS, order_body(name)) for name in connections], callers=16)
    sizes = []

    def sample():
        ends = time.monotonic() + workload.soak_seconds / _SOAK_SLICES
        while time.monotonic() < ends:
            time.sleep(min(workload.soak_seconds / _SOAK_SLICES, 1))
            sizes.append(machine.megabytes(_worker(gateway)))

    def refresh_and_sample():
        for number in range(_SOAK_SLICES):
            rig.call(control, "/gps/products/101", {"name": f"Edition {number}"}, method="PATCH")
            rig.call(gateway, "/v1/admin/connections/gps/refresh", {})
            sample()

    worker = _worker(gateway)
    done = load.run(gateway, workload.soak_seconds + 300, until=refresh_and_sample)
    require(_worker(gateway) == worker, "the worker was replaced")
    placed = [rig.call(control, f"/{name}/calls").json()["create_order"] for name in connections]
    require(all(placed) and rig.control(receiver)["webhooks"], "orders or webhooks were missing")
    # The first quarter fills the caches.
    quarter = len(sizes) // 4
    early, late = median(sizes[quarter : 2 * quarter]), median(sizes[-quarter:])
    work = f"Worker, last quarter of {done.replies:,} requests and {sum(placed):,} orders"
    yield Figure(work, "MB", [late], "Second quarter", [early], at_most=1.02)


def _worker(gateway):
    (pid,) = machine.children(gateway.process.pid)
    return pid


def _open_orders(rig, gateway):
    connections = rig.call(gateway, "/v1/admin/connections").json()["data"]
    return sum(each["queued"] + each["unconfirmed"] + each["placed"] for each in connections)
