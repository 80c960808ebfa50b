"""Sending a fulfilment, and what each of the four outcomes means for it."""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from gateway.catalogue import CatalogueService
from gateway.config import Config
from gateway.connections import Connection, Connections, WriteKind
from gateway.ledger.sender import GuardedSender
from gateway.ledger.transaction import OverLimit
from gateway.ledger.values import Versioned
from gateway.orders import absence, spend, transitions
from gateway.orders.feed import Feeds
from gateway.orders.observations import AT_CREATION
from gateway.orders.records import FulfilmentRecord, OrderRecord, Sourcing
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking import apply_observation
from providers.http import Write
from providers.orders import ProviderOrder
from schemas.orders import Reason


class OrderSender(GuardedSender[OrderRecord, FulfilmentRecord, ProviderOrder]):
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

    async def prepare(
        self, record: OrderRecord, part: FulfilmentRecord, connection: Connection
    ) -> Write[ProviderOrder]:
        placement = record.placement(part)
        # Product ids and order tokens change under a SKU while an order waits in the queue.
        lines = [
            replace(line, handle=offer.handle)
            if (offer := self._catalogues.offer(connection.name, line.sku))
            else line
            for line in placement.lines
        ]
        pingback_url = self._feeds.pingback_url(connection.name, part.id)
        return await connection.adapter.prepare_order(
            replace(placement, lines=lines, pingback_url=pingback_url)
        )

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
        # With no delay, the same route is about to work: only its token had expired.
        if delay and transitions.fail_over(
            record, part, reason, now, may_use=may_use, may_return=True
        ):
            tried_them_all = part.send_state.failed_tries > len(part.items[0].fallbacks)
            delay = min(delay, 60) if tried_them_all else 0
        part.send_state.retry(now + delay)

    def on_held(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, delay: float, now: float
    ) -> None:
        """It keeps its route, and the wait does not count as a try of that route."""
        part.reason = reason
        part.send_state.postpone(now + delay)

    def on_unknown(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, now: float
    ) -> None:
        connection, encryptor = self.connections.get(part.provider), self.repository.store.encryptor
        account = absence.account_of(connection.settings, encryptor) if connection else None
        absence.note_unknown(part, account)
        transitions.mark_unconfirmed(record, part, reason, now)

    def on_expired(
        self, record: OrderRecord, part: FulfilmentRecord, reason: Reason, now: float
    ) -> None:
        transitions.give_up(record, part, reason, now)

    async def commit_failure(
        self,
        versioned: Versioned[OrderRecord],
        part_id: str,
        edit: Callable[[OrderRecord, float], None],
    ) -> Versioned[OrderRecord]:
        """A move to a dearer route must fit the spend limits, as the order itself had to.

        A route that does not is dropped, and the edit then picks among those that remain.
        """
        programme = self._config().programmes.get(versioned.record.programme)
        limits = spend.limits_on(versioned.record, programme) if programme else {}
        while True:
            try:
                return await self.repository.change(versioned, edit, limits=limits)
            except OverLimit as over:
                drop = partial(_drop_route, part_id, over)
                versioned = await self.repository.change(versioned, drop)


def _drop_route(part_id: str, over: OverLimit, order: OrderRecord, now: float) -> None:
    too_dear = over.rejected.get_part(part_id).items[0].sourcing
    error = spend.error_for(over)
    reason = Reason(error.code, error.detail)
    transitions.drop_route(order, order.get_part(part_id), too_dear, reason, now)
