"""Keeps a worker for each endpoint, and wakes those that have work."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.config.webhooks import DeliverySettings
from gateway.lib.tasks import Tasks, repeat
from gateway.store import Store
from gateway.store.hints import SWEEP_INTERVAL
from gateway.webhooks.endpoint_config import EndpointConfig
from gateway.webhooks.endpoint_worker import EndpointWorker
from gateway.webhooks.outbox import Outbox, poll_outboxes
from gateway.webhooks.pause import DeliveryPause
from gateway.webhooks.registry import EndpointRegistry
from gateway.webhooks.sender import WebhookSender
from gateway.webhooks.store_keys import WebhookKeys

# How often this process checks its own record of what is due. That needs no call to the store.
TICK = 0.25
# Under a steady flow of orders, events gather for this long and share a write.
_GATHER_SECONDS = 0.02


@dataclass
class _Programme:
    configured: list[EndpointConfig] = field(default_factory=list)
    made_by_api: list[EndpointConfig] = field(default_factory=list)
    # The store's count of endpoint changes, as it was when `made_by_api` was read.
    changes: int = 0
    workers: dict[str, EndpointWorker] = field(default_factory=dict)
    # When next to ask the store, unless a hint comes first.
    poll_at: float = 0


class Dispatcher:
    """Keeps a worker for each endpoint, and wakes a worker when its endpoint has events due."""

    def __init__(
        self, store: Store, keys: WebhookKeys, registry: EndpointRegistry, sender: WebhookSender
    ) -> None:
        self._store = store
        self._keys = keys
        self._registry = registry
        self._sender = sender
        self._settings = DeliverySettings()
        self._programmes: dict[str, _Programme] = {}
        self._tasks = Tasks()
        # Programmes, by the store keys that hints name.
        self._by_events: dict[str, _Programme] = {}
        self._by_changes: dict[str, _Programme] = {}
        self._wake = asyncio.Event()
        self._pause = DeliveryPause(store)
        # Deliveries count as paused until the store says otherwise.
        self._paused = True

    def configure(
        self, configured: Mapping[str, Mapping[str, EndpointConfig]], settings: DeliverySettings
    ) -> None:
        self._settings = settings
        for name in self._programmes.keys() - configured.keys():
            for worker in self._programmes.pop(name).workers.values():
                worker.close()
        for name, endpoints in configured.items():
            programme = self._programmes.setdefault(name, _Programme())
            programme.configured = list(endpoints.values())
            self._sync_workers(programme)
        self._by_events = {self._keys.events(name): p for name, p in self._programmes.items()}
        self._by_changes = {self._keys.changes(name): p for name, p in self._programmes.items()}

    async def run(self) -> None:
        with self._store.hints.listening(self._hear):
            await repeat(self._step, every=TICK, wake=self._wake)

    def notice_pause(self) -> None:
        self._paused = True

    async def stop(self, grace: float) -> None:
        self.configure({}, self._settings)
        await self._tasks.drain(grace)

    def _hear(self, key: str, _: float) -> None:
        programme = self._by_events.get(key)
        # A new event changes nothing for a programme with no endpoints.
        if not (programme and programme.workers):
            programme = self._by_changes.get(key)
        if programme:
            programme.poll_at = 0
            self._wake.set()

    async def _step(self) -> None:
        if self._paused:  # a running dispatcher asks again only after `notice_pause`
            self._paused = await self._pause.read() is not None
            if self._paused:
                return
        now = self._store.now()
        polls = [
            self._poll(name, each) for name, each in self._programmes.items() if each.poll_at <= now
        ]
        if not polls:
            return
        for outcome in await asyncio.gather(*polls, return_exceptions=True):
            if outcome is not None:
                raise outcome
        await asyncio.sleep(_GATHER_SECONDS)

    async def _poll(self, name: str, programme: _Programme) -> None:
        workers = list(programme.workers.values())
        outboxes = [(worker.outbox, worker.revision) for worker in workers]
        was_running = any(worker.is_running for worker in workers)
        # Set before the call, so that a hint which arrives during the call is not overwritten.
        programme.poll_at = self._store.now() + SWEEP_INTERVAL
        changes, times = await poll_outboxes(self._store, self._keys, name, outboxes)
        # A running worker may still schedule a retry, so its programme is polled again at once.
        programme.poll_at = min([0 if was_running else programme.poll_at, *times])
        for worker, at in zip(workers, times, strict=True):
            if at <= self._store.now():
                worker.wake()
        if changes != programme.changes:
            programme.made_by_api = await self._registry.made_by_api(name)
            programme.changes = changes
            if self._programmes.get(name) is programme:
                self._sync_workers(programme)

    def _sync_workers(self, programme: _Programme) -> None:
        programme.poll_at = 0
        endpoints = {each.id: each for each in (*programme.made_by_api, *programme.configured)}
        for id in programme.workers.keys() - endpoints.keys():
            programme.workers.pop(id).close()
        for id, endpoint in endpoints.items():
            if id in programme.workers:
                programme.workers[id].configure(endpoint, self._settings)
            else:
                outbox = Outbox(self._store, self._keys, endpoint.programme, id)
                programme.workers[id] = EndpointWorker(
                    self._store, outbox, self._sender, self._tasks, endpoint, self._settings
                )
