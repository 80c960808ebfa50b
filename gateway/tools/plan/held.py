"""Held orders that could not be bought under a new configuration."""

import contextlib
from collections import defaultdict

import msgspec

from gateway.catalogue import View
from gateway.connections import Connections
from gateway.events import EventLog
from gateway.lib.errors import Unavailable
from gateway.orders.admission import Admission
from gateway.orders.forecast import Forecast
from gateway.orders.held.check import held_orders, obstacle_to
from gateway.orders.repository import OrderRepository
from gateway.orders.rules import RULES
from gateway.store import Store
from gateway.tools.plan.inputs import PlanInputs
from schemas.orders import Reason


class HeldOrdersAtRisk(msgspec.Struct):
    """Held orders that would fail on release, all for the same reason."""

    code: str
    reason: str
    order_ids: list[str]


async def held_at_risk(store: Store, inputs: PlanInputs) -> dict[str, list[HeldOrdersAtRisk]]:
    """The held orders at risk, by the stored name of each programme in service."""
    store.names.to_current = inputs.names
    admission = Admission(RULES, inputs.new.programmes.get)
    repository, now = OrderRepository(store, EventLog(store), admission=admission), store.now()
    catalogues, found = inputs.catalogues_of(inputs.new), {}
    # These connections are never polled or called, so each counts as healthy.
    async with contextlib.aclosing(Connections(store)) as connections:
        connections.configure(inputs.new)
        for name in inputs.current.programmes:
            programme = inputs.new.programmes.get(name)
            view = View(programme, catalogues, now=now, names=inputs.names) if programme else None
            by_reason: defaultdict[Reason, list[str]] = defaultdict(list)
            forecast = Forecast(repository)
            async for versioned in held_orders(repository, name):
                try:
                    reason = await obstacle_to(versioned.record, view, connections, forecast, now)
                except Unavailable as error:
                    reason = Reason(error.code, error.detail)
                if reason:
                    by_reason[reason].append(versioned.record.id)
            groups = (HeldOrdersAtRisk(r.code, r.message or "", i) for r, i in by_reason.items())
            found[name] = sorted(groups, key=lambda each: len(each.order_ids), reverse=True)
    return found
