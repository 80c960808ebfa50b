"""The end of a hold: the order joins the queue, waits, expires or fails. Each is one commit.

Whatever else befalls a held order commits over the same record, so exactly one of them wins.
"""

from collections.abc import Callable, Iterator
from datetime import date
from functools import partial

from gateway.catalogue import CatalogueService
from gateway.config import Config, ProgrammeSettings
from gateway.connections import Connection, Connections
from gateway.ledger.registry import Registry
from gateway.ledger.rules import Refusal
from gateway.ledger.values import Versioned
from gateway.lib.days import day_at
from gateway.lib.errors import Unavailable, Unprocessable
from gateway.orders import restoring, transitions
from gateway.orders.held.placing import approval_for, limit_to_approved
from gateway.orders.held.routing import PROGRAMME_REMOVED, awaits_stock, route_again, why_not_bought
from gateway.orders.model.records import HoldRecord, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.telemetry.links import about_order
from providers.port import DAY
from schemas.holds import ApprovalDecision
from schemas.lifecycle import Status
from schemas.orders import Reason
from schemas.reading import Invalid

# The most seconds between tries of a release that is waiting for something to pass.
_LONGEST_PAUSE = 300

EXPIRED = Reason("approval_expired", "nobody approved it in time")


class Releaser:
    """Ends holds as they fall due: prices each order again and queues it, or else ends it."""

    def __init__(
        self,
        repository: OrderRepository,
        connections: Connections,
        catalogues: CatalogueService,
        registry: Registry,
        config: Callable[[], Config],
    ) -> None:
        self._repository = repository
        self._connections = connections
        self._catalogues = catalogues
        self._settings_history = registry.settings_history
        self._config = config

    async def release_due(self, programme: str, _: Connection, part_ids: list[str]) -> None:
        """Handles the release queue, each order in the trace of the request that made it."""
        for versioned, _part in await self._repository.load_parts(programme, part_ids):
            order = versioned.record
            with about_order("release", order.id, order.traceparent):
                await self.release(versioned)

    async def release(self, versioned: Versioned[OrderRecord]) -> Versioned[OrderRecord]:
        """Does whatever has fallen due, if anything. Any number of callers may do so at once."""
        change, order = self._repository.change, versioned.record
        if await self._is_stopped_by_gap(order):
            return versioned  # it comes up again when its lease ends
        if order.awaits_approval:
            return await change(versioned, expire_if_due)
        now = self._repository.store.now()
        time_left = self._time_left(order, now)
        # In a rolling change of configuration, another gateway may still have the programme.
        if (programme := self._config().programmes.get(order.programme)) is None:
            return await self._wait_or_fail(versioned, PROGRAMME_REMOVED, time_left)
        # Under newer settings, or with its product back, it may go through as it was accepted.
        may_pass = time_left > 0 and (
            await self._settings_history.has_newer(order.programme, programme)
            or awaits_stock(order, self._catalogues.view(programme))
        )
        today = day_at(now, programme.time_zone)
        try:
            return await change(versioned, partial(self._release, programme, today, may_pass))
        except (Invalid, Unavailable, Unprocessable) as error:
            if isinstance(error, Refusal) and error.passes_at:
                wait = min(error.passes_at - now, time_left)
            else:
                wait = time_left if may_pass or isinstance(error, Unavailable) else 0
            reason, is_routine = why_not_bought(error), not isinstance(error, Unavailable)
            return await self._wait_or_fail(versioned, reason, wait, is_routine=is_routine)

    async def _is_stopped_by_gap(self, order: OrderRecord) -> bool:
        """An old store must not fail or expire an order that was bought after its snapshot."""
        gaps, programme = self._connections.gaps, self._config().programmes.get(order.programme)

        def routes() -> Iterator[str]:
            for part in order.held_parts:
                yield from restoring.possible_routes(order, part, programme, until=gaps.state.ended)

        await gaps.await_first_answers()
        return await gaps.stops(order.created_at, routes)

    def _time_left(self, order: OrderRecord, now: float) -> float:
        """For how much longer a release may be put off: `queue_deadline` from its first try."""
        connections = (self._connections.get(part.provider) for part in order.held_parts)
        longest = max((each.settings.queue_deadline for each in connections if each), default=DAY)
        return ((order.hold and order.hold.put_off_at) or now) + longest - now

    async def _wait_or_fail(
        self,
        versioned: Versioned[OrderRecord],
        reason: Reason,
        longest_wait: float,
        *,
        is_routine: bool = False,
    ) -> Versioned[OrderRecord]:
        """Tries again within that many seconds, or fails the order if there are none.

        A routine wait, as on a full day, does not make the order overdue.
        """
        revision = versioned.record.revision

        def edit(order: OrderRecord, now: float) -> None:
            # The reason may not apply to a newer record, which is judged when it is next taken up.
            if order.revision != revision or (hold := _if_due(order, now)) is None:
                return
            if longest_wait <= 0:
                end_hold(order, Status.FAILED, reason, now)
                return
            hold.put_off_at = hold.put_off_at or now
            pause = min(max(now - hold.put_off_at, 1), _LONGEST_PAUSE, longest_wait)
            hold.warning, hold.retry_at = reason, now + pause
            hold.excused_until = hold.retry_at if is_routine else None

        return await self._repository.change(versioned, edit)

    def _release(
        self,
        programme: ProgrammeSettings,
        today: date,
        may_pass: bool,
        order: OrderRecord,
        now: float,
    ) -> None:
        if (hold := _if_due(order, now)) is None:
            return
        route_again(order, self._catalogues.view(programme), self._connections, now)
        order.local_day = today
        hold.warning = hold.retry_at = hold.put_off_at = hold.excused_until = None
        hold.approval = hold.approval or approval_for(order.total, programme, now)
        limit_to_approved(order, programme)
        if order.awaits_approval:  # its price has risen, or the threshold has fallen
            if may_pass:
                raise Unavailable("approval_needed", "It would need an approval as things stand.")
            order.note(None, now, type="notice", code="approval_needed")
            return
        hold.released_at = now
        for fulfilment in order.held_parts:
            deadline = self._connections[fulfilment.provider].settings.queue_deadline
            fulfilment.send_state.release(now=now, expires_at=now + deadline)
            transitions.set_status(order, fulfilment, Status.QUEUED, now)


def expire_if_due(order: OrderRecord, now: float) -> None:
    approval = order.hold and order.hold.approval
    if approval and order.awaits_approval and now >= approval.expires_at:
        approval.decision, approval.decided_at = ApprovalDecision.EXPIRED, now
        end_hold(order, Status.CANCELLED, EXPIRED, now)


def end_hold(
    order: OrderRecord, status: Status, reason: Reason, now: float, *, by: str | None = None
) -> None:
    for fulfilment in order.held_parts:
        transitions.end(order, fulfilment, status, reason, now, by=by)


def _if_due(order: OrderRecord, now: float) -> HoldRecord | None:
    """The hold of an order that nothing keeps from being released."""
    hold = order.hold
    if hold is None or order.hold_due_at is None or now < order.hold_due_at:
        return None
    is_allowed = hold.approval is None or hold.approval.decision is ApprovalDecision.APPROVED
    return hold if is_allowed else None
