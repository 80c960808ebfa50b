"""After a gap: whether a provider's orders show that the store has gone back in time.

Only an order under the id of a stored record proves it. A reference is a keyed hash, so one with no
record may be ours, made after a snapshot, or another store's on the same account. Its key is then
reserved, which costs another store nothing, and a request with that key is the proof.
"""

import asyncio
from collections.abc import AsyncIterator
from enum import Enum, auto

import structlog

from gateway.admin.recovery.listing import list_since
from gateway.connections import Connection
from gateway.ledger.records import Tombstone
from gateway.ledger.registry import Registry
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Tombstoned, Versioned
from gateway.lib.ids import key_in, programme_tag
from gateway.orders.model.records import FULFILMENT_PREFIX, OrderRecord
from gateway.orders.service import OrderService
from gateway.orders.transitions import has_tried
from providers.decoding import EntriesLeftOut
from providers.orders import ProviderOrder
from schemas.features import Feature

_READ_AT_ONCE = 100

log = structlog.get_logger()


class Verdict(Enum):
    NO_SIGN = auto()
    OLD = auto()
    TRY_AGAIN = auto()


class GapCheck:
    """Lists one connection's orders since a gap began, and compares them with the store's."""

    def __init__(self, orders: OrderService, registry: Registry) -> None:
        self._repository = orders.repository
        self._feeds = orders.feeds
        self._connections = orders.sender.connections
        self._registry = registry

    async def run(self, connection: Connection, since: float) -> Verdict:
        if not connection.supports(Feature.IMPORT_ORDERS):
            return Verdict.NO_SIGN
        taken_at = self._repository.store.now()
        listing, unknown = await list_since(connection, since), []
        about = {"connection": connection.name}
        async for seen, versioned in self._with_records(list(listing.orders.values())):
            if versioned is None:
                unknown.append(seen)
            elif self._shows_loss(versioned.record, connection, seen, since):
                log.warning("unclaimed_order", order_id=versioned.record.id, **about)
                return Verdict.OLD
            elif _awaits_resend(versioned.record, seen):
                await self._feeds.apply(connection, seen, taken_at)
        if count := sum([await self._reserve(connection, seen, since) for seen in unknown]):
            detail = (
                "The provider has orders from a gateway that this store has no record of. Unless "
                "another store uses the account, run `rewards-gateway store mark-old`."
            )
            log.warning("unexplained_orders", count=count, detail=detail, **about)
            await self._connections.gaps.note_unexplained(count)
        if (error := listing.error) is None:
            return Verdict.NO_SIGN
        # Asking again would not cure these, and an ordinary restart must not need a person.
        if isinstance(error, EntriesLeftOut) or error.code == "too_many_pages":
            log.warning("gap_listing_incomplete", reason=error.code, **about)
            return Verdict.NO_SIGN
        log.warning("gap_listing_failed", reason=error.code, **about)
        return Verdict.TRY_AGAIN

    async def _with_records(
        self, listed: list[ProviderOrder]
    ) -> AsyncIterator[tuple[ProviderOrder, Versioned[OrderRecord] | None]]:
        """Reads many at once: one by one, a busy gateway would take minutes over a long list."""
        locate, programmes = self._repository.locate, self._registry.programmes
        for start in range(0, len(listed), _READ_AT_ONCE):
            batch = listed[start : start + _READ_AT_ONCE]
            found = await asyncio.gather(*(locate(it.reference or "", programmes) for it in batch))
            for pair in zip(batch, found, strict=True):
                yield pair

    def _shows_loss(
        self, order: OrderRecord, connection: Connection, seen: ProviderOrder, since: float
    ) -> bool:
        if is_unclaimed(order, connection.name, seen, since):
            return True
        # A call that is in flight in a snapshot may since have been refused, and failed over.
        # A restore clears `sent_to_account`, so what it has already found is no news.
        part = order.part(str(seen.reference))
        if not (part and part.sent_to_account and part.send_state.attempts) or part.found_at:
            return False
        claimed = self._connections.get(part.provider)
        return (
            part.send_state.phase is not Phase.SETTLED
            and claimed is not None
            # Connections of one kind may share an account, and so show each other's orders.
            and claimed.settings.kind != connection.settings.kind
            and not has_tried(order, part, connection.name)
        )

    async def _reserve(self, connection: Connection, seen: ProviderOrder, since: float) -> bool:
        """Keeps a retry from buying an order that has no record. False if it is accounted for."""
        reference, programmes = seen.reference or "", self._registry.programmes
        if (key := key_in(reference, FULFILMENT_PREFIX)) is None:
            return False
        tagged = [each for each in programmes if key.startswith(programme_tag(each))]
        # An import or an operator's link may have brought in another store's order.
        if not tagged or await self._repository.has_linked(programmes, connection.name, seen):
            return False
        return any([await self._reserve_in(each, key, connection, seen, since) for each in tagged])

    async def _reserve_in(
        self, programme: str, key: str, connection: Connection, seen: ProviderOrder, since: float
    ) -> bool:
        reference = str(seen.reference)
        while True:
            found = await self._repository.look_up(programme, key)
            if isinstance(found, Versioned):  # its caller's retry has only just come
                if is_unclaimed(found.record, connection.name, seen, since):
                    self._repository.lost_since = since
                return False
            earlier = found.tombstone if isinstance(found, Tombstoned) else None
            if earlier and not earlier.unexplained:  # retention's, or a restore's
                return False
            sent_to = dict(earlier.sent_to) if earlier else {}
            if connection.name in sent_to.get(reference, ()):
                return False
            sent_to[reference] = [*sent_to.get(reference, ()), connection.name]
            first = min(since, (earlier and earlier.sent_since) or since)
            tombstone = Tombstone(sent_since=first, sent_to=sent_to, unexplained=True)
            if await self._repository.tombstone(programme, key, tombstone, over=found):
                return True


def is_unclaimed(order: OrderRecord, connection: str, seen: ProviderOrder, since: float) -> bool:
    """Whether no claim in this record can have made `seen`, which has one of its references."""
    if (part := order.part(str(seen.reference))) is None:
        # A release since the snapshot split it off. After a restore, that is already a case.
        return not any(each.found_at for each in order.parts) and bool(order.held_parts)
    state = part.send_state
    if seen.id in part.found_before_send:  # a poll saw it first: news only if after the gap
        return (part.unconfirmed_at or 0) > since and state.phase is Phase.UNCONFIRMED
    if state.attempts or part.provider_order_id is not None:
        return False
    if state.phase is Phase.SETTLED:
        # Unless it ended after the gap with no claim ever made, a provider made what it refused.
        return part.sent_to_account is None and (part.finished_at or 0) > since
    routes = [part.provider, *(each.provider for each in part.items[0].fallbacks)]
    was_refused = connection not in routes and has_tried(order, part, connection)
    return not (was_refused and part.sent_to_account)


def _awaits_resend(order: OrderRecord, seen: ProviderOrder) -> bool:
    """A resend that is queued in a snapshot may have been made since."""
    part = order.part(str(seen.reference))
    return bool(part and part.send_state.phase is Phase.QUEUED and part.send_state.attempts)
