"""Sending a fulfilment, and what each of the four outcomes means for it."""

import copy
from collections.abc import Callable, Mapping
from functools import partial

from msgspec.structs import replace

from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.connections import Connection, Connections, Priority, Readiness, WriteKind, prioritised
from gateway.ledger.rules import Refusal
from gateway.ledger.send_state import Phase
from gateway.ledger.sender import GuardedSender, Outdated
from gateway.ledger.values import Versioned
from gateway.orders import transitions
from gateway.orders.model.records import FulfilmentRecord, OrderRecord, Sourcing
from gateway.orders.quoting.handover import replan_fallback
from gateway.orders.quoting.repricing import NewPrices, PriceChanged, new_prices, reprice
from gateway.orders.repository import OrderRepository
from gateway.orders.restoring import possible_routes
from gateway.orders.tracking.feed import Feeds
from gateway.orders.tracking.observations import AT_CREATION
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.unconfirmed import auto_resend
from providers.http import Write
from providers.listings import Offer
from providers.orders import ProviderOrder
from schemas.features import Feature
from schemas.orders import Reason
from schemas.reading import Fault


class OrderSender(GuardedSender[OrderRecord, FulfilmentRecord, ProviderOrder]):
    """Sends fulfilments under the send guard, repricing or failing them over as needed."""

    kind = WriteKind.ORDER

    def __init__(
        self,
        repository: OrderRepository,
        connections: Connections,
        catalogues: CatalogueService,
        feeds: Feeds,
        config: Callable[[], Config],
    ) -> None:
        super().__init__(repository, connections)
        self._catalogues = catalogues
        self._feeds = feeds
        self._config = config

    def order_id(self, record: OrderRecord) -> str:
        return record.id

    async def send_in_turn(
        self, versioned: Versioned[OrderRecord], part_id: str
    ) -> Versioned[OrderRecord]:
        """Sends once callers and reads of codes have had their turns, writing nothing meanwhile."""
        order = versioned.record
        part = order.get_part(part_id)
        connection = self.connections.get(part.provider)
        if connection is None or part.send_state.phase is not Phase.QUEUED:
            return await self.send(versioned, part_id)
        places = connection.limiter.queued_orders
        has_to_wait = places.are_taken
        async with places.acquired(Priority.QUEUED, order.programme):
            if has_to_wait:  # reloaded, since an order cancelled meanwhile would waste a turn
                versioned = await self.repository.load(order.programme, order.key) or versioned
            with prioritised(Priority.QUEUED, order.programme):
                return await self.send(versioned, part_id)

    async def prepare(
        self, record: OrderRecord, part: FulfilmentRecord, connection: Connection
    ) -> Write[ProviderOrder]:
        # Routing avoids a last resort, but an order can reach one by waiting or by failing over.
        if connection.orders.breaker.is_last_resort and self._has_ready_route(record, part):
            raise connection.orders.refusal()
        placement, offers = record.placement(part), self._offers(part)
        # Product ids and order tokens change under a SKU while an order waits in the queue.
        lines = [
            replace(line, handle=offers[line.sku].handle) if line.sku in offers else line
            for line in placement.lines
        ]
        pingback_url = self._feeds.pingback_url(connection.name, part.id)
        write = await connection.adapter.prepare_order(
            replace(placement, lines=lines, pingback_url=pingback_url)
        )
        if self._new_prices(record, part, {**offers, **write.offers}):
            # The process that recorded the order may have had a newer catalogue than this one has.
            await self._catalogues.sync(part.provider)
            if prices := self._new_prices(record, part, {**self._offers(part), **write.offers}):
                message = "the provider's price changed again as the order was being repriced"
                raise Outdated("price_unsettled", message, partial(reprice, prices))
        return write

    def on_claimed(self, part: FulfilmentRecord, connection: Connection) -> None:
        auto_resend.note_claim(part, connection.account)

    def on_done(
        self, record: OrderRecord, part: FulfilmentRecord, result: ProviderOrder, now: float
    ) -> None:
        apply_observation(
            record, part, result, self.connections.get(part.provider), AT_CREATION, now
        )

    def on_refused(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, now: float
    ) -> None:
        def may_use(sourcing: Sourcing) -> bool:
            return sourcing.provider in self.connections

        self._replan_fallbacks(record, part, now)
        if transitions.fail_over(record, part, reason, now, may_use=may_use, may_return=False):
            part.send_state.retry(now)
        else:
            transitions.give_up(record, part, reason, now)

    def on_not_sent(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, delay: float, now: float
    ) -> None:
        def may_use(sourcing: Sourcing) -> bool:
            return self.connections.is_healthy(sourcing.provider)

        part.reason = reason
        self._replan_fallbacks(record, part, now)
        # With no delay, the same route is about to work: only its token had expired.
        if delay and transitions.fail_over(
            record, part, reason, now, may_use=may_use, may_return=True
        ):
            tried_them_all = part.send_state.failed_tries > len(part.items[0].fallbacks)
            delay = min(delay, 60) if tried_them_all else 0
        part.send_state.retry(now + delay)

    def on_throttled(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, delay: float, now: float
    ) -> None:
        """Postpones the fulfilment on the same route. The wait does not count as a failed try."""
        part.reason = reason
        part.send_state.postpone(now + delay)

    def on_unknown(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, now: float
    ) -> None:
        transitions.mark_unconfirmed(record, part, reason, now)

    def on_expired(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, now: float
    ) -> None:
        transitions.give_up(record, part, reason, now)

    def after_failure(self, connection: str) -> None:
        self._feeds.note_failed_send(connection)

    def other_routes(self, part: FulfilmentRecord) -> list[str]:
        fallbacks = [] if part.send_state.outcome_unknown else part.items[0].fallbacks
        return [sourcing.provider for sourcing in fallbacks]

    def possible_routes(self, record: OrderRecord, part: FulfilmentRecord) -> list[str]:
        programme = self._config().programmes.get(record.programme)
        return possible_routes(record, part, programme, until=self.connections.gaps.state.ended)

    async def commit_failure(
        self,
        versioned: Versioned[OrderRecord],
        part_id: str,
        edit: Callable[[OrderRecord, float], None],
    ) -> Versioned[OrderRecord]:
        """A route that a rule refuses is dropped, and the edit then picks among the rest."""
        while True:
            try:
                return await self.repository.change(versioned, edit)
            except Refusal as refusal:
                drop = partial(_drop_route, part_id, refusal)
                versioned = await self.repository.change(versioned, drop)

    async def commit_amendment(
        self, versioned: Versioned[OrderRecord], edit: Callable[[OrderRecord, float], None]
    ) -> Versioned[OrderRecord]:
        try:
            return await self.repository.change(versioned, edit)
        except Refusal as refusal:
            raise PriceChanged(refusal.detail) from None

    def _has_ready_route(self, order: OrderRecord, part: FulfilmentRecord) -> bool:
        """Whether the fulfilment could fail over to a route that needs no trial of it."""

        def is_ready(sourcing: Sourcing) -> bool:
            return self.connections.readiness(sourcing.provider) is Readiness.READY

        scratch = copy.deepcopy(order)
        return transitions.fail_over(
            scratch, scratch.get_part(part.id), Reason(""), 0, may_use=is_ready, may_return=True
        )

    def _replan_fallbacks(self, order: OrderRecord, part: FulfilmentRecord, now: float) -> None:
        """Holds a reward's other routes to today's `handover`, and drops any that fall short."""
        item, programme = part.items[0], self._config().programmes.get(order.programme)
        mode = programme.handover_for(item.reward) if programme else None
        # An unconfirmed part never fails over, and keeps its routes only for a restore's search.
        if mode is None or part.send_state.outcome_unknown:
            return
        for fallback in list(item.fallbacks):
            connection = self.connections.get(fallback.provider)
            carries = connection is not None and connection.supports(Feature.MESSAGE)
            offer = self._catalogues.offer(
                fallback.provider, fallback.qualified_sku or fallback.sku
            )
            plan = replan_fallback(order, item, fallback, offer, mode, carries_messages=carries)
            if isinstance(plan, Fault):
                transitions.drop_route(order, part, fallback, Reason(plan.code, str(plan)), now)
            else:
                item.fallbacks[item.fallbacks.index(fallback)] = replace(fallback, handover=plan)

    def _offers(self, part: FulfilmentRecord) -> dict[str, Offer]:
        return {
            each.sku: offer
            for each in (item.sourcing for item in part.items)
            if (offer := self._catalogues.offer(part.provider, each.qualified_sku or each.sku))
        }

    def _new_prices(
        self, order: OrderRecord, part: FulfilmentRecord, offers: Mapping[str, Offer]
    ) -> NewPrices | None:
        return new_prices(order, part, offers, self._config().programmes.get(order.programme))


def _drop_route(part_id: str, refusal: Refusal, order: OrderRecord, now: float) -> None:
    refused = refusal.rejected.get_part(part_id).items[0].sourcing
    reason = Reason(refusal.code, refusal.detail)
    part = order.get_part(part_id)
    # The refused edit may also have planned the route's hand-over afresh, and that was not stored.
    for fallback in list(part.items[0].fallbacks):
        if replace(fallback, handover=refused.handover) == refused:
            transitions.drop_route(order, part, fallback, reason, now)
