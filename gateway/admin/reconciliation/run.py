"""One reconciliation of one connection. It only reads from the provider.

The list is read first, a few entries at a time, and each is compared with its record. Our own
records are walked after that, so every send that the list could show has left its mark on them.
"""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterator

from gateway.admin.reconciliation import missing
from gateway.admin.reconciliation.differences import case_state, differences
from gateway.admin.reconciliation.missing import MISSING_REASONS, MOST_MISSING
from gateway.admin.reconciliation.owners import Owner, Owners
from gateway.admin.reconciliation.period import Period
from gateway.admin.reconciliation.results import Tally
from gateway.admin.reconciliation.unknown import UnknownOrders
from gateway.connections import Connection, in_background
from gateway.ledger.records import BY_UPDATE, as_datetime, sortable
from gateway.ledger.registry import Registry
from gateway.ledger.send_state import Phase
from gateway.lib.errors import NotFound
from gateway.lib.tasks import in_batches
from gateway.operations.repository import OperationRepository
from gateway.orders.model import identity
from gateway.orders.model.records import FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.transitions import set_flag
from providers.calls import read_each
from providers.decoding import requiring_whole_lists
from providers.errors import ProviderError, ReadFailed
from providers.orders import ProviderOrder
from schemas.features import Feature
from schemas.reconciliation import DiscrepancyKind, Reconciliation
from schemas.review import ReviewReason

_AT_ONCE = 50


class ReconciliationRun:
    """One comparison of a connection's list of orders with our records, in both directions."""

    def __init__(
        self,
        connection: Connection,
        since: float,
        orders: OrderRepository,
        operations: OperationRepository,
        registry: Registry,
    ) -> None:
        self._connection = connection
        self._orders = orders
        self._registry = registry
        self._owners = Owners(connection.name, orders, operations, registry)
        self._began = orders.store.now()
        self._period = Period(since, self._began - connection.settings.poll_overlap)
        # A provider with a feed shows each order in full there, and may have no other read.
        self._reads_singly = not connection.supports(Feature.ORDER_FEED)
        self._tally = Tally()
        self._unknown = UnknownOrders(self._tally)
        # The ids of what has been judged. Nothing else here grows with the number of orders.
        self._met: set[str] = set()
        self._any_shown: Owner | None = None

    async def run(self) -> Reconciliation:
        tally = self._tally
        with in_background():
            with self._noting_failure(), requiring_whole_lists():
                await self._read_list()
            lacking, unlisted = await self._walk_records()
            if lacking and not tally.problem:
                with self._noting_failure():
                    await self._confirm_missing(lacking, unlisted)
        self._unknown.report()
        return Reconciliation(
            connection=self._connection.name,
            since=as_datetime(self._period.since),
            started_at=as_datetime(self._began),
            finished_at=as_datetime(self._orders.store.now()),
            verdict=tally.verdict,
            problem=tally.problem,
            compared=tally.compared,
            in_flight=tally.in_flight,
            counts=tally.counts,
            discrepancies=tally.discrepancies,
        )

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except ProviderError as error:
            self._tally.problem = str(error)

    async def _read_list(self) -> None:
        if not self._connection.supports(Feature.IMPORT_ORDERS):
            raise ReadFailed("not_supported", "this provider cannot list its orders")
        start = self._period.list_from
        await self._owners.load_sales(start.timestamp())
        async for batch in in_batches(self._connection.adapter.all_orders_since(start), _AT_ONCE):
            await read_each(self._consider, batch)

    async def _consider(self, seen: ProviderOrder) -> None:
        owner = await self._owners.of(seen)
        if self._needs_full_read(seen, owner):
            since = self._period.list_from
            seen = await self._connection.adapter.read_order(seen.id, since=since) or seen
            owner = await self._owners.of(seen)
        if owner is None:
            await self._note_unknown(seen)
        elif owner.part.provider_order_id != seen.id:
            await self._note_extra(owner, seen)
        elif owner.part.provider == self._connection.name:
            await self._compare(owner, seen)

    def _needs_full_read(self, seen: ProviderOrder, owner: Owner | None) -> bool:
        """Whether a list entry, which may omit the reference, shows too little to tell whose."""
        if not self._reads_singly or seen.reference or not seen.partial:
            return False
        if owner is None:
            return self._period.covers_theirs(seen)
        is_unclear = identity.shows_too_little(owner.order, owner.part, seen)
        return is_unclear and self._period.expects(owner)

    async def _note_unknown(self, seen: ProviderOrder) -> None:
        if (
            self._period.covers_theirs(seen)
            and self._is_new(seen.id)
            and not await self._owners.is_known_otherwise(seen)
        ):
            self._unknown.add(seen, await self._owners.explain(seen))

    async def _note_extra(self, owner: Owner, seen: ProviderOrder) -> None:
        """Handles an order that has our reference, but is not the one linked to the fulfilment."""
        is_covered = self._period.covers_theirs(seen) or self._period.covers_ours(owner)
        if not (is_covered and self._is_new(seen.id)):
            return

        def edit(order: OrderRecord, part: FulfilmentRecord, now: float) -> None:
            if part.provider == self._connection.name and part.provider_order_id != seen.id:
                apply_observation(order, part, seen, self._connection, self._began, now)
            # An order that was there before we sent ours is already before an operator.
            if (reason := _reason_for_extra(part, seen)) and seen.id not in part.found_before_send:
                message = f"order {seen.id} at {self._connection.current_name} has our reference"
                set_flag(order, part, reason, True, now, message)

        owner = await self._change(owner, edit)
        if reason := _reason_for_extra(owner.part, seen):
            linked = owner.part.provider_order_id
            kind: DiscrepancyKind = "duplicate" if linked else "status"
            detail = f"ours is {linked}" if linked else "we ended it as never bought"
            if owner.part.provider != self._connection.name:
                detail += " at another connection"
            case = case_state(owner.part, reason) or "closed"
            self._tally.add(owner.discrepancy(kind, seen.id, detail=detail, case=case))

    async def _compare(self, owner: Owner, listed: ProviderOrder) -> None:
        self._any_shown = owner
        if not (self._period.expects(owner) and self._is_new(owner.part.id)):
            return
        self._tally.compared += 1
        was_missing = case_state(owner.part, *MISSING_REASONS)
        if not (was_missing or differences(owner, listed, self._began)):
            return
        if not self._reads_singly:
            await self._bring_up_to_date(owner, listed, self._began)
            return
        # This provider's list may lag or show less, so only a read by id may change a record.
        taken_at = self._orders.store.now()
        seen = await missing.read_one(self._connection, owner)
        if seen and owner.is_shown_by(seen):
            await self._bring_up_to_date(owner, seen, taken_at)
        else:
            detail = "it is listed, but a read by its id does not show it"
            self._tally.add(owner.discrepancy("status", listed.id, detail=detail))

    async def _bring_up_to_date(self, owner: Owner, seen: ProviderOrder, taken_at: float) -> None:
        for difference in differences(owner, seen, taken_at):
            self._tally.add(difference)
        await self._apply(owner, seen, taken_at)

    async def _walk_records(self) -> tuple[int, list[Owner]]:
        """Counts our orders that are not listed and have no case, and returns the first few."""
        lacking, unlisted = 0, []
        async for owner in self._changed_in_period():
            is_expected = self._period.expects(owner)
            self._unknown.explain_by(owner, is_recent=not is_expected)
            if not (self._period.covers_ours(owner) and self._is_new(owner.part.id)):
                continue
            if not is_expected:
                self._tally.in_flight += _may_have_arrived(owner.part)
            elif case_state(owner.part, *MISSING_REASONS):
                self._note_missing(owner)
            elif (lacking := lacking + 1) <= MOST_MISSING:
                unlisted.append(owner)
        return lacking, unlisted

    async def _changed_in_period(self) -> AsyncIterator[Owner]:
        """Our fulfilments, by their last change: an order may be sent long after it is made."""
        orders, after = self._orders, sortable(self._period.since)
        for programme in self._registry.programmes:
            async for versioned in orders.walk(programme, BY_UPDATE, after=after):
                for part in versioned.record.parts:
                    if part.provider == self._connection.name:
                        yield Owner(versioned, part)

    async def _confirm_missing(self, lacking: int, unlisted: list[Owner]) -> None:
        if lacking > MOST_MISSING:
            first = unlisted[0].part.provider_order_id
            raise missing.incomplete(lacking, f"which is too many to believe; one is {first}")
        control = await missing.control_before(unlisted, self._orders, self._registry)
        taken_at = self._orders.store.now()
        shown = await missing.ask_again(self._connection, unlisted, control or self._any_shown)
        left_out = None
        for owner, seen in zip(unlisted, shown, strict=True):
            if seen and owner.is_shown_by(seen):
                self._tally.compared += 1
                await self._bring_up_to_date(owner, seen, taken_at)
                left_out = seen.id if self._period.must_list(owner) else left_out
            else:
                await self._raise_missing(owner, seen, taken_at)
        if left_out:  # a list that omits one order may have omitted a duplicate too
            raise ReadFailed("incomplete_list", f"the list left out order {left_out}, which exists")

    async def _raise_missing(self, owner: Owner, other: ProviderOrder | None, at: float) -> None:
        """Opens a case for a missing order. `other` is a stranger's order shown under its id."""

        def edit(order: OrderRecord, part: FulfilmentRecord, now: float) -> None:
            if (part.observed_at or 0) < self._began:  # or else a poll has just seen it
                message = f"the provider shows no order {part.provider_order_id}"
                set_flag(order, part, ReviewReason.MISSING, True, now, message)

        owner = await (self._apply(owner, other, at) if other else self._change(owner, edit))
        if not case_state(owner.part, *MISSING_REASONS):
            message = f"order {owner.part.provider_order_id} is shown only some of the time"
            raise ReadFailed("incomplete_list", message)
        self._note_missing(owner)

    def _note_missing(self, owner: Owner) -> None:
        part = owner.part
        detail = "the provider shows another order under its id" if part.is_mismatched else None
        case = case_state(part, *MISSING_REASONS)
        id = str(part.provider_order_id)
        self._tally.add(owner.discrepancy("missing", id, detail=detail, case=case))

    async def _apply(self, owner: Owner, seen: ProviderOrder, taken_at: float) -> Owner:
        def edit(order: OrderRecord, part: FulfilmentRecord, now: float) -> None:
            apply_observation(order, part, seen, self._connection, taken_at, now)

        return await self._change(owner, edit)

    async def _change(
        self, owner: Owner, edit: Callable[[OrderRecord, FulfilmentRecord, float], None]
    ) -> Owner:
        try:
            versioned = await self._orders.change(
                owner.versioned, lambda order, now: edit(order, order.get_part(owner.part.id), now)
            )
        except NotFound:  # retention got there first
            return owner
        return Owner(versioned, versioned.record.get_part(owner.part.id))

    def _is_new(self, id: str) -> bool:
        """A list and an index can both repeat an entry."""
        is_new = id not in self._met
        self._met.add(id)
        return is_new


def _reason_for_extra(part: FulfilmentRecord, seen: ProviderOrder) -> ReviewReason | None:
    """None if it is the fulfilment's own order, or may yet turn out to be."""
    if part.send_state.phase is not Phase.SETTLED or part.provider_order_id == seen.id:
        return None
    return ReviewReason.DUPLICATE if part.provider_order_id else ReviewReason.FOUND_AFTER_END


def _may_have_arrived(part: FulfilmentRecord) -> bool:
    is_unsettled = part.send_state.phase is not Phase.SETTLED
    return part.provider_order_id is not None or (is_unsettled and part.send_state.attempts > 0)
