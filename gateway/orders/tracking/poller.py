"""Following placed orders one by one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import structlog

from gateway.connections import Connection, in_background
from gateway.ledger.batching import EditBatches
from gateway.ledger.records import QueueKind
from gateway.ledger.values import Versioned
from gateway.orders.model.records import FulfilmentRecord, LoadedPart, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking import overdue
from gateway.orders.tracking.bills import check_bill, follow_bill
from gateway.orders.tracking.feed_state import FeedStates
from gateway.orders.tracking.funds import note_funds
from gateway.orders.tracking.observations import AT_CREATION, observe
from gateway.orders.tracking.poll_schedule import (
    end_of_watch,
    next_backstop,
    next_watch,
    watch_after_skip,
)
from gateway.orders.urgent_reads import load_due
from gateway.telemetry.links import about_order
from providers.errors import ProviderError, ReadFailed, Refused
from providers.orders import ProviderOrder
from providers.port import BILL_TOLERANCE
from schemas.features import Feature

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
    void_before, billed = fulfilment.void_quantity, fulfilment.provider_cost
    observe(order, fulfilment, seen, taken_at, now)
    if fulfilment.provider_order_id != seen.id:
        return
    if fulfilment.provider_cost != billed:
        tolerance = connection.settings.bill_tolerance if connection else BILL_TOLERANCE
        check_bill(order, fulfilment, billed, tolerance, now, is_first=is_first)
    if taken_at == AT_CREATION:  # this store sent it, and so knows the price
        fulfilment.price_in_doubt = False
    follow_bill(order, fulfilment, now)
    if connection:
        stopped_units = fulfilment.void_quantity > void_before
        note_funds(connection, fulfilment, seen, now, stopped_units=stopped_units)
    if connection and fulfilment.observed_at == taken_at and not is_first:
        overdue.flag_after_reply(order, fulfilment, seen, connection.settings, now)
    if seen.partial:
        fulfilment.stale_since = fulfilment.stale_since or now
    elif taken_at >= (fulfilment.stale_since or 0):
        fulfilment.stale_since = None
    if connection is None or (seen.partial and is_first):
        fulfilment.watch_at = now
    else:
        fulfilment.watch_at = _next_turn(fulfilment, connection, now)


def _next_turn(fulfilment: FulfilmentRecord, connection: Connection, now: float) -> float | None:
    if fulfilment.stale_since is not None or not connection.supports(Feature.ORDER_FEED):
        return next_watch(fulfilment, connection.settings, now)
    # With a feed, a finished order's turn reads nothing. It only keeps the order on the watch
    # queue, which keeps the feed polled.
    return None if fulfilment.is_open else end_of_watch(fulfilment, connection.settings, now)


@dataclass(slots=True)
class _Reading:
    """What one read of a placed order showed, or why it failed."""

    fulfilment_id: str
    connection: Connection
    taken_at: float
    seen: ProviderOrder | None = None
    failure: ReadFailed | None = None

    def apply(self, order: OrderRecord, now: float) -> None:
        part, seen = order.get_part(self.fulfilment_id), self.seen
        settings = self.connection.settings
        if seen and seen.id == part.provider_order_id:
            apply_observation(order, part, seen, self.connection, self.taken_at, now)
        else:
            part.watch_at = next_watch(part, settings, now)
        if self.failure:
            overdue.flag_by_time(order, part, settings, now)
        elif part.observed_at != self.taken_at:  # or else `apply_observation` has done it
            overdue.flag_after_reply(order, part, seen, settings, now)


def _parts_followed(order: OrderRecord) -> int:
    return sum(part.is_open or part.watch_at is not None for part in order.parts)


class Tracker:
    """Reads placed orders from their providers by id, and applies what each read shows."""

    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository
        self._feeds = FeedStates(repository.store)
        self._batches = EditBatches(repository, _parts_followed)

    async def refresh(
        self,
        versioned: Versioned[OrderRecord],
        fulfilment: FulfilmentRecord,
        connection: Connection,
    ) -> Versioned[OrderRecord]:
        """Reads a placed order now and applies it. If it cannot be read, tries again later."""
        return (await self.verify(versioned, fulfilment, connection))[0]

    async def verify(
        self,
        versioned: Versioned[OrderRecord],
        fulfilment: FulfilmentRecord,
        connection: Connection,
    ) -> tuple[Versioned[OrderRecord], ProviderError | None]:
        """As `refresh`, and returns what to raise if the read did not settle whose order it is.

        Nothing may be sent to the provider's order then, nor if the fulfilment `is_mismatched`.
        """
        reading = await self._take_reading(versioned.record, fulfilment, connection)
        versioned = await self._repository.change(versioned, reading.apply)
        part = versioned.record.get_part(fulfilment.id)
        if reading.failure or part.is_mismatched:
            return versioned, reading.failure
        if reading.seen is None:
            return versioned, Refused("not_found", "the provider shows no such order")
        if (part.observed_at or 0) < reading.taken_at:
            return versioned, ReadFailed("unreadable_reply", "the order cannot be read in full")
        return versioned, None

    async def watch(self, programme: str, connection: Connection, ids: list[str]) -> None:
        parts = await load_due(self._repository, QueueKind.WATCH, programme, connection, ids)
        with in_background(programme):
            await self.read(connection, parts)

    async def read(self, connection: Connection, parts: list[LoadedPart]) -> None:
        for versioned, fulfilment in parts:
            with about_order("poll", versioned.record.id, versioned.record.traceparent):
                edit: Callable[[OrderRecord, float], None]
                if await self._is_left_to_feed(fulfilment, connection):
                    edit = partial(_skip_turn, fulfilment.id, connection)
                else:
                    edit = (
                        await self._take_reading(versioned.record, fulfilment, connection)
                    ).apply
                if not await self._batches.join(versioned, edit):
                    await self._repository.change(versioned, edit)

    async def _take_reading(
        self, order: OrderRecord, fulfilment: FulfilmentRecord, connection: Connection
    ) -> _Reading:
        reading = _Reading(fulfilment.id, connection, self._repository.store.now())
        try:
            reading.seen = await connection.adapter.read_order(
                str(fulfilment.provider_order_id), since=order.placed_no_earlier_than(fulfilment)
            )
        except ProviderError as error:
            log.info("order_not_read", connection=connection.name, reason=error.code)
            reading.failure = ReadFailed(error.code, str(error))
        return reading

    async def _is_left_to_feed(self, fulfilment: FulfilmentRecord, connection: Connection) -> bool:
        if connection.supports(Feature.ORDER_FEED):
            return not fulfilment.is_open and fulfilment.stale_since is None
        return (
            connection.supports(Feature.CHANGE_LIST)
            and self._repository.store.now() < next_backstop(fulfilment, connection.settings)
            and await self._feeds.covers(connection, fulfilment.current_at)
        )


def _skip_turn(fulfilment_id: str, connection: Connection, order: OrderRecord, now: float) -> None:
    fulfilment = order.get_part(fulfilment_id)
    if connection.supports(Feature.ORDER_FEED):
        fulfilment.watch_at = _next_turn(fulfilment, connection, now)
    else:
        fulfilment.watch_at = max(watch_after_skip(fulfilment, connection.settings, now), now)
    overdue.flag_by_time(order, fulfilment, connection.settings, now)
