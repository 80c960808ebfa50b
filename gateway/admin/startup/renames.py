"""Matches a configuration's tables with what the store knows, so that none loses its records.

A name belongs for good to the table that first had it. So a gateway with an older file, and a
caller that still uses an older name, reach the same records as everyone else.
"""

from collections.abc import Container
from dataclasses import dataclass, field

import structlog

from gateway.admin.startup.names_in_use import NamesInUse
from gateway.config import Config, ConfigError
from gateway.config.renaming import renamed, tables_of
from gateway.ledger.records import BacklogState
from gateway.ledger.registry import Registration, Registrations, Registry, stored_names_in
from gateway.store.names import ConfigTable, Translation
from schemas.reading import Fault, suggestion

log = structlog.get_logger()


@dataclass
class Match:
    """What the registrations would be with one configuration in service."""

    registrations: Registrations
    version: bytes
    # Empty if some table could not be matched.
    stored_names: dict[ConfigTable, dict[str, str]] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def accept(self, config: Config) -> Config:
        """Returns the configuration in stored names. Raises ConfigError."""
        if self.faults:
            raise ConfigError(self.faults)
        return renamed(config, Translation(self.stored_names))

    def refuse(self, key: str, message: str, code: str) -> None:
        self.faults.append(Fault(key, message, code))


class Renames:
    """Gives each table its stored name, and refuses a configuration that would lose records."""

    def __init__(self, registry: Registry, names_in_use: NamesInUse) -> None:
        self._registry = registry
        self._names_in_use = names_in_use
        # Set by a restore: a table may have been made, and renamed, since the backup.
        self.store_is_behind = False

    async def match(
        self, config: Config, *, replacing: Config | None = None, checked: bool = False
    ) -> Match:
        """Works out the stored name of each table, and any faults. It writes nothing.

        The tables of `replacing` count as in service, whatever the store says. `checked` means that
        `config` has passed before, so an order taken since must not stop it.
        """
        registrations, version = await self._registry.read()
        # Releases before `formerly` kept a webhook's name only with its position.
        for name in await self._names_in_use.configured_endpoints():
            registrations[ConfigTable.WEBHOOKS].setdefault(name, Registration([name]))
        if replacing:
            await self._match_tables(replacing, Match(registrations, version))
        match = Match(registrations, version)
        await self._match_tables(config, match)
        # A table that could not be matched would be reported a second time, as dropped.
        if match.faults:
            match.stored_names = {}
        else:
            await self._check_kinds(config, match)
            await self._retire_the_rest(config, match, checked=checked)
            if not version:
                await self._suspect_renames(config, match)
        return match

    async def check(self, config: Config) -> Config:
        """Returns the configuration in stored names, and writes nothing. Raises ConfigError."""
        return (await self.match(config)).accept(config)

    async def register(self, config: Config, *, checked: bool = False) -> Config:
        """Records the configuration's names, and returns it in stored names. Raises ConfigError."""
        while True:
            match = await self.match(config, checked=checked)
            accepted = match.accept(config)
            if await self._registry.save(
                match.registrations, match.stored_names, version=match.version
            ):
                break
        await self._registry.register(accepted)
        for warning in match.warnings:
            log.error("possible_rename", detail=warning)  # retried keys would buy again
        return accepted

    async def _match_tables(self, config: Config, match: Match) -> None:
        # A new or restored store may not know a `formerly` name, which a gateway with the older
        # file may yet use. An earlier release's backup must know it: there every table counts as
        # retired, so nothing else would catch a typo.
        store_is_new = not any(match.registrations.values())
        may_lack_names = store_is_new or (self.store_is_behind and bool(match.version))
        for table in ConfigTable:
            known = match.registrations[table]
            taken: dict[str, str] = {}
            for name, settings in tables_of(config, table).items():
                if formerly := settings.formerly:
                    if may_lack_names and formerly not in stored_names_in(known):
                        known[formerly] = Registration([formerly])
                    if not await self._rename(table, formerly, name, match):
                        continue
                stored = stored_names_in(known).get(name, name)
                if (other := taken.setdefault(stored, name)) != name:
                    match.faults.append(_name_reused(table, known[stored], name, other))
            for stored, name in taken.items():
                earlier = known[stored].names if stored in known else []
                known[stored] = Registration([*(each for each in earlier if each != name), name])
            match.stored_names[table] = {name: stored for stored, name in taken.items()}

    async def _rename(self, table: ConfigTable, formerly: str, name: str, match: Match) -> bool:
        known, key = match.registrations[table], f"{table}.{name}.formerly"
        stored_names = stored_names_in(known)
        if formerly not in stored_names:
            fix = suggestion(formerly, stored_names.keys() - {name})
            match.refuse(key, f"this store has had no [{table}.{formerly}]; {fix}", "unknown_name")
            return False
        stored, owner = stored_names[formerly], stored_names.get(name)
        if owner == stored:
            return True
        if owner is not None:
            if await self._names_in_use.has_records(table, owner):
                message = (
                    f"{name} has been the name of another table, which has records of its own, "
                    f"and two cannot be merged; give {formerly} a name that is new"
                )
                match.refuse(key, message, "name_taken")
                return False
            _give_up_name(known[owner], name, stored_names)
        known[stored].names.insert(0, name)
        return True

    async def _check_kinds(self, config: Config, match: Match) -> None:
        for name, stored in match.stored_names[ConfigTable.PROVIDERS].items():
            kind = self._registry.connections.get(stored)
            if kind in (None, config.providers[name].kind):
                continue
            if count := await self._names_in_use.count_open(stored):
                fix = await self._until_they_finish(stored, count)
                match.refuse(
                    f"providers.{name}", f"cannot change its kind {fix}", "connection_in_use"
                )
            elif await self._names_in_use.has_records(ConfigTable.PROVIDERS, stored):
                message = (
                    f"cannot change its kind from {kind}, since it holds records; give the new "
                    "account a name of its own, and list the old one in [retired] providers"
                )
                match.refuse(f"providers.{name}", message, "holds_records")

    async def _retire_the_rest(self, config: Config, match: Match, *, checked: bool) -> None:
        for table in (ConfigTable.PROGRAMMES, ConfigTable.PROVIDERS):
            listed, configured = getattr(config.retired, table), match.stored_names[table].values()
            for stored, registration in match.registrations[table].items():
                retired_as = next((name for name in registration.names if name in listed), None)
                if stored in configured:
                    if retired_as:
                        message = (
                            f"{retired_as} is still in use, as [{table}.{registration.names[-1]}], "
                            "which is another of its names; a new table needs a name that is new"
                        )
                        match.refuse(f"retired.{table}", message, "name_taken")
                    continue
                registration.retired |= retired_as is not None
                if not checked:
                    await self._check_dropped(table, stored, match)
                registration.retired = True

    async def _check_dropped(self, table: ConfigTable, stored: str, match: Match) -> None:
        registration = match.registrations[table][stored]
        name = registration.names[-1]
        rename = f'if it has a new name, put formerly = "{name}" in its table'
        retire = f'put {table} = ["{name}"] in [retired]'
        if table is ConfigTable.PROVIDERS and (
            count := await self._names_in_use.count_open(stored)
        ):
            fix = await self._until_they_finish(stored, count)
            message = f"cannot be removed {fix}, then {retire}; or, {rename}"
            match.refuse(f"{table}.{name}", message, "connection_in_use")
        elif not registration.retired and await self._names_in_use.has_records(table, stored):
            message = f"is left out, but holds records; {rename}; if it is finished with, {retire}"
            match.refuse(f"{table}.{name}", message, "holds_records")

    async def _until_they_finish(self, connection: str, count: int) -> str:
        kind = self._registry.connections[connection]
        fix = (
            f"while it has {count} open order{'s' * (count > 1)}; take it out of the programmes, "
            f"and keep its table, of kind {kind}, until they finish"
        )
        if held := await self._names_in_use.count_open(connection, BacklogState.HELD):
            fix += (
                f" ({held} held: those with another route then move to it by themselves; "
                "cancel the rest, which are listed as at risk)"
            )
        return fix

    async def _suspect_renames(self, config: Config, match: Match) -> None:
        """An earlier release did not note what it served, so a rename can only be suspected."""
        stored_before = {
            ConfigTable.PROGRAMMES: self._registry.programmes,
            ConfigTable.PROVIDERS: list(self._registry.connections),
        }
        for table, known in stored_before.items():
            configured = match.stored_names[table]
            new = " or ".join(name for name, stored in configured.items() if stored not in known)
            listed = getattr(config.retired, table)
            for name in known if new else ():
                absent = name not in configured.values() and name not in listed
                if absent and await self._names_in_use.has_records(table, name):
                    match.warnings.append(
                        f"{table}.{name} holds records and counts as retired; if it is now {new}, "
                        f'put formerly = "{name}" in that table before it takes an order'
                    )


def _give_up_name(registration: Registration, name: str, taken: Container[str]) -> None:
    """Takes a name from a table, leaving it another: an older gateway may yet give it a record."""
    registration.names.remove(name)
    while not registration.names:
        if (name := f"{name}.replaced") not in taken:
            registration.names.append(name)


def _name_reused(table: ConfigTable, registration: Registration, *names: str) -> Fault:
    former, latest = sorted(names, key=registration.names.index)
    message = (
        f"is another name of {latest}, and callers and other gateways may still know it by that; "
        "give the new table a name that has not been used"
    )
    return Fault(f"{table}.{former}", message, "name_taken")
