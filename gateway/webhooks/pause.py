"""The pause on all deliveries, which a restore sets. Events wait in the log meanwhile."""

from datetime import UTC, datetime

import msgspec

from gateway.lib.drill import drill_pause, refuse_in_drill
from gateway.lib.errors import Conflict
from gateway.store import Store
from schemas.programmes import Pause


class DeliveryPause:
    """The stored flag that stops all webhook deliveries until an operator lifts it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._key = store.key("webhooks-paused")

    async def read(self) -> Pause | None:
        if pause := drill_pause(self._store):
            return pause
        stored = await self._store.call("GET", self._key)
        return msgspec.json.decode(stored, type=Pause) if stored else None

    async def set(self, *, by: str, reason: str) -> None:
        """Pauses deliveries. A running gateway must be told, by `WebhookService.notice_pause`."""
        pause = Pause(by, reason, datetime.fromtimestamp(self._store.now(), UTC))
        await self._store.write("SET", self._key, msgspec.json.encode(pause))

    async def lift(self) -> None:
        await self._store.write("DEL", self._key)

    async def refuse_if_set(self) -> None:
        refuse_in_drill(self._store)
        if await self.read():
            detail = "Webhooks are paused after a restore, until an operator resumes them."
            raise Conflict("webhooks_paused", detail)
