"""Recent orders of named rewards, priced again under a new configuration as new orders would be."""

import contextlib
import copy
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

import msgspec

from gateway.catalogue import View
from gateway.connections import Connections
from gateway.events import EventLog
from gateway.ledger.records import sortable
from gateway.lib.errors import ApiError
from gateway.orders.admission import Admission
from gateway.orders.forecast import Forecast
from gateway.orders.model.records import ItemRecord, OrderRecord
from gateway.orders.quoting.basket import Basket
from gateway.orders.quoting.stored_request import request_for
from gateway.orders.repository import EVERY, OrderRepository
from gateway.orders.rules import RULES
from gateway.orders.rules.rule import Step
from gateway.store import Store
from gateway.tools.plan.inputs import PlanInputs
from providers.port import DAY
from schemas.money import ZERO, Money
from schemas.orders import Quote
from schemas.reading import Invalid


class Cost(msgspec.Struct):
    """Totals as ordered, and as they would be. `via` counts the units that each provider gets."""

    reward: str | None
    orders: int
    before: Money
    after: Money
    via: dict[str, int]


class Refusal(msgspec.Struct):
    """Orders that would be refused for one reason.

    `reward` is null where the order as a whole is refused, as for its total.
    """

    reward: str | None
    code: str
    reason: str
    order_ids: list[str]


class Replay(msgspec.Struct):
    """One programme's recent orders, priced again.

    `totals` and `rewards` leave out the orders that are `refused` or `erased`.
    """

    days: int
    orders: int
    erased: int
    refused: int
    # One for each pair of currencies, before and after.
    totals: list[Cost]
    rewards: list[Cost]
    refusals: list[Refusal]


@dataclass(slots=True)
class _Sums:
    orders: int = 0
    before: Decimal = ZERO
    after: Decimal = ZERO
    via: Counter[str] = field(default_factory=Counter)


async def replay(store: Store, inputs: PlanInputs, days: int) -> dict[str, Replay]:
    """Recent orders priced again, by the stored name of each programme in service."""
    store.names.to_current = inputs.names
    admission = Admission(RULES, inputs.new.programmes.get)
    repository, now = OrderRepository(store, EventLog(store), admission=admission), store.now()
    catalogues, replays = inputs.catalogues_of(inputs.new), {}
    # These connections are never polled or called, so each counts as healthy.
    async with contextlib.aclosing(Connections(store)) as connections:
        connections.configure(inputs.new)
        for name in inputs.current.programmes:
            programme = inputs.new.programmes.get(name)
            view = View(programme, catalogues, now=now, names=inputs.names) if programme else None
            forecast, since = Forecast(repository), sortable(max(now - days * DAY, 0))
            # Each order is to meet the limits as the orders before it left them.
            async for versioned in repository.walk(name, EVERY, after=since, until=now):
                forecast.hide(versioned.record)
            tally = _Tally(view, connections, forecast)
            async for versioned in repository.walk(name, EVERY, after=since, until=now):
                await tally.add(versioned.record)
            replays[name] = tally.result(days)
    return replays


class _Tally:
    """Adds up one programme's replayed orders.

    `view` is None if the new configuration leaves the programme out.
    """

    def __init__(self, view: View | None, connections: Connections, forecast: Forecast) -> None:
        self._forecast = forecast
        self._view = view
        self._connections = connections
        self._orders = self._erased = self._refused = 0
        # By reward, or None for all of them, and by the currencies before and after.
        self._sums: defaultdict[tuple[str | None, str, str], _Sums] = defaultdict(_Sums)
        self._refusals: defaultdict[tuple[str | None, str, str], list[str]] = defaultdict(list)

    async def add(self, order: OrderRecord) -> None:
        items = sorted((item for item in order.items if item.reward), key=lambda i: i.position)
        self._orders += bool(items)
        if order.erased or not items:
            self._erased += bool(items)
            self._forecast.show(order)
            return
        try:
            basket = self._basket(order, items)
            await self._forecast.judge(Step.PLACE, order, _repriced(order, items, basket))
            self._add_cost(order, items, basket.quote())
        except (Invalid, ApiError) as error:
            self._refused += 1
            for refusal in dict.fromkeys(_reasons(error, items)):
                self._refusals[refusal].append(order.id)

    def result(self, days: int) -> Replay:
        costs = [
            Cost(reward, it.orders, Money(it.before, was), Money(it.after, now), dict(it.via))
            for (reward, was, now), it in self._sums.items()
        ]
        costs.sort(key=lambda cost: cost.before.amount, reverse=True)
        refusals = [Refusal(*why, order_ids) for why, order_ids in self._refusals.items()]
        return Replay(
            days=days,
            orders=self._orders,
            erased=self._erased,
            refused=self._refused,
            totals=[cost for cost in costs if not cost.reward],
            rewards=[cost for cost in costs if cost.reward],
            refusals=sorted(refusals, key=lambda each: len(each.order_ids), reverse=True),
        )

    def _basket(self, order: OrderRecord, items: list[ItemRecord]) -> Basket:
        if self._view is None:
            raise ApiError("programme_removed", "The new file has no such programme.")
        return Basket(request_for(order, items), self._view, self._connections, ordering=True)

    def _add_cost(self, order: OrderRecord, items: list[ItemRecord], quote: Quote) -> None:
        currencies = order.total.currency, quote.total.currency
        for reward in {None, *(item.reward for item in items)}:
            sums = self._sums[reward, *currencies]
            sums.orders += 1
            for item, quoted in zip(items, quote.items, strict=True):
                if reward in (None, item.reward):
                    sums.before += item.total
                    sums.after += quoted.total.amount
                    sums.via[self._connections.current_name(quoted.provider)] += item.quantity


def _repriced(order: OrderRecord, items: list[ItemRecord], basket: Basket) -> OrderRecord:
    """A copy of the order, in which these items have the basket's routes and prices.

    Its other items keep their costs, or are left out if those are in a former currency.
    """
    routes = {old.position: new for old, new in zip(items, basket.items, strict=True)}
    order = copy.deepcopy(order)
    for part in order.parts:
        for item in part.items:
            routed = routes.get(item.position, item)
            item.sourcing, item.price = routed.sourcing, routed.price
        part.provider = part.items[0].sourcing.provider
    currency = basket.cost.currency
    order.parts = [p for p in order.parts if p.items[0].sourcing.cost.currency == currency]
    order.terms = msgspec.structs.replace(basket.terms, max_total=order.terms.max_total)
    order.reprice()
    return order


def _reasons(
    error: Invalid | ApiError, items: list[ItemRecord]
) -> Iterator[tuple[str | None, str, str]]:
    """Why an order was refused, as (reward, code, reason).

    Faults that repeat these are left out.
    """
    if isinstance(error, ApiError):
        yield None, error.code, error.detail
        return
    if not any(fault.field.endswith(".reward") for fault in error.faults):
        yield from ((None, fault.code, str(fault)) for fault in error.faults)
    for at, item in enumerate(items):
        for fault in error.faults:
            if fault.field == f"items[{at}].reward":
                # The item's position is dropped, so that like refusals are grouped together.
                reason = fault.message.replace(f"{fault.field}: ", "")
                yield item.reward, fault.code, reason.replace(f"items[{at}].", "")
