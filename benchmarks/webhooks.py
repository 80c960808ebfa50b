"""Delivering webhooks."""

import json

from benchmarks.figures import Figure, interleaved, require
from benchmarks.rig import stub_tables, wait_for, webhook_tables
from benchmarks.seeding import seed
from gateway.config.webhooks import DeliverySettings

_ENDPOINT = "/v1/programmes/staff/webhooks"
_AT_ONCE = DeliverySettings().concurrency


def webhooks(rig, workload):
    """A backlog of events to one endpoint, beside a bare loop of POSTs."""
    stub, store = rig.stub(1), rig.store()
    gateway = rig.gateway(store, stub_tables(stub) | webhook_tables(stub))
    loop = rig.reference("post_loop", "/deliver", f"{stub.url}/webhook")
    seed(gateway, store, workload.events)
    (endpoint,) = rig.call(gateway, _ENDPOINT).json()["data"]
    path = f"{_ENDPOINT}/{endpoint['id']}"

    def caught_up():
        state = rig.call(gateway, path).json()
        return not (state["backlog"] or state["replaying"] or state["oldest_undelivered_at"])

    wait_for(caught_up, "the first deliveries")
    first = rig.control(stub)
    count, event = first["webhooks"], json.loads(first["webhook"])
    require(count >= workload.events, f"{count} of {workload.events} events were delivered")

    def rate(server, path, body):
        """By the receiver's clock, from the first delivery to the last."""
        rig.control(stub, reset=True)
        rig.call(server, path, body)
        wait_for(lambda: rig.control(stub)["webhooks"] >= count, "the deliveries", every=0.25)
        wait_for(caught_up, "the deliveries to be recorded")
        return count / rig.control(stub)["webhook_seconds"]

    ours, theirs = interleaved(
        min(workload.rounds, 3),
        lambda: rate(gateway, f"{path}/replay", {"since": "2000-01-01T00:00:00Z"}),
        lambda: rate(loop, f"/deliver?count={count}&at_once={_AT_ONCE}", event),
    )
    yield Figure("Webhook deliveries", "per s", ours, "Bare POST loop", theirs, at_least=0.5)
