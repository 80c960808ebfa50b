"""Following a provider that lists its changes: one poll serves all of its orders.

An order feed shows each order in full, and is applied as it stands. A change list is trusted less:
it only says which orders to read. Neither is asked for while there is nothing to follow.

A pingback carries no data, so it only prompts a poll. Pingbacks are counted in the store before
they are answered, and a poll serves all those that came before it began.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from functools import partial

import structlog

from gateway.config import Config
from gateway.connections import Connection, Connections, in_background
from gateway.ledger.records import (
    BY_UPDATE,
    RESTORED,
    BacklogState,
    QueueKind,
    as_datetime,
    open_at,
    sortable,
)
from gateway.ledger.registry import Registry
from gateway.ledger.scheduler import LEASE, TICK
from gateway.ledger.send_state import Phase
from gateway.lib.tasks import Tasks, repeat
from gateway.orders.model.records import LoadedPart, OrderRecord
from gateway.orders.repository import OrderRepository
from gateway.orders.tracking.feed_state import FeedState, FeedStates
from gateway.orders.tracking.observations import digest_of
from gateway.orders.tracking.poll_schedule import feed_interval
from gateway.orders.tracking.poller import apply_observation
from gateway.orders.transitions import has_tried, report_bought_elsewhere
from gateway.store import StoreUnavailable
from gateway.telemetry import metrics
from gateway.telemetry.links import about_order, link_request
from providers.errors import ProviderError
from providers.orders import ProviderOrder
from providers.port import DAY
from schemas.features import Feature

# The least time between polls, however many pingbacks come.
COALESCE = 1.0
AFTER_FAILURE = 5.0
# However far off a poll is, its state is read this often: word of a pingback may be lost.
_LONGEST_WAIT = 10.0
_NOTE_FAILED_SENDS_EVERY = 3600
_AT_ONCE = 50
_SIGNATURE_LENGTH = 32
# A held order has never been sent. One that a restore puts in doubt becomes unconfirmed.
_MAY_BE_AT_PROVIDER = [state for state in BacklogState if state is not BacklogState.HELD]

_Fields = dict[str, str | float]

log = structlog.get_logger()


class Feeds:
    """Polls each connection's order feed or change list, at intervals and after pingbacks."""

    def __init__(
        self, repository: OrderRepository, connections: Connections, registry: Registry
    ) -> None:
        self._repository = repository
        self._store = repository.store
        self._states = FeedStates(repository.store)
        self._connections = connections
        self._registry = registry
        self._urls: dict[str, str] = {}
        self._polling: set[str] = set()
        # By key: when to ask the store about a feed again, if no pingback comes first.
        self._ask_at: dict[str, float] = {}
        self._noted_at: dict[str, float] = {}
        self._tasks = Tasks()
        self._wake = asyncio.Event()

    async def begin(self, config: Config) -> None:
        """Starts each feed from before its first order, however late a worker first polls it."""
        for name in config.providers:
            await self._states.begin(name)

    def configure(self, config: Config) -> None:
        self._urls, self._ask_at = {}, {}
        public_url = config.server.public_url
        for name, connection in self._connections.items():
            if public_url is None or not connection.supports(Feature.PINGBACKS):
                continue
            # A provider on https would refuse the whole order if its pingback URL were not https.
            if _is_https(connection.settings.base_url) and not _is_https(public_url):
                fix = "make server.public_url https; until then, orders are followed by polling"
                log.warning("pingbacks_left_out", connection=name, fix=fix)
            else:
                self._urls[name] = f"{public_url}/pingbacks/"

    def pingback_url(self, connection: str, fulfilment_id: str) -> str | None:
        base = self._urls.get(connection)
        return base and base + self._token(connection, fulfilment_id)

    def note_failed_send(self, name: str) -> None:
        """Keeps the feed polled after a failed send, in case the provider made the order anyway."""
        connection, now = self._connections.get(name), self._store.now()
        has_feed = connection is not None and connection.supports(Feature.ORDER_FEED)
        if has_feed and now > self._noted_at.get(name, 0) + _NOTE_FAILED_SENDS_EVERY:
            self._noted_at[name] = now
            self._tasks.start(self._states.note_failed_send(name))

    async def receive_pingback(self, token: str) -> None:
        """Never raises: the answer must not tell a real token from any other."""
        fulfilment_id, given = token[:-_SIGNATURE_LENGTH], token.encode(errors="replace")
        signed_for = (
            name
            for name in self._connections
            if secrets.compare_digest(
                given, self._token(name, fulfilment_id).encode(errors="replace")
            )
        )
        name = next(signed_for, None)
        outcome = "ignored" if name is None else "dropped"
        if name is not None:
            try:
                await self._states.cue(name)
                outcome = "stored"
                await self._link_trace(fulfilment_id)
            except StoreUnavailable:
                pass  # the regular poll makes up for it
        metrics.PINGBACKS.labels(name or "unknown", outcome).inc()

    async def run(self) -> None:
        try:
            with self._store.hints.listening(self._hear):
                await repeat(self._start_due_polls, every=TICK, wake=self._wake)
        finally:
            await self._tasks.drain()

    async def apply(self, connection: Connection, seen: ProviderOrder, taken_at: float) -> bool:
        """Applies a provider's order to its fulfilment. False if none of ours is known to be it."""
        if (found := await self._find(connection, seen)) is None:
            return False
        await self._apply_to(found, connection, seen, taken_at)
        return found[1].provider == connection.name

    async def apply_all(
        self, connection: Connection, listed: list[ProviderOrder], taken_at: float
    ) -> bool:
        """Returns whether any order's status was news."""
        return await self._for_each(connection, listed, partial(self._apply_to, taken_at=taken_at))

    async def _apply_to(
        self, found: LoadedPart, connection: Connection, seen: ProviderOrder, taken_at: float
    ) -> bool:
        """Returns whether its status was news."""
        versioned, fulfilment = found

        def edit(order: OrderRecord, now: float) -> None:
            part = order.get_part(fulfilment.id)
            if part.provider == connection.name:
                apply_observation(order, part, seen, connection, taken_at, now)
            # Two connections may share an account, and so see each other's orders. But one that
            # was left for another route, as not having sent it, should have nothing to show.
            elif (
                part.send_state.phase is Phase.SETTLED
                and part.provider_order_id != seen.id
                and has_tried(order, part, connection.name)
            ):
                report_bought_elsewhere(order, part, connection.current_name, now)
            # The listing made at the restore may not have shown it yet.
            elif part.reason == RESTORED and seen.reference == part.id:
                part.found_at = [connection.name]
                report_bought_elsewhere(order, part, connection.current_name, now)

        # Polls overlap, so most of what one lists has been applied already.
        if fulfilment.observed != digest_of(seen) or fulfilment.is_mismatched:
            with about_order("poll", versioned.record.id, versioned.record.traceparent):
                versioned = await self._repository.change(versioned, edit)
        status = versioned.record.get_part(fulfilment.id).provider_status
        return fulfilment.provider_status not in (None, status)

    async def _mark_stale(
        self, found: LoadedPart, connection: Connection, seen: ProviderOrder
    ) -> bool:
        """Brings an order's turn forward, if a change list shows it otherwise than we have it."""
        versioned, fulfilment = found

        def edit(order: OrderRecord, now: float) -> None:
            part = order.get_part(fulfilment.id)
            is_ours = (part.provider, part.provider_order_id) == (connection.name, seen.id)
            if is_ours and part.watch_at is not None:
                part.stale_since, part.watch_at = now, min(part.watch_at, now)

        if is_news := seen.partial or fulfilment.observed != digest_of(seen):
            await self._repository.change(versioned, edit)
        return is_news

    async def _find(self, connection: Connection, seen: ProviderOrder) -> LoadedPart | None:
        programmes, reference = self._registry.programmes, seen.reference or ""
        versioned = await self._repository.locate(reference, programmes)
        if versioned and (fulfilment := versioned.record.part(reference)):
            return versioned, fulfilment
        if found := await self._repository.find_linked(programmes, connection.name, seen):
            return found
        # Any other fulfilment with that id is to be flagged as a mismatch.
        prefix = self._repository.with_provider_order(connection.name, seen.id)
        return await self._repository.find_fulfilment(programmes, prefix)

    async def _for_each(
        self,
        connection: Connection,
        listed: list[ProviderOrder],
        act: Callable[[LoadedPart, Connection, ProviderOrder], Awaitable[bool]],
    ) -> bool:
        """Calls `act` on each listed order that is ours. Returns whether any call returned True."""

        async def one(seen: ProviderOrder) -> bool:
            try:
                found = await self._find(connection, seen)
                return found is not None and await act(found, connection, seen)
            except StoreUnavailable:
                raise
            except Exception:
                # One order that cannot be applied must not stop the feed for all the others.
                about = {"connection": connection.name, "provider_order": seen.id}
                log.exception("order_not_applied", **about)
                return False

        results: list[bool] = []
        for start in range(0, len(listed), _AT_ONCE):
            results += await asyncio.gather(*map(one, listed[start : start + _AT_ONCE]))
        return any(results)

    def _hear(self, key: str, _: float) -> None:
        """Wakes the poll loop when any process announces a pingback for one of the feeds."""
        if self._ask_at.pop(key, None) is not None:
            self._wake.set()

    async def _start_due_polls(self) -> None:
        for name, connection in list(self._connections.items()):
            key, now = self._states.key(name), self._store.now()
            if name in self._polling or now < self._ask_at.get(key, 0):
                continue
            if not any(map(connection.supports, (Feature.ORDER_FEED, Feature.CHANGE_LIST))):
                continue
            self._ask_at[key] = now
            if (due_at := await self._states.due_at(connection)) <= self._store.now():
                self._polling.add(name)
                self._tasks.start(self._poll_under_lease(connection))
            elif key in self._ask_at:  # or else a pingback came meanwhile
                # Another worker's poll may end long before its lease does.
                wait = COALESCE if due_at <= self._store.now() + LEASE else _LONGEST_WAIT
                self._ask_at[key] = min(due_at, now + wait)

    async def _poll_under_lease(self, connection: Connection) -> None:
        states, name = self._states, connection.name
        try:
            async with states.leased(name) as owner:
                if not owner:
                    self._ask_at[states.key(name)] = self._store.now() + COALESCE
                # Another worker may have polled while this one went for the lease.
                elif await states.due_at(connection) <= self._store.now():
                    await self._poll(connection, await states.begin_poll(name, owner))
        finally:
            self._polling.discard(name)

    async def _poll(self, connection: Connection, state: FeedState) -> None:
        began, pause = self._store.now(), COALESCE
        has_feed = connection.supports(Feature.ORDER_FEED)
        try:
            read = self._read_feed if has_feed else self._read_changes
            fields = await read(connection, state, began)
            fields |= {"polled": began, "served": state.cued, "failing_since": 0}
        except ProviderError as error:
            log.warning("poll_failed", connection=connection.name, reason=error.code)
            failing_since = state.failing_since or began
            # While a change list fails, its orders are read one by one, so its retry can wait
            # longer than a feed's.
            pause = AFTER_FAILURE if has_feed else max(AFTER_FAILURE, began - failing_since)
            fields = {"failing_since": failing_since}
        not_before = self._store.now() + min(pause, feed_interval(connection))
        await self._states.update(connection.name, state, not_before=not_before, **fields)

    async def _read_feed(self, connection: Connection, state: FeedState, began: float) -> _Fields:
        is_cued = state.cued > state.served
        if not (is_cued or await self._needs_feed(connection, state)):
            return {}
        start = as_datetime(state.start - connection.settings.poll_overlap)
        listed = await connection.adapter.changed_orders(start)
        has_news = await self.apply_all(connection, listed, began)
        fields = _progress(state, began, is_empty=not listed)
        # Pingbacks are taken to work from when one comes until a change comes without one.
        if is_cued or has_news:
            fields["pinged"] = int(is_cued)
        return fields

    async def _read_changes(
        self, connection: Connection, state: FeedState, began: float
    ) -> _Fields:
        if not (state.unbroken_since and await self._has_watched_orders(connection)):
            # The list starts afresh. An order last read before now is read by id at its next turn.
            return {"since": began, "unbroken_since": began}
        start = as_datetime(state.start - connection.settings.poll_overlap)
        bookmark, is_empty = state.bookmark, True
        with in_background():
            async for page in connection.adapter.list_changes(start, state.bookmark):
                await self._for_each(connection, page.orders, self._mark_stale)
                bookmark, is_empty = page.bookmark, False
        return _progress(state, began, is_empty=is_empty) | {"bookmark": bookmark}

    async def _has_watched_orders(self, connection: Connection) -> bool:
        for programme in self._registry.programmes:
            queues = (
                self._repository.keys.queue(programme, kind, connection.name)
                for kind in (QueueKind.WATCH, QueueKind.CODES)
            )
            if await self._store.call("EXISTS", *queues):
                return True
        return False

    async def _needs_feed(self, connection: Connection, state: FeedState) -> bool:
        """Whether an order of ours is open there, is finished and still watched, or may exist."""
        if state.send_failed and state.listed < state.send_failed + DAY:
            return True
        index = self._repository.index
        watched_since = max(self._store.now() - connection.settings.watch_for, 0)
        for programme in self._registry.programmes:
            for backlog in _MAY_BE_AT_PROVIDER:
                if await index.count(programme, open_at(connection.name, backlog)):
                    return True
            # What an earlier release saw finish is on no queue, so any recent order may be one.
            if state.upgraded > watched_since and await index.positions(
                programme, BY_UPDATE, after=sortable(watched_since), limit=1
            ):
                return True
        return await self._has_watched_orders(connection)

    async def _link_trace(self, fulfilment_id: str) -> None:
        if versioned := await self._repository.locate(fulfilment_id, self._registry.programmes):
            link_request(versioned.record.id, versioned.record.traceparent, otherwise="pingback")

    def _token(self, connection: str, fulfilment_id: str) -> str:
        signature = self._store.encryptor.digest("pingback", connection, fulfilment_id).hex()
        return fulfilment_id + signature[:_SIGNATURE_LENGTH]


def _progress(state: FeedState, began: float, *, is_empty: bool) -> _Fields:
    # An empty list may be a fault, and to ask again from the same time costs nothing.
    return {"since": state.start if is_empty else began, "listed": began}


def _is_https(url: str) -> bool:
    return url.lower().startswith("https:")
