"""The review queue: cases that wait for a person, and what a person may decide."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import Any

import structlog

from gateway.admin.data.erasure import clear_sale
from gateway.audit import AuditTrail
from gateway.auth import actor_name
from gateway.connections import Connections
from gateway.ledger.records import IN_REVIEW, Part, as_datetime, is_position, name_in
from gateway.ledger.registry import SUPPLIERS, Registry
from gateway.ledger.repository import Repository
from gateway.ledger.send_state import Phase
from gateway.ledger.transaction import Locked
from gateway.ledger.values import Versioned
from gateway.lib.errors import Conflict, NotFound, Unprocessable
from gateway.lib.ids import key_in
from gateway.operations.records import OperationRecord, Step, longest_wait
from gateway.operations.repository import OperationRepository
from gateway.operations.suppliers import resembles_sale
from gateway.orders import cancelling, restoring, transitions
from gateway.orders.model import identity
from gateway.orders.model.records import FULFILMENT_PREFIX, FulfilmentRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking import observations
from gateway.orders.tracking.bills import quoted_cost
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.views.masking import codes_in, masked
from providers.matching import CLOCK_SLACK, resembles
from providers.orders import ProviderOrder, Search
from schemas.audit import AuditAction
from schemas.features import Feature
from schemas.lifecycle import Status
from schemas.orders import HistoryEntry, Reason
from schemas.pages import Page, bad_cursor
from schemas.reading import Fault, Invalid, suggestion
from schemas.review import (
    DOUBTS,
    Action,
    CaseFilter,
    CaseQuery,
    Decision,
    LinkDecision,
    ReviewCase,
    ReviewReason,
)

AnyRecord = OrderRecord | OperationRecord

_BATCH_SIZE = 100

log = structlog.get_logger()


class Review:
    """Lists the cases that wait for a person, and applies that person's decisions.

    A case's id is that of its fulfilment, or of its result in an operation.
    """

    def __init__(
        self,
        orders: OrderRepository,
        operations: OperationRepository,
        connections: Connections,
        registry: Registry,
        audit: AuditTrail,
    ) -> None:
        self._orders = orders
        self._repositories: tuple[Repository[Any], ...] = (orders, operations)
        self._connections = connections
        self._registry = registry
        self._audit = audit

    async def count(self, programme: str) -> int:
        return sum(
            [
                await repository.index.count(programme, IN_REVIEW)
                for repository in self._repositories
            ]
        )

    async def cases(self, query: CaseQuery) -> Page[ReviewCase]:
        """Oldest first. `limit` counts orders and operations, which may have several cases each."""
        if query.cursor and not is_position(query.cursor):
            raise bad_cursor()
        cases: list[ReviewCase] = []
        shown: list[str] = []
        wanted = CaseFilter(connection=query.connection, reason=query.reason)
        async with aclosing(self.waiting(wanted, after=query.cursor)) as waiting:
            async for position, record, parts in waiting:
                if len(shown) == query.limit:
                    return Page(cases, shown[-1])
                cases += [case_of(record, part) for part in parts]
                shown.append(position)
        return Page(cases, None)

    async def waiting(
        self, wanted: CaseFilter, *, after: str | None = None
    ) -> AsyncGenerator[tuple[str, AnyRecord, list[Part]]]:
        """Each record that has such cases, with its position and those parts. Oldest first."""
        if wanted.connection not in (None, *self._registry.connections):
            known = map(self._connections.current_name, self._registry.connections)
            fix = suggestion(str(wanted.connection), known)
            raise Invalid(Fault("connection", f"is not known here; {fix}"))
        while batch := await self._next_waiting(after):
            after = batch[-1][0]
            for position, record in batch:
                if parts := [p for p in (record.parts if record else ()) if _is_wanted(p, wanted)]:
                    yield position, record, parts

    async def _next_waiting(self, after: str | None) -> list[tuple[str, Any]]:
        """The next batch of positions and records in review. A record just removed is None."""
        entries = [
            (position, programme, repository)
            for repository in self._repositories
            for position, programme in await repository.index.merge(
                self._registry.partitions, [IN_REVIEW], after=after, limit=_BATCH_SIZE
            )
        ]
        first = sorted(entries, key=lambda entry: entry[0])[:_BATCH_SIZE]
        loaded = await asyncio.gather(
            *(repository.load(programme, name_in(at)) for at, programme, repository in first)
        )
        return [(at, it and it.record) for (at, *_), it in zip(first, loaded, strict=True)]

    async def case(self, case_id: str) -> ReviewCase:
        _, versioned = await self._locate(case_id)
        return case_of(versioned.record, versioned.record.get_part(case_id))

    async def decide(
        self, action: Action, case_id: str, decision: Decision, client: str
    ) -> ReviewCase:
        """Any of the actions below. A link takes a LinkDecision."""
        if action == "link":
            assert isinstance(decision, LinkDecision)
            return await self.link(case_id, decision, client)
        others = {
            "confirm": self.confirm,
            "resend": self.resend,
            "fail": self.fail,
            "dismiss": self.dismiss,
        }
        return await others[action](case_id, decision, client)

    async def link(self, case_id: str, decision: LinkDecision, client: str) -> ReviewCase:
        """Says that this provider order is the fulfilment's. It is read, then followed.

        For an `order_mismatch`, that is the order under the id that the fulfilment already has.
        """
        _, versioned = await self._locate(case_id)
        order, fulfilment = versioned.record, versioned.record.get_part(case_id)
        _require("link", order, fulfilment, decision)
        if isinstance(order, OperationRecord):
            return await self._link_sale(order, decision, client)
        # After a restore, a reward may be known to have been bought on another route.
        routes = fulfilment.found_at if fulfilment.items[0].reward else []
        is_here = not routes or fulfilment.provider in routes
        connection = self._connections.needed(fulfilment.provider if is_here else routes[0])
        taken_at = self._orders.store.now()
        since = order.placed_no_earlier_than(fulfilment)
        seen = await connection.adapter.read_order(decision.provider_order_id, since=since)
        if seen is None:
            detail = f"{connection.current_name} shows no order with that id."
            raise Unprocessable("provider_order_not_found", detail)
        taken = Conflict("provider_order_taken", "That provider order belongs to another order.")
        if await self._is_taken(fulfilment, connection.name, seen):
            raise taken
        if not (decision.force or seen.reference == case_id):
            if seen.reference:
                raise _unlike("another reference")
            if not resembles(seen, Search(order.placement(fulfilment), since), CLOCK_SLACK):
                raise _unlike("another recipient or other products, or is older than this one")

        def edit(record: OrderRecord, part: FulfilmentRecord, now: float) -> None:
            if restoring.may_adopt(part, connection.name, seen):
                restoring.adopt(record, part, connection, seen, now)
            elif part.provider != connection.name:
                detail = f"Give the order at {connection.current_name} that has this case's id."
                raise Unprocessable("provider_order_unlike", detail)
            if part.provider_order_id is None:
                observations.link(part, seen.id, now)
            part.linked_by_operator = True
            identity.accept(record, part, seen)
            apply_observation(record, part, seen, connection, taken_at, now)

        try:
            return await self._decide("link", case_id, decision, client, edit)
        except Locked:
            raise taken from None

    async def _is_taken(
        self, fulfilment: FulfilmentRecord, provider: str, seen: ProviderOrder
    ) -> bool:
        """Whether the provider's order is known to be somebody else's, which no force overrides."""
        is_placed = fulfilment.provider_order_id is not None
        other = seen.reference if seen.reference != fulfilment.id else None
        # On an order that we placed, a provider may have put a reference of its own over ours.
        if other and (not is_placed or key_in(other, FULFILMENT_PREFIX)):
            return True
        # Two fulfilments can have one id, if the connection has been pointed at another account.
        prefix = self._orders.with_provider_order(provider, seen.id)
        for programme in self._registry.programmes:
            owners = await self._orders.index.positions(programme, prefix, limit=2)
            if any(owner != fulfilment.id for owner in owners):
                return True
        return False

    async def confirm(self, case_id: str, decision: Decision, client: str) -> ReviewCase:
        """Says that an operation did happen."""

        def edit(_: OperationRecord, step: Step, now: float) -> None:
            step.unflag(ReviewReason.FOUND_AFTER_END)
            step.succeed(now)

        return await self._decide("confirm", case_id, decision, client, edit)

    async def resend(self, case_id: str, decision: Decision, client: str) -> ReviewCase:
        """Sends it once more, to the same provider. The look-ups for the first attempt go on.

        An order that was never released goes back on hold instead, where a cancel ends it.
        """

        def edit(record: AnyRecord, part: Part, now: float) -> None:
            if isinstance(record, OrderRecord) and decision.force:
                by = actor_name(client, decision.by)
                cancelling.override(record, record.get_part(part.id), now, by=by)
            if isinstance(record, OrderRecord) and record.is_unreleased:
                restoring.hold_again(record, record.get_part(part.id), now)
                return
            settings = self._connections.needed(part.provider).settings
            deadline = settings.queue_deadline
            if isinstance(record, OperationRecord):
                deadline = longest_wait(record.kind, settings)
            part.send_state.resend(now=now, expires_at=now + deadline)
            part.unflag(*DOUBTS)

        return await self._decide("resend", case_id, decision, client, edit)

    async def fail(self, case_id: str, decision: Decision, client: str) -> ReviewCase:
        """Says that it did not happen. If an order turns up all the same, that is raised."""
        reason = Reason("failed_by_operator", decision.reason)

        def edit(record: AnyRecord, part: Any, now: float) -> None:
            if isinstance(record, OrderRecord):
                transitions.end(record, part, Status.FAILED, reason, now)
            else:
                part.refuse(reason, now)

        return await self._decide("fail", case_id, decision, client, edit)

    async def dismiss(self, case_id: str, decision: Decision, client: str) -> ReviewCase:
        """Says that a person has dealt with what was raised. It cannot end an unknown outcome."""

        def edit(_: AnyRecord, part: Part, now: float) -> None:
            seen = [flag for flag in part.flags if flag not in DOUBTS]
            if isinstance(part, FulfilmentRecord):
                part.dismissed += [flag for flag in seen if flag not in part.dismissed]
            part.unflag(*seen)

        return await self._decide("dismiss", case_id, decision, client, edit)

    async def _link_sale(
        self, operation: OperationRecord, decision: LinkDecision, client: str
    ) -> ReviewCase:
        (step,) = operation.parts
        connection = self._connections.needed(step.provider)
        connection.require(Feature.SUPPLIER_ORDERS)
        seen = await connection.adapter.read_supplier_order(decision.provider_order_id)
        if seen is None:
            raise Unprocessable("provider_order_not_found", "The provider shows no such order.")
        if not (decision.force or (operation.sale and resembles_sale(seen, operation.sale))):
            raise _unlike("another member or other items")

        def edit(record: OperationRecord, part: Step, now: float) -> None:
            part.supplier_order = seen
            part.unflag(ReviewReason.FOUND_AFTER_END)
            part.succeed(now)
            if record.erased:
                clear_sale(record, now)

        return await self._decide("link", step.id, decision, client, edit)

    async def _decide(
        self,
        action: Action,
        case_id: str,
        decision: Decision,
        client: str,
        edit: Callable[[Any, Any, float], None],
    ) -> ReviewCase:
        repository, versioned = await self._locate(case_id)
        found, by = versioned.record, actor_name(client, decision.by)
        _require(action, found, found.get_part(case_id), decision)
        case = case_of(found, found.get_part(case_id))
        await self._audit.record(
            AuditAction.DECISION,
            client,
            detail=action,
            programme=None if case.programme == SUPPLIERS else case.programme,
            connection=case.provider,
            order_id=case.order_id,
            case_id=case.id,
        )

        def apply(record: AnyRecord, now: float) -> None:
            part = record.get_part(case_id)
            _require(action, record, part, decision)
            entry = HistoryEntry(
                at=as_datetime(now),
                type="review",
                fulfilment_id=part.fulfilment_id if isinstance(part, Step) else part.id,
                provider=part.provider,
                code=action,
                message=decision.reason,
                by=by,
            )
            record.history.append(entry)
            edit(record, part, now)

        record = (await repository.change(versioned, apply)).record
        log.info("review_decided", case_id=case_id, action=action, client=client)
        return case_of(record, record.get_part(case_id))

    async def _locate(self, case_id: str) -> tuple[Repository[Any], Versioned[Any]]:
        for repository in self._repositories:
            versioned = await repository.locate(case_id, self._registry.partitions)
            if versioned and versioned.record.part(case_id):
                return repository, versioned
        raise NotFound("case")


def _is_wanted(part: Part, wanted: CaseFilter) -> bool:
    has_reason = wanted.reason in part.flags if wanted.reason else bool(part.flags)
    return has_reason and wanted.connection in (None, part.provider)


def _unlike(difference: str) -> Unprocessable:
    fix = "A link cannot be undone: check the id, and set force if it is right."
    return Unprocessable("provider_order_unlike", f"That provider order has {difference}. {fix}")


def actions_for(record: AnyRecord, part: Part) -> list[Action]:
    send_state = part.send_state
    makes_order = isinstance(record, OrderRecord) or record.sale is not None
    settle: Action = "link" if makes_order else "confirm"
    actions: list[Action] = []
    if send_state.awaits_operator:
        has_landed = isinstance(part, Step) and part.acknowledged
        has_landed |= isinstance(part, FulfilmentRecord) and part.is_bought_elsewhere
        may_resend = send_state.phase is Phase.UNCONFIRMED and not has_landed
        actions += [settle, "resend", "fail"] if may_resend else [settle, "fail"]
    elif ReviewReason.HELD_AT_RESTORE in part.flags:
        actions += ["resend", "fail"]
    elif ReviewReason.FOUND_AFTER_END in part.flags or _was_failed_in_doubt(part):
        actions.append(settle)
    elif isinstance(part, FulfilmentRecord) and part.is_mismatched:
        actions.append("link")
    if any(flag not in DOUBTS for flag in part.flags):
        actions.append("dismiss")
    return actions


def _was_failed_in_doubt(part: Part) -> bool:
    unplaced = isinstance(part, FulfilmentRecord) and part.provider_order_id is None
    return unplaced and part.send_state.phase is Phase.SETTLED and part.send_state.attempts > 0


def _require(action: Action, record: AnyRecord, part: Part, decision: Decision) -> None:
    if decision.attempts not in (None, part.send_state.attempts):
        raise Conflict("case_changed", "It has been sent again since you looked. Read it afresh.")
    if action == "resend" and isinstance(record, OrderRecord):
        _require_resendable(record, record.get_part(part.id), decision)
    if action not in (allowed := actions_for(record, part)):
        if part.send_state.phase is Phase.CLAIMED:
            raise Conflict("call_in_flight", "A call is in flight. Wait for it to end or lapse.")
        instead = f"It allows {', '.join(allowed)}." if allowed else "It needs no decision."
        raise Conflict("action_not_allowed", f"This case does not allow {action}. {instead}")
    if isinstance(part, FulfilmentRecord) and isinstance(decision, LinkDecision):
        placed_as = part.provider_order_id
        if placed_as not in (None, decision.provider_order_id):
            raise Invalid(Fault("provider_order_id", f"must be {placed_as}, the id that it has"))


def _require_resendable(order: OrderRecord, part: FulfilmentRecord, decision: Decision) -> None:
    if not part.send_state.awaits_operator:
        return
    if part.is_bought_elsewhere:
        detail = "A provider already has this order, or some of its items. Link it, or fail it."
        raise Conflict("already_bought", detail)
    if (wish := part.send_state.cancel) and not (order.is_unreleased or decision.force):
        raise Conflict(
            "cancel_asked",
            f"{wish.by} has asked to cancel this order. If it never arrived, fail the case, which "
            "cancels it. To buy it all the same, resend this case alone, with force.",
        )


def case_of(record: AnyRecord, part: Any) -> ReviewCase:
    sent_at = part.send_state.first_sent_at
    shared: dict[str, Any] = {
        "id": part.id,
        "programme": record.programme,
        "provider": part.provider,
        "status": part.status.value,
        "reasons": part.flags,
        "attempts": part.send_state.attempts,
        "first_sent_at": as_datetime(sent_at) if sent_at else None,
        "actions": actions_for(record, part),
    }
    if isinstance(record, OrderRecord):
        return ReviewCase(
            kind="order",
            order_id=record.id,
            summary=", ".join(f"{item.quantity} × {item.sourcing.name}" for item in part.items),
            provider_order_id=part.provider_order_id,
            provider_status=part.provider_status,
            quoted_cost=quoted_cost(record, part),
            provider_cost=part.provider_cost,
            candidates=part.candidates,
            cancel_asked_by=part.send_state.cancel and part.send_state.cancel.by,
            last_outcome=part.reason and masked(part.reason, codes_in(record)),
            **shared,
        )
    made = record.adjustment.order_id if record.adjustment else None
    return ReviewCase(
        kind=record.kind.value,
        order_id=record.order_id,
        operation_id=record.id,
        summary=_summary(record),
        provider_order_id=part.supplier_order.id if part.supplier_order else made,
        balance_events=part.evidence,
        last_outcome=part.reason,
        **shared,
    )


def _summary(record: OperationRecord) -> str:
    if record.sale:
        return "sale of " + ", ".join(f"{it.quantity} × {it.name}" for it in record.sale.items)
    if (change := record.adjustment) and change.update.adjustment:
        return f"adjustment of {change.update.adjustment.amount:f} to item {change.item_id}"
    amount = f" {record.amount or 'the whole balance'}" if record.code else ""
    return record.kind.replace("_", " ") + amount
