"""What callers can ask of orders, and the background work that follows."""

import asyncio
import copy
from collections.abc import Callable
from functools import partial
from typing import Literal

import structlog
from msgspec import UNSET

from gateway.audit import AuditTrail
from gateway.catalogue import CatalogueService
from gateway.config import Config, ProgrammeSettings
from gateway.connections import Connection, Connections, Priority, prioritised
from gateway.ledger.idempotency import (
    NO_EARLIER_READING,
    EarlierReading,
    bought_before_restore,
    fingerprint,
    record_once,
)
from gateway.ledger.records import UNKNOWN_REQUEST, QueueKind
from gateway.ledger.registry import Registry
from gateway.ledger.scheduler import LEASE, BatchLimits, JobHandler, Scheduler
from gateway.ledger.send_state import SendState
from gateway.ledger.values import Versioned
from gateway.lib.errors import Conflict, NotFound
from gateway.lib.ids import part_id
from gateway.orders import corrections, urgent_reads
from gateway.orders.held import placing
from gateway.orders.held.approvals import Approvals
from gateway.orders.held.check import HoldCheck
from gateway.orders.held.correcting import correct_unsent, may_be_unsent
from gateway.orders.held.release import Releaser
from gateway.orders.listing import latest_with_reference
from gateway.orders.model import handover
from gateway.orders.model.records import FULFILMENT_PREFIX, FulfilmentRecord, OrderRecord
from gateway.orders.quoting.basket import Basket
from gateway.orders.recovered.completing import complete
from gateway.orders.recovered.lookalikes import Lookalikes
from gateway.orders.repository import OrderRepository
from gateway.orders.rules import spend_limits
from gateway.orders.rules.rule import Step
from gateway.orders.sender import OrderSender
from gateway.orders.tracking.feed import Feeds
from gateway.orders.tracking.open_order_sweep import OpenOrderSweep
from gateway.orders.tracking.poller import Tracker
from gateway.orders.unconfirmed.lookups import UnconfirmedLookup
from gateway.orders.views.hold import hold_view
from gateway.orders.views.order import codes_view, order_view, planned_handovers
from gateway.telemetry.links import current_traceparent, name_order
from providers.calls import READS_AT_ONCE
from providers.errors import ReadFailed
from schemas.audit import AuditAction
from schemas.codes import IssuedCode
from schemas.features import Feature
from schemas.lifecycle import PaymentStatus
from schemas.orders import OrderPreview, Quote
from schemas.requests import ContactUpdate, OrderRequest, OrderUpdate

# Seconds for which a read of codes waits to record that they were collected.
COLLECTION_TIMEOUT = 1

log = structlog.get_logger()


class OrderService:
    """Quotes, places, corrects and refreshes orders, and sets up their background work."""

    def __init__(
        self,
        repository: OrderRepository,
        connections: Connections,
        catalogues: CatalogueService,
        registry: Registry,
        scheduler: Scheduler,
        audit: AuditTrail,
        config: Callable[[], Config],
    ) -> None:
        self.repository = repository
        self.feeds = Feeds(repository, connections, registry)
        self.tracker = Tracker(repository)
        self.lookalikes = Lookalikes(repository)
        self.sender = OrderSender(repository, connections, catalogues, self.feeds, config)
        self._connections = connections
        self._catalogues = catalogues
        self._scheduler = scheduler
        self._audit = audit
        self._config = config
        self._sending = scheduler.assign(
            JobHandler(repository, QueueKind.SEND, self.sender.send_due, writes=self.sender.kind)
        )
        self.open_order_sweep = OpenOrderSweep(repository, connections, registry, self.feeds)
        self._registry = registry
        self._lookup = lookup = UnconfirmedLookup(repository, registry)
        looking_up = partial(JobHandler, repository, batch=_searches_at_once)
        first_lookups = partial(urgent_reads.run, repository, QueueKind.NEW_LOOKUP, lookup.look_for)
        scheduler.assign(looking_up(QueueKind.NEW_LOOKUP, first_lookups, newest_first=True))
        scheduler.assign(looking_up(QueueKind.LOOKUP, lookup.look_up_in_background))
        scheduler.assign(JobHandler(repository, QueueKind.WATCH, self.tracker.watch))
        first_reads = partial(urgent_reads.run, repository, QueueKind.CODES, self.tracker.read)
        scheduler.assign(JobHandler(repository, QueueKind.CODES, first_reads))
        self.releaser = Releaser(repository, connections, catalogues, registry, config)
        self.approvals = Approvals(repository, self.releaser, audit, config)
        self.hold_check = HoldCheck(repository, connections, catalogues, registry, config)
        scheduler.assign(JobHandler(repository, QueueKind.RELEASE, self.releaser.release_due))

    def quote(self, programme: str, request: OrderRequest) -> Quote:
        return self._basket(self._config().programme(programme), request, ordering=False).quote()

    async def preview(
        self,
        programme: str,
        request: OrderRequest,
        *,
        key: str,
        earlier: EarlierReading = NO_EARLIER_READING,
    ) -> OrderPreview:
        """As in `place`, a used key is reported even if its request would now be refused."""
        record_key = self.repository.key_for(programme, key)
        encryptor = self.repository.store.encryptor

        def compared_with(recorded: bytes | None) -> Literal["same", "conflict"]:
            same = recorded in (fingerprint(encryptor, request), UNKNOWN_REQUEST)
            return "same" if same or earlier.matches(encryptor, recorded) else "conflict"

        found = await self.repository.look_up(programme, record_key)
        if isinstance(found, Versioned):
            order = order_view(found.record)
            return OrderPreview(
                key=compared_with(found.record.fingerprint),
                order_id=order.id,
                status=order.status,
                total=order.total,
                hold=order.hold or UNSET,
                batch=order.batch or UNSET,
            )
        if found and not found.tombstone.sent_since:
            return OrderPreview(
                key=compared_with(found.tombstone.fingerprint),
                order_id=self.repository.id_prefix + record_key,
            )
        if earlier.refusal:
            raise earlier.refusal
        repository = self.repository
        draft = self._draft(programme, record_key, b"", "", request)
        proposal = await repository.admission.judge(Step.PLACE, None, draft, repository)
        # The day's and the month's limits are shown, not applied: a list adds up its rows itself.
        spend_key = repository.keys.spend(programme)
        return OrderPreview(
            key="new",
            allowances=proposal.allowances or UNSET,
            total=draft.total,
            spendable=await spend_limits.left(repository.store, spend_key, proposal),
            hold=hold_view(draft.hold) if draft.hold else UNSET,
            handovers=planned_handovers(draft),
            same_reference=await latest_with_reference(
                self.repository, programme, request.reference
            ),
        )

    async def place(
        self,
        programme: str,
        request: OrderRequest,
        *,
        key: str,
        client: str,
        wait: float,
        bulk: bool = False,
        batch: str | None = None,
        earlier: EarlierReading = NO_EARLIER_READING,
    ) -> tuple[OrderRecord, bool]:
        """Returns the key's order, and whether this call made it.

        A new order is sent at once, and its providers get `wait` seconds to answer. A `bulk`
        order waits its turn instead: in the store, unless its caller waits too.
        A held order is left in the store. A replay gives its `batch` to an order that has none.
        """
        left_in_store = bulk and not wait
        record_key = self.repository.key_for(programme, key)
        digest = fingerprint(self.repository.store.encryptor, request)
        self._config().programme(programme)  # an unknown one is refused before any key is read

        async def build() -> OrderRecord:
            order = self._draft(programme, record_key, digest, client, request)
            order.bulk, order.batch = bulk, batch
            for part in order.parts if left_in_store and not order.hold else ():
                part.send_state.due_at = order.created_at
            await self.lookalikes.doubt(order)
            return order

        completing = partial(complete, self._connections.current_name)
        versioned, created = await record_once(
            self.repository,
            programme,
            record_key,
            digest,
            build,
            earlier=earlier,
            complete=completing,
        )
        name_order(versioned.record.id)
        if batch and versioned.record.batch is None:
            versioned = await self.repository.change(versioned, partial(_add_to_batch, batch))
        if created and not left_in_store:
            send = self.sender.send if wait and not bulk else self.sender.send_in_turn
            with prioritised(Priority.CALLER, programme):
                versioned = await self._scheduler.run_now(self._sending, versioned, send, wait=wait)
        return versioned.record, created

    async def update(
        self, versioned: Versioned[OrderRecord], update: OrderUpdate, *, by: str
    ) -> OrderRecord:
        """Corrects details at each provider, then here. It buys nothing, so it may be repeated."""
        order, changes = versioned.record, update.recipient
        if order.lacks_request and not order.erased:  # it may have needed approval
            raise bought_before_restore(order.id, "Repeat that request first.")
        if may_be_unsent(order):
            view = self._catalogues.view(self._config().programme(order.programme))
            edit = partial(correct_unsent, update, view, self._connections, by)
            return (await self.repository.change(versioned, edit)).record
        corrections.refuse_if_under_approval(order)
        live = [part for part in order.parts if not part.status.costs_nothing]
        connections = [self._connections.needed(part.provider) for part in live]
        for connection in connections:
            connection.require(Feature.UPDATE_CUSTOMER)
        if order.erased or not live:
            raise Conflict("order_closed", "This order has ended or was erased.")
        if any(part.provider_order_id is None for part in live):
            raise not_placed()
        corrections.refuse_another_country(order, update)
        # Checked first: once a provider has the correction, it must be recorded.
        corrections.correct(corrected := copy.copy(order), update)
        if not order.imported:
            await self.repository.admission.judge(Step.CORRECT, order, corrected, self.repository)
        for part, connection in zip(live, connections, strict=True):
            versioned, unverified = await self.tracker.verify(versioned, part, connection)
            if versioned.record.get_part(part.id).is_mismatched:
                raise Conflict("order_mismatch", "The provider shows another order under its id.")
            if unverified:
                raise unverified
        if told := corrections.for_provider(order, update):
            if changes.name or changes.email or update.customer != ContactUpdate():
                versioned = await self.repository.change(
                    versioned, corrections.expect_another_recipient
                )
            for part, connection in zip(live, connections, strict=True):
                prepare = connection.adapter.prepare_update
                await connection.send_unrecorded(
                    partial(prepare, str(part.provider_order_id), told)
                )

        def apply(record: OrderRecord, now: float) -> None:
            if record.erased:
                return
            corrections.correct(record, update)
            record.note(None, now, type="operation", code="details_updated", by=by)

        return (await self.repository.change(versioned, apply)).record

    async def read_codes(self, programme: str, order_id: str, *, client: str) -> list[IssuedCode]:
        """The one way in which a code reaches a caller."""
        versioned = await self.repository.get(programme, order_id)
        order = versioned.record
        name_order(order.id)
        await self._audit.record(
            AuditAction.CODE_READ, client, programme=programme, order_id=order.id
        )
        if any(map(handover.is_uncollected, order.items)):
            try:
                async with asyncio.timeout(COLLECTION_TIMEOUT):
                    await self.repository.change(versioned, partial(handover.collect, order))
            except Exception as error:
                # Nothing here may keep the codes from the caller. The next read tries again.
                why = type(error).__name__
                log.warning("collection_not_recorded", order_id=order.id, error=why)
        return codes_view(order)

    async def refresh(self, order_id: str) -> OrderRecord:
        """Asks each provider about the order now, in whichever programme it is."""
        versioned = await self.repository.locate(order_id, self._registry.programmes)
        if versioned is None:
            raise NotFound("order")
        programme, failures = versioned.record.programme, []
        for part in versioned.record.parts:
            if part.provider_order_id is not None:
                connection = self._connections.needed(part.provider)
                versioned, failure = await self.tracker.verify(versioned, part, connection)
                failures += [failure] if isinstance(failure, ReadFailed) else []
            elif part.lookup_at is not None:
                connection = self._connections.needed(part.provider)
                await self._lookup.look_up(programme, connection, [part.id])
                versioned = await self.repository.get(programme, versioned.record.id)
                if versioned.record.get_part(part.id).lookups_failing_since:
                    failures.append(ReadFailed("lookup_failed", "the look-up did not finish"))
        if failures:
            raise failures[0]
        return versioned.record

    def _basket(
        self, programme: ProgrammeSettings, request: OrderRequest, *, ordering: bool
    ) -> Basket:
        return Basket(
            request, self._catalogues.view(programme), self._connections, ordering=ordering
        )

    def _draft(
        self, programme: str, key: str, digest: bytes, client: str, request: OrderRequest
    ) -> OrderRecord:
        """A new order, priced and, if need be, held. No rule has judged it yet."""
        settings = self._config().programme(programme)
        basket = self._basket(settings, request, ordering=True)
        now = self.repository.store.now()
        order = OrderRecord(
            key=key,
            programme=programme,
            fingerprint=digest,
            client=client,
            created_at=now,
            updated_at=now,
            traceparent=current_traceparent(),
            parts=[],
            reference=request.reference,
            customer=request.customer,
            recipient=basket.recipient,
            recipient_email_given=request.recipient.email is not None,
            options=request.options,
            payment_notes=request.payment_notes,
            metadata=request.metadata,
            local_day=spend_limits.local_day(now, settings),
            terms=basket.terms,
            cost=basket.cost,
            total=basket.total,
        )
        order.note(None, now, type="created", by=client)
        for index, draft in enumerate(basket.drafts):
            provider = draft.items[0].sourcing.provider
            deadline = now + self._connections[provider].settings.queue_deadline
            fulfilment = FulfilmentRecord(
                id=part_id(FULFILMENT_PREFIX, key, index),
                provider=provider,
                # This process starts on it at once, so it begins leased.
                send_state=SendState(due_at=now + LEASE, expires_at=deadline),
                items=draft.items,
                payment_status=PaymentStatus(request.payment_status),
            )
            order.parts.append(fulfilment)
            for passed, why in draft.passed_over:
                entry = {"provider": passed, "code": why.code, "message": why.message}
                order.note(fulfilment, now, type="route", **entry)
            if draft.items[0].reward:
                order.note(fulfilment, now, type="route", code="chosen")
        order.reprice()
        if request.send_at or settings.hold_for or settings.approval:
            encryptor = self.repository.store.encryptor
            placed_with = placing.key_hash(self._config().clients.get(client), encryptor)
            placing.apply_hold(order, request, settings, placed_with=placed_with)
        return order


def _add_to_batch(batch: str, order: OrderRecord, _: float) -> None:
    order.batch = order.batch or batch


def _searches_at_once(connection: Connection) -> BatchLimits:
    """Searches that share no calls go apart, so that a slow one delays no other."""
    if connection.adapter.searches_share_calls:
        return BatchLimits(size=200, at_once=1)
    return BatchLimits(size=1, at_once=READS_AT_ONCE)


def not_placed() -> Conflict:
    detail = "Part of this order is held, queued or unconfirmed. Try again once it is accepted."
    return Conflict("order_not_placed", detail)
