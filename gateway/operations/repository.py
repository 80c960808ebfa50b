"""The repository of operations: how one is indexed, locked, scheduled and announced."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import structlog
from msgspec.structs import replace

from gateway.events import EventLog, stored_event
from gateway.ledger.journal import Journal
from gateway.ledger.records import RESTORED, BacklogState, Indexes, open_at, sortable
from gateway.ledger.repository import Repository
from gateway.ledger.rules import Conditions
from gateway.ledger.send_state import Phase
from gateway.ledger.values import Versioned
from gateway.operations.records import OPERATION_PREFIX, STEP_PREFIX, OperationRecord
from gateway.operations.top_ups import TopUpLimits, charges_of, count_against_limits
from gateway.store import Store
from providers.matching import CLOCK_SLACK
from schemas.codes import BalanceEvent
from schemas.events import OPERATION_UPDATED
from schemas.operations import OperationStatus
from schemas.supplier import ItemUpdate

log = structlog.get_logger()


def on_order(order_id: str) -> str:
    """A prefix of the index, followed by a time and the operation's key."""
    return f"f {order_id} "


class OperationRepository(Repository[OperationRecord]):
    """Stores operations, with the index entries, locks, charges and events that each implies."""

    name = "operation"
    id_prefix = OPERATION_PREFIX
    part_prefix = STEP_PREFIX
    record_type = OperationRecord
    # After a restore: from when to when operations may have been sent that this store never had.
    forgotten: tuple[float, float] | None = None
    # After a restore: above any version that receivers may have seen before it.
    min_version = 1

    def __init__(
        self, store: Store, events: EventLog, journal: Journal, *, top_up_limits: TopUpLimits
    ) -> None:
        super().__init__(store, events, journal)
        self._top_up_limits = top_up_limits

    def check_for(
        self, before: OperationRecord | None, after: OperationRecord
    ) -> Callable[[], Awaitable[Conditions]] | None:
        is_new_top_up = before is None and after.counted
        return partial(self._top_up_limits.check, after) if is_new_top_up else None

    def for_member(self, member_id: str) -> str:
        """A prefix of the index of suppliers' sales, followed by a time and the operation's key."""
        return f"m {self.store.encryptor.digest('member', member_id)[:10].hex()} "

    def indexes_for(self, record: OperationRecord) -> Indexes:
        indexes, created = Indexes.of(record), sortable(record.created_at)
        if record.order_id:
            indexes.entries.add(on_order(record.order_id) + created + record.key)
        if record.sale and not record.erased:
            indexes.entries.add(self.for_member(record.sale.member.id) + created + record.key)
        indexes.charges = charges_of(record)
        count_against_limits(record, indexes)
        for step in record.parts:
            if step.send_state.phase is not Phase.SETTLED:
                state = (
                    BacklogState.UNCONFIRMED
                    if step.send_state.outcome_unknown
                    else BacklogState.QUEUED
                )
                indexes.entries.add(open_at(step.provider, state) + created + step.id)
                indexes.locks.add(step.lock)
        return indexes

    def before_commit(
        self, before: OperationRecord | None, after: OperationRecord, now: float
    ) -> bytes | None:
        if before and before.view() != after.view():
            after.updated_at = max(now, before.updated_at)
        if after.is_suppliers:
            _forget_finished_adjustment(after)
            return None
        if all(step.status is OperationStatus.QUEUED for step in after.parts):
            return None
        if before and before.event_view() == after.event_view():
            return None
        after.version = max(after.version + 1, self.min_version)
        return stored_event(OPERATION_UPDATED, after.event_view(), after.traceparent)

    def presume_sent(self, record: OperationRecord, since: float) -> None:
        for step in record.parts:
            if step.send_state.is_waiting:
                step.mark_unconfirmed(RESTORED, self.store.now(), since=since)

    async def of_order(self, programme: str, order_id: str) -> list[Versioned[OperationRecord]]:
        return [versioned async for versioned in self.walk(programme, on_order(order_id))]

    async def being_refunded(self, programme: str, order_id: str) -> set[str]:
        """The order's fulfilments that have a cancel or a refund with no outcome yet."""
        return {
            str(step.fulfilment_id)
            for versioned in await self.of_order(programme, order_id)
            if versioned.record.is_refund
            for step in versioned.record.parts
            if step.send_state.phase is not Phase.SETTLED
        }

    async def may_repeat(self, record: OperationRecord, history: Sequence[BalanceEvent]) -> bool:
        """Whether a code's history shows what may be this very operation, lost in a restore.

        A redeem or a top-up carries no reference, so its time and its amount are all that tell.
        """
        if self.forgotten is None:
            return False
        slack = CLOCK_SLACK.total_seconds()
        earliest, latest = self.forgotten[0] - slack, self.forgotten[1] + slack
        during = [e for e in history if e.at is None or earliest <= e.at.timestamp() <= latest]
        return bool(await self.unclaimed(record, during))

    async def unclaimed(
        self, record: OperationRecord, events: Sequence[BalanceEvent]
    ) -> list[BalanceEvent]:
        """The events that look like this operation, and that no operation has as its result."""
        alike = [
            event
            for event in events
            if event.type != "activation"
            and (record.amount is None or event.amount in (None, record.amount))
        ]
        if not alike:
            return []
        steps = (step for each in [record, *await self._siblings(record)] for step in each.parts)
        claimed = {step.balance_event.id for step in steps if step.balance_event}
        return [event for event in alike if event.id not in claimed]

    async def has_refunded(self, record: OperationRecord, fulfilment_id: str) -> bool:
        # A cancel that succeeded with no call refunded nothing, if the order later turned up.
        return any(
            step.fulfilment_id == fulfilment_id and step.succeeded and step.send_state.attempts
            for other in await self._siblings(record)
            if other.is_refund
            for step in other.parts
        )

    def committed(self, before: OperationRecord | None, after: OperationRecord) -> None:
        about = {"operation_id": after.id, "order_id": after.order_id, "kind": after.kind}
        if after.status is not (before.status if before else None):
            log.info("operation_status", status=after.status, **about)
        if after.needs_review and not (before and before.needs_review):
            log.warning("needs_review", **about)

    async def _siblings(self, record: OperationRecord) -> list[OperationRecord]:
        """The other operations on the same order."""
        if record.order_id is None:
            return []
        every = await self.of_order(record.programme, record.order_id)
        return [versioned.record for versioned in every if versioned.record.key != record.key]


def _forget_finished_adjustment(record: OperationRecord) -> None:
    """Drops a settled adjustment's free text: it may name a customer, out of erasure's reach."""
    if (change := record.adjustment) and record.parts[0].send_state.phase is Phase.SETTLED:
        amount = change.update.adjustment and replace(change.update.adjustment, description=None)
        kept = ItemUpdate(status=change.update.status, adjustment=amount)
        record.adjustment = replace(change, update=kept)
