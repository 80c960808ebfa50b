"""The catalogues of the present configuration. No read here waits on a provider or the store."""

import asyncio
import contextlib
from collections.abc import Coroutine, Iterable
from datetime import UTC, datetime
from functools import partial
from typing import Any

import msgspec
import structlog

from gateway.catalogue.follower import Follower
from gateway.catalogue.page_cache import CachedPage, PageCache
from gateway.catalogue.refresher import Refresher
from gateway.catalogue.repository import CatalogueRepository
from gateway.catalogue.rule_warnings import rule_warnings
from gateway.catalogue.snapshot import Catalogue
from gateway.catalogue.view import View
from gateway.config import Config, ProgrammeSettings
from gateway.connections import Connection, Connections
from gateway.events import EventLog
from gateway.lib.errors import NotFound
from gateway.lib.queries import read_query
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store, StoreUnavailable
from gateway.store.names import Names
from providers.listings import Offer
from schemas.catalogue import CatalogueStatus, ProductQuery

CHECK_INTERVAL = 0.5
# How long a new configuration waits for the catalogues that it adds.
LOAD_WITHIN = 20.0
# How long a request waits for a catalogue that the store has and this process has not.
CATCH_UP_WITHIN = 5.0

log = structlog.get_logger()


class CatalogueService:
    """Keeps every connection's catalogue loaded and fresh, and answers reads from memory."""

    def __init__(self, store: Store, connections: Connections, events: EventLog) -> None:
        self._store = store
        self._connections = connections
        self._events = events
        self._programmes: dict[str, ProgrammeSettings] = {}
        self._refreshers: dict[str, Refresher] = {}
        # Catalogues that are loading for a configuration that is not in service yet.
        self._preloading: dict[str, Refresher] = {}
        # Keyed by the `id()` of a programme's settings. Each view keeps its settings alive.
        self._views: dict[int, View] = {}
        self._pages = PageCache(0)
        self._reported_rates: set[tuple[str | None, str]] = set()
        self._reported_rules: set[tuple[str, str]] = set()
        self._tasks = Tasks()
        self._loops: dict[str, list[asyncio.Task[None]]] = {}
        self._configured = self._following = self._refreshing = False
        self._was_ready = False

    def view(self, programme: ProgrammeSettings) -> View:
        """The programme's view of the catalogues.

        Use it at once: it does not follow new versions.
        """
        view, now = self._views.get(id(programme)), self._store.now()
        if view is None or now >= view.expires:
            view = self._views[id(programme)] = View(
                programme, self._loaded(), now=now, names=self._store.names.to_current
            )
            for currency in view.without_rate:
                if (pair := (programme.currency, currency)) not in self._reported_rates:
                    self._reported_rates.add(pair)
                    log.warning("exchange_rate_missing", currency=currency, to=programme.currency)
        return view

    def page(
        self, programme: str, query: bytes | ProductQuery, *, gzip: bool = False
    ) -> CachedPage:
        """A page of products. Raises ApiError or Invalid.

        A raw query string comes from a caller, so both it and its page use today's names.
        """
        settings = self._programmes.get(programme)
        if settings is None:
            raise NotFound("programme")
        view = self.view(settings)
        key = (view.version_token, query, gzip)
        page = self._pages.get(key)
        if page is None:
            read = read_query(query, ProductQuery) if isinstance(query, bytes) else query
            asked = msgspec.json.encode(read)
            names = self._store.names if isinstance(query, bytes) else Names()
            body = names.to_current.json(view.encoded_page(names.to_stored.value(read)))
            page = CachedPage.of(body, gzip=gzip, identity=view.version_token + asked)
            self._pages.add(key, page, key_bytes=len(query if isinstance(query, bytes) else asked))
        return page

    def age(self, programme: ProgrammeSettings) -> int:
        """Seconds since the oldest of the programme's loaded catalogues was fetched."""
        oldest = now = self._store.now()
        for name in programme.providers:
            if (refresher := self._refreshers.get(name)) and refresher.follower.catalogue:
                oldest = min(oldest, refresher.follower.state.fetched_at)
        return int(now - oldest)

    def offer(self, provider: str, sku: str) -> Offer | None:
        """A SKU's offer, even if programmes' rules exclude the product."""
        refresher = self._refreshers.get(provider)
        catalogue = refresher.follower.catalogue if refresher else None
        choice = catalogue.by_sku(sku) if catalogue else None
        return choice.offer if choice else None

    async def sync(self, provider: str) -> None:
        """Loads the newest published version now, which another process may already be using."""
        if refresher := self._refreshers.get(provider):
            await refresher.follower.sync()

    @property
    def ready(self) -> bool:
        """Whether each catalogue is loaded or has been tried."""
        return all(each.follower.settled for each in self._refreshers.values())

    @property
    def has_been_ready(self) -> bool:
        """Whether `ready` has ever been true.

        A connection added by a reload must not fail probes.
        """
        self._was_ready |= self._configured and self.ready
        return self._was_ready

    async def catch_up(self, providers: Iterable[str]) -> None:
        """Looks in the store for any of these catalogues that this process is still to load.

        On a first start another worker may have loaded one, and said ready, a moment sooner. A
        failure is not raised: a request that needs no catalogue, such as a replay, must go on.
        """
        refreshers = filter(None, map(self._refreshers.get, providers))
        if missing := [each.follower for each in refreshers if not each.follower.settled]:
            try:
                async with asyncio.timeout(CATCH_UP_WITHIN):
                    for follower in missing:
                        await follower.sync()
            except (StoreUnavailable, TimeoutError):
                pass
            except Exception:
                log.exception("catalogue_unreadable")

    async def status(self) -> dict[str, CatalogueStatus]:
        """A catalogue's status from the store or, if that is down, as last seen here."""
        statuses, store_answers = {}, True
        for name, refresher in self._refreshers.items():
            state = refresher.follower.state
            try:
                state = (
                    (await refresher.follower.repository.head()).state if store_answers else state
                )
            except StoreUnavailable:
                store_answers = False
            statuses[name] = CatalogueStatus(
                version=state.version,
                products=state.products,
                skipped=state.skipped,
                duplicates=state.duplicates,
                fetched_at=datetime.fromtimestamp(state.fetched_at, UTC) if state.version else None,
                error=state.error,
                failed_at=datetime.fromtimestamp(state.tried_at, UTC) if state.error else None,
                skipped_products=state.skipped_products,
                loss=state.loss,
            )
        return statuses

    async def refresh(self, connection: str) -> None:
        """Fetches in full, publishes and loads. A failure is recorded, then raised."""
        await self._refresher(connection).refresh(self._connections[connection], self._programmes)

    async def request_refresh(self, connection: str, *, accept_empty: bool = False) -> None:
        """Makes a full refresh due on whichever gateway does background work."""
        await self._refresher(connection).follower.repository.request(accept_empty=accept_empty)

    async def prepare(self, config: Config) -> None:
        """Gives the connections that `config` adds a bounded time to load.

        The first configuration only reads the store, since no request is waiting on it.
        """
        loads = []
        self._preloading = {}
        for name, settings in config.providers.items():
            if name not in self._refreshers:
                follower = Follower(CatalogueRepository(self._store, name), self._changed)
                refresher = self._preloading[name] = Refresher(follower, self._store, self._events)
                refresher.configure(settings)
                loads.append(self._tasks.start(self._load(name, refresher, config)))
        if loads:
            await asyncio.wait(loads, timeout=LOAD_WITHIN)

    def configure(self, config: Config) -> None:
        """Puts a configuration into service.

        Call it after `prepare` and connections' `configure`.
        """
        self._was_ready = self.has_been_ready
        known = self._preloading | self._refreshers
        self._refreshers = {name: known[name] for name in config.providers}
        self._preloading = {}
        for name, refresher in self._refreshers.items():
            refresher.configure(config.providers[name])
        self._programmes = config.programmes
        self._changed()
        self._pages = PageCache(config.server.response_cache_mb * 2**20)
        self._configured = True
        self._run_loops()

    def start(self, *, refreshing: bool) -> None:
        self._following, self._refreshing = True, refreshing
        self._run_loops()

    async def stop(self) -> None:
        await self._tasks.drain()

    def _loaded(self) -> dict[str, Catalogue]:
        followers = ((name, each.follower) for name, each in self._refreshers.items())
        return {name: each.catalogue for name, each in followers if each.catalogue}

    def _changed(self) -> None:
        """Runs after a new version or configuration. Logs each warning that starts to apply."""
        self._views.clear()
        loaded, names = self._loaded(), self._store.names.to_current
        warnings = [
            (name, warning)
            for name, programme in self._programmes.items()
            for warning in rule_warnings(programme, loaded, names)
        ]
        for name, warning in warnings:
            if (name, warning) not in self._reported_rules:
                log.warning("rule_ineffective", programme=name, detail=warning)
        self._reported_rules = set(warnings)

    def _refresher(self, connection: str) -> Refresher:
        if connection not in self._refreshers:
            raise NotFound("connection")
        return self._refreshers[connection]

    async def _load(self, name: str, refresher: Refresher, config: Config) -> None:
        may_fetch, follower = self._configured, refresher.follower
        await follower.sync()
        if follower.catalogue or not may_fetch:
            return
        # The configuration's own connection does not exist until the swap.
        connection = Connection(name, config.providers[name], self._store, self._tasks)
        async with contextlib.aclosing(connection.http):
            while True:
                await refresher.refresh_if_due(connection, config.programmes)
                await follower.sync()
                wanted = refresher in (self._preloading.get(name), self._refreshers.get(name))
                if follower.settled or not wanted:
                    return
                await asyncio.sleep(CHECK_INTERVAL / 5)

    def _run_loops(self) -> None:
        for name in self._loops.keys() - self._refreshers.keys():
            for loop in self._loops.pop(name):
                loop.cancel()
        if self._following:
            for name in self._refreshers.keys() - self._loops.keys():
                self._loops[name] = [self._tasks.start(loop) for loop in self._loops_of(name)]

    def _loops_of(self, name: str) -> list[Coroutine[Any, Any, None]]:
        refresher, due = self._refreshers[name], asyncio.Event()

        async def follow() -> None:
            head = await refresher.follower.sync()
            if self._refreshing and await refresher.is_due(head, self._connections[name].settings):
                due.set()

        loops = [repeat(follow, every=CHECK_INTERVAL)]
        if self._refreshing:
            # Unless woken, this loop only marks this gateway's settings as in use, and relays the
            # events that a dead gateway left.
            refresh = partial(self._refresh_if_due, name)
            loops.append(repeat(refresh, every=10 * CHECK_INTERVAL, wake=due))
        return loops

    async def _refresh_if_due(self, name: str) -> None:
        await self._refreshers[name].refresh_if_due(self._connections[name], self._programmes)
