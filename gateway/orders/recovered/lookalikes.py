"""Provider orders since a restored backup that show no reference of ours.

Any of them may be ours, and cannot be rebuilt. So for a while after the restore, a new order for
the same person and product is taken for a possible replay: it is looked for, and not sent.
"""

from gateway.orders.model.records import OrderRecord
from gateway.orders.repository import OrderRepository
from providers.orders import ProviderOrder
from providers.port import DAY
from schemas.places import fold
from schemas.requests import Recipient

KEPT_FOR = 7 * DAY


class Lookalikes:
    """Remembers such orders by keyed hashes, and puts in doubt the new orders that match one."""

    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository
        self._store = repository.store
        self.key = repository.store.key("lookalikes")

    async def add(self, connection: str, seen: ProviderOrder) -> None:
        for sku in {row.sku for row in seen.lines}:
            # By e-mail address, or else by name.
            for field in self._fields(connection, sku, seen.recipient)[:1]:
                await self._store.write("HSET", self.key, field, seen.id)
                await self.renew()

    async def renew(self) -> None:
        """Keeps them all for `KEPT_FOR` from now."""
        await self._store.write("EXPIRE", self.key, int(KEPT_FOR))

    async def doubt(self, order: OrderRecord) -> None:
        """Call it on a new order, before it is stored."""
        if (forgotten := self._repository.forgotten) is None:
            return
        (since, restored_at), now = forgotten, self._store.now()
        if now > restored_at + KEPT_FOR:
            return
        routes = {
            field: (part, route.provider)
            for part in order.parts
            for item in part.items
            for route in (item.sourcing, *item.fallbacks)
            for field in self._fields(route.provider, route.sku, order.recipient)
        }
        ids = await self._store.call("HMGET", self.key, *routes) if routes else []
        for (part, provider), id in zip(routes.values(), ids, strict=True):
            if id:
                message = (
                    f"provider order {id.decode()}, made since the backup, looks like this one"
                )
                entry = {"code": "lookalike", "provider": provider, "message": message}
                order.note(part, now, type="notice", **entry)
        if any(ids):
            self._repository.presume_sent(order, since)

    def _fields(self, connection: str, sku: str, recipient: Recipient) -> list[bytes]:
        digest, people = self._store.encryptor.digest, (recipient.email, recipient.name)
        return [digest("lookalike", connection, sku, fold(who))[:10] for who in people if who]
