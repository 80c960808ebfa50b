"""Keeps a lane for each endpoint, and wakes those that have work."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.config.webhooks import DeliverySettings
from gateway.lib.tasks import Tasks
from gateway.store import Store
from gateway.webhooks.endpoint_worker import Lane
from gateway.webhooks.outbox import Outbox, survey
from gateway.webhooks.registry import Registry
from gateway.webhooks.sender import Sender
from gateway.webhooks.store_keys import Keys
from gateway.webhooks.targets import Target

POLL_SECONDS = 0.25
# Under a steady flow of orders, events gather for this long and share a write.
_GATHER_SECONDS = 0.02


@dataclass
class _Programme:
    configured: list[Target] = field(default_factory=list)
    made_by_api: list[Target] = field(default_factory=list)
    # The count of changes at which `made_by_api` was read.
    changes: int = 0
    lanes: dict[str, Lane] = field(default_factory=dict)


class Dispatcher:
    def __init__(self, store: Store, keys: Keys, registry: Registry, sender: Sender) -> None:
        self._store = store
        self._keys = keys
        self._registry = registry
        self._sender = sender
        self._settings = DeliverySettings()
        self._programmes: dict[str, _Programme] = {}
        self._tasks = Tasks()
        self._polled_at = 0.0

    def configure(
        self, configured: Mapping[str, Mapping[str, Target]], settings: DeliverySettings
    ) -> None:
        self._settings = settings
        for name in self._programmes.keys() - configured.keys():
            for lane in self._programmes.pop(name).lanes.values():
                lane.close()
        for name, targets in configured.items():
            programme = self._programmes.setdefault(name, _Programme())
            programme.configured = list(targets.values())
            self._arrange(programme)

    async def step(self) -> None:
        now = self._store.now()
        # A programme with no endpoints is only polled: a new event of its own changes nothing.
        if polling := now - self._polled_at >= POLL_SECONDS:
            self._polled_at = now
        visits = [
            self._visit(name, each)
            for name, each in self._programmes.items()
            if polling or each.lanes
        ]
        for outcome in await asyncio.gather(*visits, return_exceptions=True):
            if outcome is not None:
                raise outcome
        await asyncio.sleep(_GATHER_SECONDS)

    async def stop(self, grace: float) -> None:
        self.configure({}, self._settings)
        await self._tasks.drain(grace)

    async def _visit(self, name: str, programme: _Programme) -> None:
        lanes = list(programme.lanes.values())
        outboxes = [(lane.outbox, lane.revision) for lane in lanes]
        changes, ready = await survey(self._store, self._keys, name, outboxes)
        for index in ready:
            lanes[index].nudge()
        if changes != programme.changes:
            programme.made_by_api = await self._registry.made_by_api(name)
            programme.changes = changes
            if self._programmes.get(name) is programme:
                self._arrange(programme)

    def _arrange(self, programme: _Programme) -> None:
        targets = {each.id: each for each in (*programme.made_by_api, *programme.configured)}
        for id in programme.lanes.keys() - targets.keys():
            programme.lanes.pop(id).close()
        for id, target in targets.items():
            if id in programme.lanes:
                programme.lanes[id].configure(target, self._settings)
            else:
                outbox = Outbox(self._store, self._keys, target.programme, id)
                programme.lanes[id] = Lane(
                    self._store, outbox, self._sender, self._tasks, target, self._settings
                )
