"""How two configurations differ, by name only: values may be secret."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import fields

from gateway.config import Config
from schemas.reading import Fault

_FIXED_AT_START = (
    "server.host",
    "server.port",
    "server.workers",
    "server.metrics_port",
    "server.path_prefix",
    "server.idle_timeout",
    "store.",
    "backup.",
)


def changed_keys(old: Config, new: Config) -> list[str]:
    """Two levels deep: `server.log_level`, `clients.hr-portal`."""
    changed: list[str] = []
    for table in Config.__struct_fields__:
        before, after = _entries(getattr(old, table)), _entries(getattr(new, table))
        names = {**before, **after}
        changed += [f"{table}.{name}" for name in names if before.get(name) != after.get(name)]
    return changed


def needing_restart(changed: list[str]) -> list[Fault]:
    fix = "cannot change while the gateway runs; put it back, or restart"
    return [Fault(key, fix, "restart_needed") for key in changed if key.startswith(_FIXED_AT_START)]


def _entries(table: Any) -> Mapping[str, Any]:
    if table is None:
        return {}
    if isinstance(table, dict):
        return table
    return {field.encode_name: getattr(table, field.name) for field in fields(table)}
