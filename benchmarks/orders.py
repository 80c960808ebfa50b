"""Placing and reading orders."""

import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from random import Random

from benchmarks.figures import Figure, interleaved, require
from benchmarks.load import Load, medians_in_turn, p99s, rates
from benchmarks.rig import ORDERS, stub_tables, wait_for
from benchmarks.seeding import COST_CENTRES, ORDERS_PER_CUSTOMER, order_body, seed
from benchmarks.stub import SEED

PLACING = Load([(ORDERS, order_body())], status=201, text='"status":"accepted"')
# The provider's own answer, passed on or direct.
_PASSING = replace(PLACING, text='"state":"pending"')


def orders(rig, workload):
    """Durable orders at an instant provider, beside a stateless pass-through."""
    stub = rig.stub(1)
    gateway = rig.gateway(rig.store(), stub_tables(stub))
    passing = rig.reference("pass_through", ORDERS, f"{stub.url}/api/v2/orders")
    contenders = [(PLACING, gateway), (_PASSING, passing)]
    for load, server in contenders:
        counted(rig, stub, load, server, 1)
    measures = (partial(counted, rig, stub, *each, workload.seconds) for each in contenders)
    ours, theirs = interleaved(workload.rounds, *measures)
    yield from rates("Durable orders, 64 callers", ours, "Pass-through", theirs, at_least=0.25)


def slow(rig, workload):
    """Hundreds of orders in flight at a provider that takes a second."""
    stub = rig.stub(1)
    gateway = rig.gateway(rig.store(), stub_tables(stub))
    counted(rig, stub, replace(PLACING, callers=8), gateway, 1)
    rig.control(stub, delay=1)

    def measure(load, server, ramp):
        load = replace(load, callers=workload.in_flight, ramp=ramp)
        return counted(rig, stub, load, server, workload.seconds + 2)

    for ramp, starting in ((1000, "over a second"), (0, "all at once")):
        ours, theirs = interleaved(
            min(workload.rounds, 3),
            partial(measure, PLACING, gateway, ramp),
            partial(measure, _PASSING, stub, ramp),
        )
        work = f"{workload.in_flight} orders in flight, starting {starting}"
        yield Figure(work, "p99 ms", p99s(ours), "The provider alone", p99s(theirs), at_most=1.5)


def history(rig, workload):
    """Create, read and list with ten times as many stored orders, and report on them."""
    sides = []
    for count in (workload.many_stored, workload.stored):
        store = rig.store()
        gateway = rig.gateway(store, stub_tables(rig.stub(1)))
        sides.append((gateway, _order_work(seed(gateway, store, count))))
    yield from _reports(rig, sides[0][0], workload)
    for work in sides[0][1]:
        contenders = [(loads[work], gateway) for gateway, loads in sides]
        many, few = zip(
            *(medians_in_turn(2, *contenders) for _ in range(workload.rounds)), strict=True
        )
        yield Figure(
            f"{work}, {workload.many_stored:,} stored",
            "median ms",
            list(many),
            f"{workload.stored:,} stored",
            list(few),
            at_most=1.2,
        )


def _reports(rig, gateway, workload):
    """Over the month of orders that was seeded, and the one that they were copied from."""
    since, count = f"{datetime.now(UTC) - timedelta(days=31):%Y-%m-%d}", workload.many_stored
    path = f"{ORDERS.removesuffix('orders')}reports/spend?from={since}&limit=200&group_by="
    (order,) = rig.call(gateway, f"{ORDERS}?limit=1").json()["data"]
    spent = Decimal(order["total"]["amount"]) * (count + 1)

    def page_times(group_by, values):
        times, rows, cursor = [], [], ""
        while cursor is not None:
            began = time.perf_counter()
            page = rig.call(gateway, f"{path}{group_by}&cursor={cursor}").json()
            times.append((time.perf_counter() - began) * 1000)
            rows, cursor = rows + page["data"], page["next_cursor"]
        found = (
            len({row[group_by] for row in rows} - {None}),
            sum(row["orders"] for row in rows),
            sum(Decimal(row["total"]["amount"]) for row in rows),
        )
        require(found == (values, count + 1, spent), f"the report by {group_by} comes to {found}")
        return times

    for group_by, values in (
        ("provider", 1),
        ("cost_centre", min(COST_CENTRES, count)),
        ("customer", count // ORDERS_PER_CUSTOMER + 1),
    ):
        rounds = [page_times(group_by, values) for _ in range(min(workload.rounds, 3))]
        work = f"A month's report on {count:,} orders by {group_by} ({values:,})"
        whole = list(map(sum, rounds))
        yield Figure(f"{work}, all pages ({len(rounds[0])})", "ms", whole, at_most=1000)
        if group_by == "customer":
            yield Figure(f"{work}, slowest page", "ms", list(map(max, rounds)))


def _order_work(ids):
    """One caller, who asks for orders from all over the store. Every list has a full page."""
    dice, now = Random(SEED), datetime.now(UTC)

    def reading(path, text):
        return Load([ORDERS + path() for _ in range(20_000)], callers=1, status=200, text=text)

    def listing(name, value):
        return reading(lambda: f"?limit={ORDERS_PER_CUSTOMER}&{name}={value()}", '"data":[{')

    def some_time():
        return f"{now - timedelta(days=dice.uniform(5, 29)):%Y-%m-%dT%H:%M:%SZ}"

    customers = len(ids) // ORDERS_PER_CUSTOMER
    return {
        "Read an order": reading(lambda: f"/{dice.choice(ids)}", '"id":"ord_'),
        "List by customer": listing("customer", lambda: f"e-{dice.randrange(customers)}"),
        "List by status": listing("status", lambda: dice.choice(["accepted", "fulfilled"])),
        "List by time of change": listing("updated_since", some_time),
        "Create an order": replace(PLACING, callers=1),
    }


def counted(rig, stub, load, server, seconds):
    """A round in which each answered order reached the provider, and none did so twice."""
    rig.control(stub, reset=True)
    done = load.run(server, seconds)
    seen = None

    def settled():
        nonlocal seen
        before, seen = seen, rig.control(stub)
        return before == seen and not seen["waiting"]

    wait_for(settled, "the last orders", every=0.3)
    calls = seen["calls"].get("create_order", 0)
    require(
        done.replies <= seen["orders"] == calls <= done.replies + load.callers,
        f"{done.replies} orders were answered; the provider had {seen['orders']} in {calls} calls",
    )
    return done
