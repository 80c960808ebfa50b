"""Which programme each imported provider order went to, and which ones retention has removed.

Programmes may live on different cluster nodes, so none of their own records can settle this.
"""

from gateway.store import Script, Store

REMOVED = ""

# Retention is what makes room in a full store, so this must work there.
_MARK = Script("#!lua flags=allow-oom\nredis.call('HSET', KEYS[1], ARGV[1], ARGV[2])")


class ImportClaims:
    """Records which programme owns each imported provider order, so that only one imports it."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def key(self, connection: str) -> str:
        return self._store.key("owners", connection)

    def digest(self, connection: str, provider_order_id: str) -> bytes:
        return self._store.encryptor.digest("owner", connection, provider_order_id)[:10]

    async def of(self, connection: str, provider_order_id: str) -> str | None:
        owner = await self._store.call("HGET", *self._entry(connection, provider_order_id))
        return None if owner is None else str(owner.decode())

    async def claim(self, connection: str, provider_order_id: str, programme: str) -> bool:
        """Claims a provider order, and returns whether this programme has it. The first wins."""
        await self._store.write("HSETNX", *self._entry(connection, provider_order_id), programme)
        return await self.of(connection, provider_order_id) == programme

    async def mark_removed(self, connection: str, provider_order_id: str) -> None:
        key, field = self._entry(connection, provider_order_id)
        await self._store.run(_MARK, [key], [field, REMOVED])

    def _entry(self, connection: str, provider_order_id: str) -> tuple[str, bytes]:
        return self.key(connection), self.digest(connection, provider_order_id)
