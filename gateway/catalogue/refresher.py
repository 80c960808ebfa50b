"""Fetches one connection's catalogue when it is due, on one gateway at a time."""

import asyncio
import random
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

import msgspec
import structlog
from msgspec.structs import replace

from gateway.catalogue.builder import MAX_SKIPPED_LISTED, CatalogueBuilder
from gateway.catalogue.changes import events_for
from gateway.catalogue.chunks import digest
from gateway.catalogue.follower import Follower
from gateway.catalogue.losses import confirm_losses, still_shown
from gateway.catalogue.repository import Head, RefreshState, event_in
from gateway.config import ProgrammeSettings
from gateway.connections import Connection
from gateway.events import EventLog
from gateway.lib.leases import LeaseLost
from gateway.store import Store, StoreUnavailable
from providers.errors import ProviderError, ReadFailed
from providers.listings import product_id
from providers.port import ConnectionSettings
from schemas.events import CATALOGUE_UPDATED
from schemas.features import Feature

FIRST_RETRY = 2.0
LAST_RETRY = 900.0
# Settings that no gateway has renewed in this long are no longer in use.
SETTINGS_IN_USE_FOR = 60.0
LEASE_POLL = 0.05

_NOT_CONTENT = set(ConnectionSettings.__struct_fields__) - {"kind", "base_url"}

log = structlog.get_logger()

Programmes = Mapping[str, ProgrammeSettings]


def fingerprint(settings: ConnectionSettings) -> str:
    """A digest of the settings that can change a catalogue's content, credentials included."""
    content = {k: v for k, v in msgspec.structs.asdict(settings).items() if k not in _NOT_CONTENT}
    # Only if given, so that the fingerprints of earlier releases stand.
    content |= {"free_skus": settings.free_skus} if settings.free_skus else {}
    return digest(msgspec.json.encode(content, enc_hook=str.__str__, order="deterministic"))


class Refresher:
    """Decides when a connection's catalogue is due, then fetches and publishes it."""

    def __init__(self, follower: Follower, store: Store, events: EventLog) -> None:
        self.follower = follower
        self._repository = follower.repository
        self._store = store
        self._events = events
        self._settings = ""
        self._settings_since = 0.0
        self._settings_renewed_at = 0.0

    def configure(self, settings: ConnectionSettings) -> None:
        if (current := fingerprint(settings)) != self._settings:
            self._settings, self._settings_since = current, self._store.now()
            self._settings_renewed_at = 0

    async def refresh_if_due(self, connection: Connection, programmes: Programmes) -> None:
        now = self._store.now()
        if now > self._settings_renewed_at + SETTINGS_IN_USE_FOR / 3:
            await self._repository.mark_settings_in_use(self._settings, SETTINGS_IN_USE_FOR)
            self._settings_renewed_at = now
        head = await self._repository.head()
        if not (
            await self.is_due(head, connection.settings) or await self._repository.pending_events()
        ):
            return
        with suppress(LeaseLost):  # the new owner does the work
            async with self._repository.leased() as token:
                if token is None:
                    return
                await self._relay_events(token)
                # Another gateway may have done it while this one went for the lease.
                head = await self.follower.sync()
                if await self.is_due(head, connection.settings):
                    await self._attempt(token, head, connection, programmes, in_full=False)

    async def refresh(self, connection: Connection, programmes: Programmes) -> None:
        """Refreshes in full, as soon as the lease is free.

        Raises the error if the refresh fails.
        """
        while True:
            async with self._repository.leased() as token:
                if token:
                    head = await self.follower.sync()
                    if error := await self._attempt(
                        token, head, connection, programmes, in_full=True
                    ):
                        raise error
                    return
            await asyncio.sleep(LEASE_POLL)

    async def is_due(self, head: Head, settings: ConnectionSettings) -> bool:
        state, now = head.state, self._store.now()
        if state.tried_settings != self._settings:
            # While gateways disagree, the newest settings win, for as long as any gateway uses
            # them.
            newer = self._settings_since > state.tried_settings_since
            return newer or not await self._repository.settings_are_in_use(state.tried_settings)
        if head.request.id != state.answered_request:
            return True
        if state.error:
            return now >= state.retry_at
        return self._needs_repair(state) or now >= min(
            state.fetched_at + settings.catalogue_refresh,
            state.fetched_in_full_at + settings.catalogue_full_refresh,
        )

    def _needs_repair(self, state: RefreshState) -> bool:
        return state.version is not None and self.follower.unreadable == state.version

    async def _attempt(
        self,
        token: str,
        head: Head,
        connection: Connection,
        programmes: Programmes,
        *,
        in_full: bool,
    ) -> Exception | None:
        requested = head.request.id != head.state.answered_request
        # Not `self._settings`: a reload may have changed that since the connection was chosen.
        settings = fingerprint(connection.settings)
        same_settings = head.state.tried_settings == settings
        since = head.state.tried_settings_since if same_settings else 0
        own_since = self._settings_since if settings == self._settings else 0
        state = replace(
            head.state,
            tried_at=self._store.now(),
            tried_settings=settings,
            tried_settings_since=max(own_since, since),
            answered_request=head.request.id,
            failures=head.state.failures if same_settings else 0,
        )
        interval = connection.settings.catalogue_refresh
        try:
            builder, fetched = await self._fetch(
                connection,
                state,
                in_full=in_full or requested,
                accept_empty=requested and head.request.accept_empty,
            )
            await self._publish(token, connection, programmes, builder, fetched, state)
        except StoreUnavailable:
            raise
        except Exception as error:
            # Only a ProviderError's text is known to hold no secret.
            known = isinstance(error, ProviderError)
            reason = str(error) if known else f"unexpected {type(error).__name__}; see the log"
            log.warning(
                "catalogue_refresh_failed",
                connection=connection.name,
                reason=reason,
                exc_info=not known,
            )
            wait = min(FIRST_RETRY * 2 ** min(state.failures, 20), LAST_RETRY, interval)
            retry_at = self._store.now() + wait * random.uniform(0.75, 1)
            failed = replace(state, failures=state.failures + 1, error=reason, retry_at=retry_at)
            await self._repository.record(token, failed, next_in=interval)
            await self.follower.sync()
            return error
        await self._relay_events(token)
        return None

    async def _fetch(
        self, connection: Connection, state: RefreshState, *, in_full: bool, accept_empty: bool
    ) -> tuple[CatalogueBuilder | None, RefreshState]:
        """Fetches the catalogue or its changes. Returns no builder if the provider reports none."""
        settings, previous = connection.settings, self.follower.catalogue
        builder = CatalogueBuilder(previous, may_be_free=connection.adapter.may_be_free)
        shared_skus = connection.adapter.shared_skus
        shared_skus.update(state.shared_skus)
        fetched = replace(
            state, settings=state.tried_settings, fetched_at=state.tried_at, failures=0, error=None
        )
        same_settings = state.settings == state.tried_settings
        if (
            not in_full
            and connection.supports(Feature.INCREMENTAL_CATALOGUE)
            and same_settings
            and previous
            and previous.version == state.version
            and state.tried_at < state.fetched_in_full_at + settings.catalogue_full_refresh
        ):
            since = datetime.fromtimestamp(state.fetched_at - settings.poll_overlap, UTC)
            await builder.take(connection.adapter.fetch_catalogue_changes(since))
            fetched = _with_faults_in_changes(fetched, builder, connection.name)
            if not builder.products:
                return None, fetched
            await builder.fill_from(previous)
        else:
            await self._take_in_full(builder, connection, state, afresh=in_full)
            unexpected = builder.skipped or (state.products and same_settings)
            if not builder.products and unexpected and not accept_empty:
                raise ReadFailed(
                    "catalogue_empty",
                    "the catalogue came back with no readable product; if that is right, "
                    "refresh it with accept_empty=true",
                )
            loss = None
            if previous and (builder.products or not accept_empty):
                loss = await confirm_losses(connection, builder, previous, state)
            fetched = replace(
                fetched,
                fetched_in_full_at=state.tried_at,
                skipped=builder.skipped,
                skipped_products=builder.skipped_products,
                duplicates=builder.duplicates,
                sections=sorted(builder.sections),
                # An operator's own refresh acknowledges the last loss, and so clears it.
                loss=loss or (None if in_full else still_shown(state)),
            )
        return builder, replace(
            fetched,
            version=builder.version,
            products=builder.products,
            shared_skus=sorted(shared_skus),
        )

    async def _take_in_full(
        self,
        builder: CatalogueBuilder,
        connection: Connection,
        state: RefreshState,
        *,
        afresh: bool,
    ) -> None:
        adapter, settings = connection.adapter, state.tried_settings
        kept = {} if afresh else await self._repository.kept_lists(settings)
        adapter.kept_lists = lists = dict(kept)
        try:
            await builder.take(adapter.fetch_catalogue())
        finally:
            adapter.kept_lists = None
        if lists != kept:
            until = None if kept else state.tried_at + connection.settings.catalogue_full_refresh
            await self._repository.keep_lists(settings, lists, until=until)

    async def _publish(
        self,
        token: str,
        connection: Connection,
        programmes: Programmes,
        builder: CatalogueBuilder | None,
        state: RefreshState,
        before: RefreshState,
    ) -> None:
        catalogue, manifest, events = self.follower.catalogue, b"", []
        repair = self._needs_repair(before)
        if builder and (state.version != before.version or repair):
            previous = catalogue
            catalogue, index = await builder.finish(connection.name, self._store.now())
            manifest = await self._repository.upload(token, catalogue, index, repair=repair)
            if state.version != before.version:
                events = await events_for(programmes, previous, catalogue)
        async with self.follower.changing:
            interval = connection.settings.catalogue_refresh
            await self._repository.record(
                token, state, next_in=interval, manifest=manifest, events=events
            )
            self.follower.swap_in(state, catalogue)
        log.info(
            "catalogue_refreshed",
            connection=connection.name,
            changed=bool(manifest),
            products=state.products,
            skipped=state.skipped,
            duplicates=state.duplicates,
        )

    async def _relay_events(self, token: str) -> None:
        """The event logs live elsewhere in a cluster, so events reach them by way of an outbox."""
        for entry in await self._repository.pending_events():
            event = event_in(entry)
            await self._events.append(event.programme, CATALOGUE_UPDATED, event)
            await self._repository.remove_event(token, entry)


def _with_faults_in_changes(
    state: RefreshState, changes: CatalogueBuilder, connection: str
) -> RefreshState:
    """The state, with its skipped products updated from a fetch of changes.

    Fetches overlap and so repeat the same faults, which is why the counts are not added up.
    """
    unmended = [
        each
        for each in state.skipped_products
        if each.id is None or not changes.has(product_id(connection, each.id))
    ]
    mended = len(state.skipped_products) - len(unmended)
    listed = list({each.id or each: each for each in unmended + changes.skipped_products}.values())
    return replace(
        state,
        skipped=max(state.skipped - mended, changes.skipped, len(listed)),
        skipped_products=listed[:MAX_SKIPPED_LISTED],
        duplicates=max(state.duplicates, changes.duplicates),
    )
