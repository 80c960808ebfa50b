"""Following placed orders one by one."""

import structlog

from gateway.connections import Connection, in_background
from gateway.ledger.values import Versioned
from gateway.orders.funds import note_funds
from gateway.orders.observations import is_readable, observe
from gateway.orders.poll_schedule import next_watch
from gateway.orders.records import FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.transitions import set_flag
from gateway.telemetry.links import about_order
from providers.errors import ProviderError
from providers.orders import ProviderOrder
from providers.port import ConnectionSettings
from schemas.features import Feature
from schemas.review import ReviewReason

log = structlog.get_logger()


def apply_observation(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder,
    connection: Connection | None,
    taken_at: float,
    now: float,
) -> None:
    """Applies an observation, and sets when to take the next."""
    is_first = fulfilment.observed_at is None
    was_open = fulfilment.status.under_way
    observe(order, fulfilment, seen, taken_at, now)
    if fulfilment.provider_order_id != seen.id:
        return
    if connection:
        note_funds(connection, fulfilment, seen, now, was_open=was_open)
    if connection is None or (seen.partial and is_first):
        fulfilment.watch_at = now
    elif connection.supports(Feature.ORDER_FEED) and not seen.partial:
        fulfilment.watch_at = None
    else:
        fulfilment.watch_at = next_watch(fulfilment, connection.settings, now)


def _flag_if_stuck(
    order: OrderRecord,
    fulfilment: FulfilmentRecord,
    seen: ProviderOrder | None,
    settings: ConnectionSettings,
    now: float,
) -> None:
    """After a read that the provider answered. Without this, such an order would wait unseen."""

    def is_overdue_from(moment: float | None) -> bool:
        return moment is not None and now - moment >= settings.review_after

    is_unreadable = fulfilment.is_open and not (seen and is_readable(fulfilment, seen))
    overdue = is_unreadable and is_overdue_from(fulfilment.placed_at)
    set_flag(order, fulfilment, ReviewReason.UNREADABLE, overdue, now)
    missing = (
        fulfilment.awaits_codes and not is_unreadable and is_overdue_from(fulfilment.finished_at)
    )
    set_flag(order, fulfilment, ReviewReason.CODES_MISSING, missing, now)


class Tracker:
    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository

    async def refresh(
        self,
        versioned: Versioned[OrderRecord],
        fulfilment: FulfilmentRecord,
        connection: Connection,
    ) -> Versioned[OrderRecord]:
        """Reads a placed order now and applies it. If it cannot be read, tries again later."""
        taken_at = self._repository.store.now()
        since = versioned.record.placed_no_earlier_than(fulfilment)
        answered = True
        try:
            seen = await connection.adapter.read_order(
                str(fulfilment.provider_order_id), since=since
            )
        except ProviderError as error:
            log.info("order_not_read", connection=connection.name, reason=error.code)
            seen, answered = None, False

        def apply(order: OrderRecord, now: float) -> None:
            part = order.get_part(fulfilment.id)
            if seen and seen.id == part.provider_order_id:
                apply_observation(order, part, seen, connection, taken_at, now)
            else:
                part.watch_at = next_watch(part, connection.settings, now)
            if answered:
                _flag_if_stuck(order, part, seen, connection.settings, now)

        return await self._repository.change(versioned, apply)

    async def watch(self, programme: str, connection: Connection, ids: list[str]) -> None:
        for versioned, fulfilment in await self._repository.load_parts(programme, ids):
            with (
                in_background(),
                about_order("poll", versioned.record.id, versioned.record.traceparent),
            ):
                await self.refresh(versioned, fulfilment, connection)
