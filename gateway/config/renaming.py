"""A configuration under other names."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from gateway.config.programmes import ProgrammeSettings
from gateway.config.settings import Config, RetiredSettings
from gateway.store.names import ConfigTable, Translation
from providers.port import ConnectionSettings


def tables_of(config: Config, table: ConfigTable) -> Mapping[str, Any]:
    tables: Mapping[str, Any] = getattr(config, table)
    return tables


def renames_between(old: Config, new: Config) -> dict[ConfigTable, dict[str, str]]:
    """The name in `old` of each table that `new` renames, as far as the two files tell."""
    return {
        table: {
            name: settings.formerly
            for name, settings in tables_of(new, table).items()
            if settings.formerly in tables_of(old, table)
        }
        for table in ConfigTable
    }


def renamed(config: Config, names: Translation) -> Config:
    """Every table, and every mention of one, under its translated name.

    `formerly` and `[retired]` speak of the names as they were, so they are left out.
    """
    if not names and not any(
        each.formerly for table in ConfigTable for each in tables_of(config, table).values()
    ):
        return config
    tables: dict[str, Any] = {
        table: {
            names.name(table, name): _settings(settings, names)
            for name, settings in tables_of(config, table).items()
        }
        for table in ConfigTable
    }
    clients = {
        name: replace(names.value(client), suppliers=list(map(names.connection, client.suppliers)))
        for name, client in config.clients.items()
    }
    return replace(config, clients=clients, retired=RetiredSettings(), **tables)


def _settings(settings: Any, names: Translation) -> Any:
    if isinstance(settings, ProgrammeSettings):
        split = {names.connection(name): share for name, share in settings.split.items()}
        return replace(names.value(settings), split=split, formerly=None)
    # An adapter's own settings are left alone, whatever they are called.
    own = isinstance(settings, ConnectionSettings)
    return replace(settings if own else names.value(settings), formerly=None)
