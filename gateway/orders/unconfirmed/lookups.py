"""Looking for the orders whose outcome is unknown."""

import asyncio
from collections.abc import Mapping

import structlog

from gateway.connections import Connection, Priority, prioritised
from gateway.ledger.records import QueueKind, name_in, sortable
from gateway.ledger.registry import Registry
from gateway.ledger.values import Versioned
from gateway.orders import urgent_reads
from gateway.orders.model.records import FulfilmentRecord, LoadedPart, OrderRecord
from gateway.orders.repository import OrderRepository, referenced_at
from gateway.orders.tracking.observations import offer_candidate
from gateway.orders.tracking.poll_schedule import is_overdue, next_lookup
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.transitions import raise_flag
from gateway.orders.unconfirmed import auto_resend, bookmarks
from gateway.telemetry.links import about_order
from providers.errors import ProviderError
from providers.orders import Finding, ProviderOrder, Search
from schemas.review import ReviewReason

log = structlog.get_logger()


class UnconfirmedLookup:
    """Searches a provider for unconfirmed fulfilments, and records what each search finds."""

    def __init__(self, repository: OrderRepository, registry: Registry) -> None:
        self._repository = repository
        self._registry = registry

    async def look_up_in_background(
        self, programme: str, connection: Connection, ids: list[str]
    ) -> None:
        sought = await urgent_reads.load_due(
            self._repository, QueueKind.LOOKUP, programme, connection, ids
        )
        if sought:
            with prioritised(Priority.QUEUED, programme):
                await self.look_for(connection, sought)

    async def look_up(self, programme: str, connection: Connection, ids: list[str]) -> None:
        """Looks the fulfilments up at an operator's request, reading the whole list."""
        sought = await self._repository.load_parts(programme, ids)
        await self.look_for(connection, sought, whole_list=True)

    async def look_for(
        self, connection: Connection, sought: list[LoadedPart], *, whole_list: bool = False
    ) -> None:
        taken_at = self._repository.store.now()
        account = connection.account
        controls = {
            part.id: control
            for _, part in sought
            if auto_resend.is_in_question(part, connection.settings, account, taken_at)
            and (control := await self._control_for(part))
        }
        # A look-up that may count towards a resend reads the whole list, with no bookmark.
        resume_at = {
            part.id: bookmarks.usable(part, connection.settings, taken_at)
            for _, part in sought
            if not whole_list and part.id not in controls
        }
        searches = {
            part.id: _search_for(versioned.record, part, resume_at.get(part.id))
            for versioned, part in (*sought, *controls.values())
        }
        findings = await _search(connection, searches)

        def proves_absence(part: FulfilmentRecord) -> bool:
            if part.id not in controls:
                return False
            _, control = controls[part.id]
            return findings[part.id].complete and auto_resend.shows(findings[control.id], control)

        await asyncio.gather(
            *(
                self._record(
                    versioned,
                    part,
                    findings[part.id],
                    connection,
                    taken_at,
                    proves_absence=proves_absence(part),
                    from_bookmark=resume_at.get(part.id) is not None,
                )
                for versioned, part in sought
            )
        )

    async def _control_for(self, fulfilment: FulfilmentRecord) -> LoadedPart | None:
        """The next order sent after this one that the provider is known to have.

        The nearest, because a list that leaves ours out for its date is likeliest to leave that
        one out too.
        """
        prefix = referenced_at(fulfilment.provider)
        after = sortable(fulfilment.send_state.last_sent_at or 0) + "~"
        nearest = await self._repository.index.merge(
            self._registry.programmes, [prefix], after=after, limit=1
        )
        if not nearest:
            return None
        position, programme = nearest[0]
        return next(iter(await self._repository.load_parts(programme, [name_in(position)])), None)

    async def _record(
        self,
        versioned: Versioned[OrderRecord],
        sought: FulfilmentRecord,
        finding: Finding,
        connection: Connection,
        taken_at: float,
        *,
        proves_absence: bool,
        from_bookmark: bool,
    ) -> None:
        settings = connection.settings
        candidates = await self._new_candidates(sought, finding)

        def apply(order: OrderRecord, now: float) -> None:
            fulfilment = order.get_part(sought.id)
            send_state = fulfilment.send_state
            for seen in finding.matches:
                # Checked here as well, so that no adapter can link an order on a likeness.
                # An order already linked is left to polling, which reads more than a list shows.
                if seen.reference == fulfilment.id and seen.id != fulfilment.provider_order_id:
                    apply_observation(order, fulfilment, seen, connection, taken_at, now)
            if not fulfilment.unaccounted_attempts:
                fulfilment.lookup_at = fulfilment.lookups_failing_since = None
                fulfilment.bookmark = fulfilment.whole_list_at = None
                return
            bookmarks.note(fulfilment, finding, taken_at, from_bookmark=from_bookmark)
            for seen in candidates:
                offer_candidate(order, fulfilment, seen, now)
            auto_resend.withdraw_if_unfounded(order, fulfilment, settings, now)
            # If anyone has decided or sent anything meanwhile, this look-up came too early for it.
            if proves_absence and not finding.matches and send_state == sought.send_state:
                auto_resend.note_missed(order, fulfilment, settings, taken_at, now)
            # A resend that is waiting its turn needs no second decision.
            if is_overdue(send_state, settings, now) and send_state.due_at is None:
                raise_flag(order, fulfilment, ReviewReason.NOT_FOUND, now)
            failing_since = (fulfilment.lookups_failing_since or now) if finding.failed else None
            fulfilment.lookups_failing_since = failing_since
            fulfilment.lookup_at = next_lookup(
                send_state,
                settings,
                now,
                failing_since=failing_since,
                no_later_than=auto_resend.next_check(fulfilment, settings, taken_at),
                shares_calls=connection.adapter.searches_share_calls,
            )

        with about_order("look up", versioned.record.id, versioned.record.traceparent):
            await self._repository.change(versioned, apply)

    async def _new_candidates(
        self, fulfilment: FulfilmentRecord, finding: Finding
    ) -> list[ProviderOrder]:
        """The likely matches that are not on offer yet, and belong to no other fulfilment."""
        known = {candidate.provider_order_id for candidate in fulfilment.candidates}
        return [
            seen
            for seen in finding.candidates
            if seen.id not in known
            and not await self._repository.has_linked(
                self._registry.programmes, fulfilment.provider, seen
            )
        ]


def _search_for(order: OrderRecord, part: FulfilmentRecord, bookmark: str | None) -> Search:
    # After a restore, which forgets the account, the number of attempts is not certain.
    resent = part.send_state.attempts > 1 or part.sent_to_account is None
    return Search(order.placement(part), order.placed_no_earlier_than(part), resent, bookmark)


async def _search(connection: Connection, searches: Mapping[str, Search]) -> dict[str, Finding]:
    """A finding for each fulfilment, whatever becomes of the calls."""
    try:
        found = await connection.adapter.find_orders(list(searches.values()))
    except ProviderError as error:
        log.info("lookup_failed", connection=connection.name, reason=error.code)
    except Exception:
        # An adapter's fault must not keep these out of the review queue.
        log.exception("lookup_failed", connection=connection.name)
    else:
        return {reference: found.get(reference, Finding()) for reference in searches}
    return dict.fromkeys(searches, Finding(failed=True))
