"""Keeps a worker for each endpoint, and wakes those that have work."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.config.webhooks import DeliverySettings
from gateway.lib.tasks import Tasks
from gateway.store import Store
from gateway.webhooks.endpoint_config import EndpointConfig
from gateway.webhooks.endpoint_worker import EndpointWorker
from gateway.webhooks.outbox import Outbox, poll_outboxes
from gateway.webhooks.pause import DeliveryPause
from gateway.webhooks.registry import EndpointRegistry
from gateway.webhooks.sender import WebhookSender
from gateway.webhooks.store_keys import WebhookKeys

POLL_SECONDS = 0.25
# Under a steady flow of orders, events gather for this long and share a write.
_GATHER_SECONDS = 0.02


@dataclass
class _Programme:
    configured: list[EndpointConfig] = field(default_factory=list)
    made_by_api: list[EndpointConfig] = field(default_factory=list)
    # The count of changes at which `made_by_api` was read.
    changes: int = 0
    workers: dict[str, EndpointWorker] = field(default_factory=dict)


class Dispatcher:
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
        self._polled_at = 0.0
        self._pause = DeliveryPause(store)
        # Until the store says otherwise.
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

    async def step(self) -> None:
        if self._paused:  # only a restore pauses, so a running dispatcher need not ask again
            self._paused = await self._pause.read() is not None
            if self._paused:
                return
        now = self._store.now()
        # A programme with no endpoints is only polled: a new event of its own changes nothing.
        if polling := now - self._polled_at >= POLL_SECONDS:
            self._polled_at = now
        polls = [
            self._poll(name, each)
            for name, each in self._programmes.items()
            if polling or each.workers
        ]
        for outcome in await asyncio.gather(*polls, return_exceptions=True):
            if outcome is not None:
                raise outcome
        await asyncio.sleep(_GATHER_SECONDS)

    async def stop(self, grace: float) -> None:
        self.configure({}, self._settings)
        await self._tasks.drain(grace)

    async def _poll(self, name: str, programme: _Programme) -> None:
        workers = list(programme.workers.values())
        outboxes = [(worker.outbox, worker.revision) for worker in workers]
        changes, ready = await poll_outboxes(self._store, self._keys, name, outboxes)
        for index in ready:
            workers[index].wake()
        if changes != programme.changes:
            programme.made_by_api = await self._registry.made_by_api(name)
            programme.changes = changes
            if self._programmes.get(name) is programme:
                self._sync_workers(programme)

    def _sync_workers(self, programme: _Programme) -> None:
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
