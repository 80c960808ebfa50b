"""Every programme and connection that the store has known, configured here or not, and their names.

Open orders outlive the configuration that made them, and another gateway may be a step ahead.
"""

import asyncio
from collections.abc import Mapping

import msgspec

from gateway.config import Config
from gateway.ledger.settings_history import SettingsHistory
from gateway.lib.tasks import repeat
from gateway.store import Script, Store
from gateway.store.names import ConfigTable, Translation

REFRESH_INTERVAL = 2.0
# Stands in for a programme in the keys and records of suppliers' operations, which have none. No
# programme can have this name.
SUPPLIERS = "@suppliers"

_REPLACE = Script("""#!lua flags=allow-oom
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
return 1
""")


class Registration(msgspec.Struct):
    """What the store remembers of one table. Field names here are stored data."""

    # Every name that it has had, the latest last.
    names: list[str]
    # Whether a configuration may leave it out, even though it has records.
    retired: bool = False


# By stored name.
Registrations = dict[ConfigTable, dict[str, Registration]]
# The stored name of each table of one configuration, by the name that it has there.
StoredNames = Mapping[ConfigTable, Mapping[str, str]]


class Registry:
    """The store's list of every programme and connection, and of the names that each has had."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._programmes_key = store.key("programmes")
        self._connections_key = store.key("connections")
        self._names_key = store.key("names")
        self._in_service: StoredNames = {}
        self._saving = asyncio.Lock()
        self.settings_history = SettingsHistory(store)
        # `programmes` and `connections` use stored names.
        self.programmes: list[str] = []
        # Each connection's kind of provider.
        self.connections: dict[str, str] = {}

    @property
    def partitions(self) -> list[str]:
        """Every name that records are kept under."""
        return [*self.programmes, SUPPLIERS]

    async def read(self) -> tuple[Registrations, bytes]:
        """Returns the registrations, and the version of them that `save` expects."""
        names = await self._store.call("SMEMBERS", self._programmes_key)
        fields = [
            each.decode() for each in await self._store.call("HGETALL", self._connections_key)
        ]
        # A read that was overtaken by `register` must not forget what that added.
        self.programmes = sorted({*self.programmes, *(name.decode() for name in names)})
        self.connections |= dict(zip(fields[::2], fields[1::2], strict=True))
        known = {
            ConfigTable.PROGRAMMES: self.programmes,
            ConfigTable.PROVIDERS: list(self.connections),
        }
        # Registrations are written before the two lists and read after them, so a listed name lacks
        # a registration only if an earlier release added it.
        version: bytes = await self._store.call("GET", self._names_key) or b""
        saved = msgspec.json.decode(version or b"{}", type=Registrations)
        registrations = {
            table: {name: Registration([name], retired=True) for name in known.get(table, ())}
            | saved.get(table, {})
            for table in ConfigTable
        }
        self._translate(registrations)
        return registrations, version

    async def save(
        self, registrations: Registrations, in_service: StoredNames, *, version: bytes
    ) -> bool:
        """Stores the registrations. False if another gateway has saved since `version`."""
        async with self._saving:
            if not await self._replace(registrations, version):
                return False
            self._in_service = in_service
            self._translate(registrations)
            return True

    async def register(self, config: Config) -> None:
        """Lists the programmes and connections. Call it after `save`, with stored names."""
        for name in config.programmes.keys() - set(self.programmes):
            await self._store.write("SADD", self._programmes_key, name)
        for name, settings in config.providers.items():
            if self.connections.get(name) != settings.kind:
                await self._store.write("HSET", self._connections_key, name, settings.kind)
        for name, programme in config.programmes.items():
            await self.settings_history.note_loaded(name, programme)
        await self.read()

    async def keep_current(self) -> None:
        await repeat(self._refresh, every=REFRESH_INTERVAL)

    async def _refresh(self) -> None:
        """Rereads the registry, and takes back the retirement of any table still served here.

        Another gateway retires a table when its own file leaves the table out.
        """
        async with self._saving:
            registrations, version = await self.read()
            mistaken = [
                registration
                for table, names in self._in_service.items()
                for stored in names.values()
                if (registration := registrations[table].get(stored)) and registration.retired
            ]
            for registration in mistaken:
                registration.retired = False
            if mistaken:
                await self._replace(registrations, version)

    async def _replace(self, registrations: Registrations, version: bytes) -> bool:
        encoded = msgspec.json.encode(registrations, order="deterministic")
        return encoded == version or bool(
            await self._store.run(_REPLACE, [self._names_key], [version, encoded])
        )

    def _translate(self, registrations: Registrations) -> None:
        """Sets how names are translated. This gateway's own file wins over any other's."""
        to_stored, to_current = {}, {}
        for table, known in registrations.items():
            own = self._in_service.get(table, {})
            to_stored[table] = {**stored_names_in(known), **own}
            to_current[table] = {stored: each.names[-1] for stored, each in known.items()}
            to_current[table] |= {stored: name for name, stored in own.items()}
        self._store.names.to_stored = Translation(to_stored)
        self._store.names.to_current = Translation(to_current)


def stored_names_in(known: Mapping[str, Registration]) -> dict[str, str]:
    """Maps every name that a table has had to the table's stored name."""
    return {name: stored for stored, each in known.items() for name in each.names}
