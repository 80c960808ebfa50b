"""What an outage of creates alone leaves for a person to settle."""

import json
import time
from collections import Counter

from benchmarks.figures import Figure, require
from benchmarks.rig import ORDERS, sandbox_tables
from benchmarks.seeding import order_body

ORDERS_A_SECOND = 2
MOST_UNCONFIRMED = 15
# Each fault strikes the first route of a reward of its own. They share the fallback.
_FAULTS = {"gps": "error_before", "rewardops": "hang"}
_FALLBACK = "giftpro"


def outage(rig, workload):
    """Unconfirmed orders while creates fail or hang, on two gateways with default settings."""
    control, connections = rig.sandbox()
    tables = sandbox_tables(connections)
    rewards = tables["programmes"]["staff"]["rewards"]
    for name, kind in _FAULTS.items():
        rewards[name]["routes"] += rewards[_FALLBACK]["routes"]
        fault = {"kind": kind, "operation": "create_order", "probability": 1}
        rig.call(control, f"/{name}/faults", fault)
    store = rig.store()
    gateways = [rig.gateway(store, tables) for _ in range(2)]

    def place(reward, number):
        headers = {"Idempotency-Key": f"{reward}-{number}", "Prefer": "respond-async"}
        body = json.loads(order_body(reward).replace("UNIQUE", f"{reward}-{number}"))
        return rig.call(gateways[number % 2], ORDERS, body, **headers).json()["id"]

    def route_and_status(order_id):
        (fulfilment,) = rig.call(gateways[0], f"{ORDERS}/{order_id}").json()["fulfilments"]
        return fulfilment["provider"], fulfilment["status"]

    placed, started = {name: [] for name in _FAULTS}, time.monotonic()
    for number in range(workload.outage_seconds * ORDERS_A_SECOND):
        time.sleep(max(started + number / ORDERS_A_SECOND - time.monotonic(), 0))
        for name, ids in placed.items():
            ids.append(place(name, number))
    require(time.monotonic() - started < workload.outage_seconds + 5, "the orders fell behind")

    # Each create that reached a faulty provider is unconfirmed, or will be at its timeout.
    sent = {name: rig.call(control, f"/{name}/calls").json()["create_order"] for name in _FAULTS}
    for name, ids in placed.items():
        require(sent[name], f"no order reached {name}")
        work = f"{len(ids):,} orders, creates {'hang' if _FAULTS[name] == 'hang' else 'fail'}"
        yield Figure(work, "unconfirmed", [sent[name]], at_most=MOST_UNCONFIRMED)
        ends = Counter(map(route_and_status, ids))
        yield Figure(work, "fulfilled by the fallback", [ends[_FALLBACK, "fulfilled"]])
