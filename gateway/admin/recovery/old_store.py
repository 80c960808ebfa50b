"""Noticing that the store is an old copy of itself, and putting it in a restored store's state."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

import structlog

from gateway.admin.key_usage import INTERVAL, SILENCE, KeyUsage
from gateway.admin.recovery.gap_check import GapCheck, Verdict
from gateway.admin.recovery.restore_check import RestoreCheck
from gateway.admin.recovery.restore_marker import KnownOrder, RestoreMarker, last_restore
from gateway.admin.recovery.restored_state import keep_newest, pause_connections
from gateway.audit import AuditTrail
from gateway.catalogue.repository import CatalogueRepository
from gateway.connections import Connection, Connections
from gateway.connections.gaps import GapState
from gateway.ledger.records import BY_UPDATE, PAUSED_BY_RESTORE, as_datetime
from gateway.ledger.registry import Registry
from gateway.ledger.repository import Repository
from gateway.ledger.values import Versioned
from gateway.lib.leases import lease
from gateway.lib.tasks import Tasks, repeat
from gateway.orders import restoring
from gateway.orders.model.records import OrderRecord
from gateway.webhooks import WebhookService
from providers.http import backoff
from schemas.audit import AuditAction

OLD_STORE = "The store is an old copy: it lacks changes that were made since {since:%F %T} UTC."
_NEXT_STEP = "Go on as after a restore, with `rewards-gateway restore --reconcile`."
_LEASE = 6
_LONGEST_RETRY = 30

log = structlog.get_logger()


def is_recovering(gap: GapState, connections: Connections, names: Iterable[str]) -> bool:
    """Whether the store was found to be old, and some of these connections are yet to resume."""
    return bool(gap.old_since or (gap.found_old_at and _awaits_resume(connections, names)))


def _awaits_resume(connections: Connections, names: Iterable[str]) -> bool:
    pauses = map(connections.pause_of, names)
    return any(pause and pause.by == PAUSED_BY_RESTORE for pause in pauses)


class OldStoreWatch:
    """Makes this process's heartbeats, checks each gap in them, and recovers an old store."""

    def __init__(
        self,
        *,
        repositories: Sequence[Repository[Any]],
        connections: Connections,
        registry: Registry,
        webhooks: WebhookService,
        audit: AuditTrail,
        key_usage: KeyUsage,
        gap_check: GapCheck,
        restore_check: RestoreCheck,
        apply_restore_marker: Callable[[], Awaitable[None]],
    ) -> None:
        self._store = repositories[0].store
        self._repositories = repositories
        self._connections = connections
        self._gaps = connections.gaps
        self._registry = registry
        self._webhooks = webhooks
        self._audit = audit
        self._key_usage = key_usage
        self._gap_check = gap_check
        self._restore_check = restore_check
        self._apply_restore_marker = apply_restore_marker
        self._inherited = 0.0
        # This process's last heartbeat, on the store's clock and on its own.
        self._last_beat, self._beat_at = 0.0, time.monotonic()
        self._checks: dict[str, asyncio.Task[None]] = {}
        self._wake = asyncio.Event()

    async def begin(self, *, last_alive: float) -> None:
        """Makes the first heartbeat. `last_alive` was read before an upgrade could remove it."""
        self._inherited = last_alive
        await self._gaps.follow(self._beat)

    async def keep_beating(self) -> None:
        await asyncio.sleep(INTERVAL)
        await repeat(self._gaps.refresh, every=INTERVAL)

    async def keep_checking(self) -> None:
        """Asks nothing of the store or of a provider while there is no gap."""
        tasks = Tasks()

        async def step() -> None:
            if self._gaps.state.old_since:
                await self.recover()
            for name in [] if self._gaps.state.old_since else self._gaps.unlisted:
                if name not in self._checks or self._checks[name].done():
                    self._checks[name] = tasks.start(self._check(name))

        try:
            await repeat(step, every=INTERVAL, wake=self._wake)
        finally:
            await tasks.drain()

    async def recover(self) -> None:
        """Does nothing unless the store is marked as old. If cut short, it is all done again."""
        name = self._store.key("lease", "old-store")
        async with lease(self._store, name, seconds=_LEASE, durable=False) as owner:
            if owner and (gap := await self._gaps.stored()).old_since:
                await self._enter_restored_state(gap)
                await self._gaps.mark_recovered(gap.old_since)
        await self._gaps.refresh()

    async def _beat(self) -> GapState:
        before, now, elapsed = self._gaps.state, self._store.now(), time.monotonic() - self._beat_at
        state = await self._gaps.beat(
            self._key_usage.announcement,
            at=now,
            # A silence that this process lived through is no gap: it would see the store go back.
            silence=SILENCE + (elapsed if self._last_beat else 0),
            own_last=self._last_beat,
            inherited=self._inherited,
            # A drill shares its references with the real store, and can buy nothing.
            connections=[] if self._store.drill_since else list(self._registry.connections),
        )
        self._last_beat, self._beat_at, self._inherited = now, self._beat_at + elapsed, 0
        if since := await self._lost_since(state, is_new_gap=state.ended != before.ended):
            await self._mark_old(since, state)
            for repository in self._repositories:
                repository.lost_since = None
            state = await self._gaps.stored()
        if state.found_old_at != before.found_old_at:
            # Before the state lets senders go on, they must know of the pauses.
            await self._apply_restore_marker()
            await self._connections.read_pauses()
            self._webhooks.notice_pause()
        if state != before:
            self._wake.set()
        return state

    async def _lost_since(self, gap: GapState, *, is_new_gap: bool) -> float | None:
        """Since when the store lacks changes, if this process has proof of its own that it does."""
        for repository in self._repositories:
            if lost_at := await repository.find_lost_commit(check_all=is_new_gap):
                repository.lost_since = min(lost_at, gap.began or lost_at)
        return min(filter(None, (each.lost_since for each in self._repositories)), default=None)

    async def _mark_old(self, since: float, gap: GapState) -> None:
        unlisted = (at for name, at in gap.unlisted.items() if name in self._connections)
        await self._gaps.mark_old(min([since, *unlisted]))

    async def _check(self, name: str) -> None:
        """Lists a connection until that succeeds, here or in another process."""
        key, failures = self._store.key("lease", "gap", name), 0
        async with lease(self._store, key, seconds=_LEASE, durable=False) as owner:
            while owner and (connection := self._connections.get(name)):
                gap = await self._gaps.stored()
                if gap.old_since or name not in gap.unlisted:
                    break
                if await self._list(connection, gap) is Verdict.TRY_AGAIN:
                    failures += 1
                    await asyncio.sleep(backoff(failures, first=1, longest=_LONGEST_RETRY))

    async def _list(self, connection: Connection, gap: GapState) -> Verdict:
        since = gap.unlisted[connection.name]
        verdict = await self._gap_check.run(connection, since)
        if verdict is Verdict.OLD or any(each.lost_since for each in self._repositories):
            await self._mark_old(since, gap)
        else:
            succeeded = verdict is Verdict.NO_SIGN
            await self._gaps.note_listing(connection.name, gap, succeeded=succeeded)
        await self._gaps.refresh()
        return verdict

    async def _enter_restored_state(self, gap: GapState) -> None:
        since, now = gap.old_since, self._store.now()
        await self._connections.read_pauses()
        earlier = await last_restore(self._store)
        if earlier and _awaits_resume(self._connections, self._connections):
            since = min(since, earlier.since)
        said = OLD_STORE.format(since=as_datetime(since))
        log.error("store_is_old", detail=f"{said} Sending and webhooks are paused. {_NEXT_STEP}")
        # The marker comes first: a resume is checked against it, and events take versions from it.
        await RestoreMarker(since=since, at=now, complete=True).save(self._store)
        await self._apply_restore_marker()
        reason = f"{said} {_NEXT_STEP}"
        await pause_connections(self._connections, self._registry.connections, reason)
        await self._webhooks.pause.set(by=PAUSED_BY_RESTORE, reason=reason)
        self._webhooks.notice_pause()
        await self._audit.record_if_possible(AuditAction.RESTORE, None, detail="old store")
        await self._request_catalogues()
        newest = await self._presume_sent(since, until=gap.ended if gap.ended > since else now)
        marker = RestoreMarker(since=since, at=now, complete=True, newest=newest)
        await marker.save(self._store)
        report = await self._restore_check.run(marker)
        log.info("restore_checked", unaccounted=len(report.matches), problems=report.problems)

    async def _request_catalogues(self) -> None:
        """The store's catalogues have gone back in time too, and orders are priced from them."""
        for name in self._connections:
            await CatalogueRepository(self._store, name).request(accept_empty=False)

    async def _presume_sent(self, since: float, *, until: float) -> dict[str, KnownOrder]:
        """Puts every earlier record in doubt. Returns each connection's newest order among them."""
        newest: dict[str, KnownOrder] = {}
        for repository in self._repositories:
            for programme in self._registry.partitions:
                async for versioned in repository.walk(programme, BY_UPDATE):
                    if versioned.record.created_at <= until:
                        if isinstance(versioned.record, OrderRecord):
                            keep_newest(newest, versioned.record)
                        await _presume(repository, versioned, since, self._gaps.state.ended)
        return newest


async def _presume(
    repository: Repository[Any], versioned: Versioned[Any], since: float, gap_ended: float
) -> None:
    def edit(record: Any, now: float) -> None:
        # A later order may be another request under a key that the lost store had used.
        if isinstance(record, OrderRecord) and record.created_at <= gap_ended:
            restoring.drop_found_before_send(record, since, now)
        repository.presume_sent(record, since)

    await repository.change(versioned, edit)
