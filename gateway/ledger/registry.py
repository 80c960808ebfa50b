"""Every programme and connection that the store has known, configured here or not.

Open orders outlive the configuration that made them, and another replica may be a step ahead.
"""

from collections.abc import Container, Sequence
from typing import Any

from gateway.config import Config, ConfigError
from gateway.ledger.records import BacklogState, open_at
from gateway.ledger.repository import Repository
from gateway.lib.tasks import repeat
from gateway.store import Store
from schemas.reading import Fault

REFRESH_INTERVAL = 2.0


class Registry:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._programmes_key = store.key("programmes")
        self._connections_key = store.key("connections")
        self.programmes: list[str] = []
        # The kind of each.
        self.connections: dict[str, str] = {}

    async def read(self) -> None:
        names = await self._store.call("SMEMBERS", self._programmes_key)
        fields = [
            each.decode() for each in await self._store.call("HGETALL", self._connections_key)
        ]
        # A read that was overtaken by `register` must not forget what that added.
        self.programmes = sorted({*self.programmes, *(name.decode() for name in names)})
        self.connections |= dict(zip(fields[::2], fields[1::2], strict=True))

    async def keep_current(self) -> None:
        await repeat(self.read, every=REFRESH_INTERVAL)

    async def register(self, config: Config) -> None:
        for name in config.programmes.keys() - set(self.programmes):
            await self._store.write("SADD", self._programmes_key, name)
        for name, settings in config.providers.items():
            if self.connections.get(name) != settings.kind:
                await self._store.write("HSET", self._connections_key, name, settings.kind)
        await self.read()

    async def count_open(self, connection: str, repositories: Sequence[Repository[Any]]) -> int:
        counts = [
            await repository.index.count(programme, open_at(connection, state))
            for repository in repositories
            for programme in self.programmes
            for state in BacklogState
        ]
        return sum(counts)

    async def validate(
        self, config: Config, repositories: Sequence[Repository[Any]], *, kept: Container[str] = ()
    ) -> None:
        """Raises ConfigError if `config` would part open orders from the provider that has them.

        The `kept` connections stay in use even if `config` leaves them out.
        """
        await self.read()
        faults = []
        for name, kind in list(self.connections.items()):
            if name in config.providers and config.providers[name].kind == kind:
                continue
            if name not in config.providers and name in kept:
                continue
            if count := await self.count_open(name, repositories):
                change = "change its kind" if name in config.providers else "be removed"
                message = (
                    f"cannot {change} while it has {count} open order{'s' * (count > 1)}; take it "
                    f"out of the programmes, and keep its table, of kind {kind}, until they finish"
                )
                faults.append(Fault(f"providers.{name}", message, "connection_in_use"))
        if faults:
            raise ConfigError(faults)
