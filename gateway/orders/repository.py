"""The repository of orders: how one is indexed, scheduled and announced."""

import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import lru_cache

import structlog

from gateway.events import EventLog, stored_event
from gateway.ledger.index import BATCH_SIZE
from gateway.ledger.journal import Journal
from gateway.ledger.journal_backfill import JournalBackfill
from gateway.ledger.postings import Charges
from gateway.ledger.records import BacklogState, Indexes, Job, QueueKind, open_at, sortable
from gateway.ledger.repository import Repository
from gateway.ledger.rules import Conditions
from gateway.ledger.values import Versioned
from gateway.lib import folding
from gateway.lib.ids import key_in
from gateway.orders import cancelling, mailing, restoring, urgent_reads
from gateway.orders.admission import Admission, step_of
from gateway.orders.model import identity
from gateway.orders.model.charges import charges_of
from gateway.orders.model.handover import awaits_handover, has_failed
from gateway.orders.model.records import (
    FULFILMENT_PREFIX,
    ORDER_PREFIX,
    FulfilmentRecord,
    LoadedPart,
    OrderRecord,
)
from gateway.orders.rules import spend_limits
from gateway.orders.transitions import presume_sent, reroute
from gateway.orders.views.hold import hold_event
from gateway.orders.views.order import event_fields, event_view, line_fields
from gateway.store import Store
from gateway.telemetry import metrics
from providers.orders import ProviderOrder
from schemas.events import ORDER_CREATED, ORDER_UPDATED
from schemas.lifecycle import Status
from schemas.review import DISCREPANCIES, ReviewReason

log = structlog.get_logger()
_logs_level = logging.getLogger(__name__).isEnabledFor

# What follows a prefix of the index is a time and the order's key, unless it says otherwise.
EVERY = "a "
AWAITING_APPROVAL = "v "
AT_RISK = "w "
# Erased orders that still have their recipient's hash. The time is when that is to go.
TO_FORGET = "x "
# Orders with a code that nobody has handed over, or whose e-mail failed. The time is since when.
HANDOVER_WAITING = "h "
HANDOVER_FAILED = "j "


def with_status(status: Status) -> str:
    return f"s {status} "


def referenced_at(connection: str) -> str:
    """Placed fulfilments that showed our reference. Followed by when each was sent, and its id."""
    return f"f {connection} "


def with_discrepancy(connection: str, reason: ReviewReason) -> str:
    """Fulfilments with a case for one of DISCREPANCIES. Followed by the id of each."""
    return f"d {connection} {reason} "


def for_customer_hash(customer_hash: str) -> str:
    return f"c {customer_hash} "


class OrderRepository(Repository[OrderRecord]):
    """Stores orders, with the index entries, queued work, spend and events that each implies."""

    name = "order"
    id_prefix = ORDER_PREFIX
    part_prefix = FULFILMENT_PREFIX
    record_type = OrderRecord
    # After a restore: above any version that receivers may have seen before it.
    min_version = 1
    # After a restore: when the backup began, and when it was restored.
    forgotten: tuple[float, float] | None = None

    def __init__(
        self,
        store: Store,
        events: EventLog,
        journal: Journal | None = None,
        *,
        admission: Admission,
    ) -> None:
        super().__init__(store, events, journal)
        self.admission = admission
        self._backfill = JournalBackfill(store, self.journal, [self])
        # An order is indexed afresh by each of its commits, and these come close together.
        self._prefix = lru_cache(maxsize=4096)(self._hashed)

    def with_reference(self, reference: str) -> str:
        return self._prefix("r", reference)

    def in_batch(self, batch: str) -> str:
        return self._prefix("b", folding.identity(batch))

    def for_customer(self, customer_id: str) -> str:
        return self._prefix("c", customer_id)

    def customer_hash(self, customer_id: str) -> str:
        return self.for_customer(customer_id).split()[1]

    def for_recipient(self, email: str) -> str:
        return self._prefix("e", email.lower())

    def for_recipient_id(self, recipient_id: str) -> str:
        return self._prefix("i", recipient_id)

    def recovered_for(self, email: str, name: str | None = None) -> str:
        """Lists the recovered orders that went to this address and, if given, this name."""
        return self._prefix("g", email.lower(), folding.identity(name or ""))

    def recipient_of(self, order: OrderRecord) -> str | None:
        """The prefix that lists the orders of the person whose allowance it uses."""
        recipient = order.recipient
        if recipient.id:
            return self.for_recipient_id(recipient.id)
        return self.for_recipient(recipient.email) if recipient.email else order.erased_recipient

    def with_provider_order(self, connection: str, provider_order_id: str) -> str:
        """Followed by the fulfilment's id."""
        return self._prefix("p", connection, provider_order_id)

    def with_code(self, code: str) -> str:
        """Followed by the fulfilment's id."""
        return self._prefix("k", code.upper())

    async def find_fulfilment(
        self, programmes: Sequence[str], prefix: str
    ) -> tuple[Versioned[OrderRecord], FulfilmentRecord] | None:
        """By a prefix from `with_provider_order` or `with_code`."""
        for programme in programmes:
            for fulfilment_id in await self.index.positions(programme, prefix, limit=1):
                versioned = await self.load(
                    programme, str(key_in(fulfilment_id, FULFILMENT_PREFIX))
                )
                if versioned and (fulfilment := versioned.record.part(fulfilment_id)):
                    return versioned, fulfilment
        return None

    async def find_linked(
        self, programmes: Sequence[str], connection: str, seen: ProviderOrder
    ) -> LoadedPart | None:
        """The fulfilment that has this very order, and not a former account's under its id."""
        prefix = self.with_provider_order(connection, seen.id)
        for programme in programmes:
            ids = await self.index.positions(programme, prefix, limit=BATCH_SIZE)
            for versioned, part in await self.load_parts(programme, ids):
                if not identity.difference(versioned.record, part, seen):
                    return versioned, part
        return None

    async def has_linked(
        self, programmes: Sequence[str], connection: str, seen: ProviderOrder
    ) -> bool:
        return await self.find_linked(programmes, connection, seen) is not None

    async def require_indexed(self, programme: str) -> None:
        """Raises Unavailable until an earlier release's orders are listed by e-mail address."""
        await self._backfill.require(programme)

    def check_for(
        self, before: OrderRecord | None, after: OrderRecord
    ) -> Callable[[], Awaitable[Conditions]] | None:
        if (step := step_of(before, after)) is None:
            return None

        async def check() -> Conditions:
            return (await self.admission.judge(step, before, after, self)).conditions

        return check

    def indexes_for(self, record: OrderRecord) -> Indexes:
        lists = [EVERY, with_status(record.status)]
        if record.reference:
            lists.append(self.with_reference(record.reference))
        if record.batch:
            lists.append(self.in_batch(record.batch))
        if record.customer.id:
            lists.append(self.for_customer(record.customer.id))
        # An earlier release wrote no such entry, so the commit that journals it must add one.
        if record.recipient.email and record.journaled:
            lists.append(self.for_recipient(record.recipient.email))
        if record.recipient.id:
            lists.append(self.for_recipient_id(record.recipient.id))
        if record.recovery:
            lists += record.recovery.recipient_hashes
        position = sortable(record.created_at) + record.key
        indexes = Indexes.of(record)
        indexes.entries.update([prefix + position for prefix in lists])
        if record.erased_recipient:
            indexes.entries.add(record.erased_recipient + position)
            indexes.entries.add(TO_FORGET + sortable(record.erased_recipient_until) + record.key)
        indexes.charges = self._charges(record)
        indexes.spend = spend_limits.counters_for(record, indexes.charges)
        _index_handovers(record, indexes)
        if record.hold:
            _index_hold(record, position, indexes)
        for fulfilment in record.parts:
            indexes.entries.update(
                [prefix + fulfilment.id for prefix in self._prefixes(record, fulfilment)]
            )
            if fulfilment.linked_by_operator:
                # Two operators at once cannot link one provider order to two fulfilments.
                indexes.locks.add(
                    self.with_provider_order(fulfilment.provider, str(fulfilment.provider_order_id))
                )
            urgent_reads.add_jobs(indexes, record, fulfilment)
        mailing.add_job(indexes, record)
        return indexes

    def before_commit(
        self, before: OrderRecord | None, after: OrderRecord, now: float
    ) -> bytes | None:
        cancelling.apply_wishes(after, now)
        if before and before.metadata and not after.metadata:
            after.erased_labels = list(self.journal.labels.of(before.metadata))
        if before and before.customer.id and not after.customer.id:
            after.erased_customer = self._journal_customer(before)
        if after.recovery and after.erased and not after.erased_recipient:
            after.recovery.recipient_hashes = []
        mailing.plan(before, after, now)
        is_first = before is None or before.lacks_request != after.lacks_request
        has_event = (
            before is None
            or is_first
            or event_fields(before) != event_fields(after)
            or line_fields(before) != line_fields(after)
            or (after.hold and _hold_has_changed(before, after))
        )
        if before and (has_event or before.history[-1:] != after.history[-1:]):
            after.updated_at = max(now, before.updated_at)
        if not has_event:
            return None
        after.version = max(after.version + 1, self.min_version)
        # An event would state a recovered order's points, total and item ids, which are not known.
        if after.lacks_request or (before is None and after.imported):
            return None
        kind = ORDER_CREATED if is_first else ORDER_UPDATED
        return stored_event(kind, event_view(after), after.traceparent)

    def presume_sent(self, record: OrderRecord, since: float) -> None:
        mailing.note_restore(record, self.store.now())
        restoring.mark_possibly_sent(record, since, self.store.now())
        for fulfilment in record.parts:
            presume_sent(record, fulfilment, since, self.store.now())

    def reroute(self, record: OrderRecord, sent_to: Mapping[str, Sequence[str]]) -> None:
        current_name = self.store.names.to_current.connection
        restoring.note_sent(record, sent_to, self.store.now())
        for fulfilment in record.parts:
            if found_at := sent_to.get(fulfilment.id):
                reroute(record, fulfilment, found_at, self.store.now(), current_name=current_name)

    def committed(self, before: OrderRecord | None, after: OrderRecord) -> None:
        mailing.report(before, after)
        if before and before.version == after.version:
            return
        if (status := after.status) is not (before.status if before else None):
            metrics.ORDER_STATUS_CHANGES.labels(after.programme, status).inc()
            if _logs_level(logging.DEBUG):
                log.debug(
                    "order_status", order_id=after.id, programme=after.programme, status=status
                )
        if before and after.hold and _has_failure(after) and not _has_failure(before):
            metrics.HELD_ORDER_FAILURES.labels(after.programme).inc()
            log.warning("held_order_failed", order_id=after.id, programme=after.programme)
        for at, fulfilment in enumerate(after.parts):
            was = before.parts[at] if before and at < len(before.parts) else None
            if before and before.lacks_request:
                was = before.part(fulfilment.id)
            about = {"order_id": after.id, "connection": fulfilment.provider}
            if fulfilment.status is Status.UNCONFIRMED and not (
                was and was.send_state.outcome_unknown
            ):
                reason = fulfilment.reason and fulfilment.reason.code
                log.warning("fulfilment_unconfirmed", reason=reason, **about)
            if was and was.send_state.automatic_resends < fulfilment.send_state.automatic_resends:
                log.warning("resent_as_absent", **about)
            for flag in set(fulfilment.flags) - set(was.flags if was else ()):
                log.warning("needs_review", reason=flag, **about)
                if flag is ReviewReason.UNFAMILIAR_STATUS:
                    metrics.UNFAMILIAR_STATUSES.labels(fulfilment.provider).inc()
                elif flag is ReviewReason.BILL_EXCEEDS_QUOTE:
                    metrics.BILLS_OVER_QUOTE.labels(fulfilment.provider).inc()

    def _charges(self, order: OrderRecord) -> Charges:
        return Charges(
            charges_of(order),
            imported=order.imported,
            provisional=order.lacks_request,
            customer=self._journal_customer(order),
            labels=self.journal.labels.of(order.metadata) or dict.fromkeys(order.erased_labels),
        )

    def _journal_customer(self, order: OrderRecord) -> bytes:
        customer = order.customer.id
        return bytes.fromhex(self.customer_hash(customer)) if customer else order.erased_customer

    def _prefixes(self, order: OrderRecord, fulfilment: FulfilmentRecord) -> list[str]:
        provider, send_state = fulfilment.provider, fulfilment.send_state
        prefixes = [
            self.with_code(asset.value)
            for item in fulfilment.items
            for asset in item.assets
            if asset.type == "code"
        ]
        if fulfilment.provider_order_id is not None:
            prefixes.append(self.with_provider_order(provider, fulfilment.provider_order_id))
        if fulfilment.flags and order.journaled:  # an earlier release wrote no such entry
            flags = (flag for flag in fulfilment.flags if flag in DISCREPANCIES)
            prefixes += [with_discrepancy(provider, flag) for flag in flags]
        has_our_reference = fulfilment.provider_reference == fulfilment.id
        if has_our_reference and send_state.first_sent_at and not order.erased:
            prefixes.append(referenced_at(provider) + sortable(send_state.first_sent_at))
        if send_state.outcome_unknown:
            since = send_state.first_sent_at or order.created_at
            prefixes.append(open_at(provider, BacklogState.UNCONFIRMED) + sortable(since))
        elif order.hold and send_state.on_hold:
            due_at = max(order.hold.ends_at, order.hold.excused_until or 0)
            prefixes.append(open_at(provider, BacklogState.HELD) + sortable(due_at))
        elif fulfilment.is_open:
            state = (
                BacklogState.QUEUED if fulfilment.provider_order_id is None else BacklogState.PLACED
            )
            since = (order.hold and order.hold.released_at) or order.created_at
            prefixes.append(open_at(provider, state) + sortable(since))
        return prefixes

    def _hashed(self, kind: str, *values: str) -> str:
        """The index is not encrypted, so it has only keyed hashes of such values."""
        return f"{kind} {self.store.encryptor.digest(kind, *values)[:10].hex()} "


def _index_handovers(order: OrderRecord, indexes: Indexes) -> None:
    if order.erased:  # there is nobody left to hand anything to
        return
    for prefix, applies in ((HANDOVER_WAITING, awaits_handover), (HANDOVER_FAILED, has_failed)):
        times = [i.handover.at or 0 for i in order.items if i.handover and applies(i)]
        times += mailing.failed_notices(order) if prefix == HANDOVER_FAILED else []
        if times:
            indexes.entries.add(prefix + sortable(min(times)) + order.key)


def _index_hold(order: OrderRecord, position: str, indexes: Indexes) -> None:
    if order.is_reserved:
        indexes.charges = None
    if order.awaits_approval:
        indexes.entries.add(AWAITING_APPROVAL + position)
    if order.is_at_risk:
        indexes.entries.add(AT_RISK + position)
    if (due_at := order.hold_due_at) is not None:
        first = order.held_parts[0]
        indexes.due[Job(QueueKind.RELEASE, first.provider, first.id)] = due_at


def _has_failure(order: OrderRecord) -> bool:
    return any(item.status is Status.FAILED for item in order.items)


def _hold_has_changed(before: OrderRecord, after: OrderRecord) -> bool:
    was, now = (order.hold and hold_event(order.hold, order) for order in (before, after))
    return was != now
