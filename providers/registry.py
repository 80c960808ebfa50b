"""The kinds of provider that a configuration can name.

Every adapter, ours included, registers under the entry point group below.
"""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from providers.http import Gate, ProviderHttp
from providers.port import Adapter, ConnectionSettings

ENTRY_POINT_GROUP = "rewards_gateway.providers"


def kinds() -> set[str]:
    return entry_points(group=ENTRY_POINT_GROUP).names


@cache
def adapter_type(kind: str) -> type[Adapter[Any]]:
    """Raises KeyError for a kind that is not installed."""
    loaded: type[Adapter[Any]] = entry_points(group=ENTRY_POINT_GROUP)[kind].load()
    return loaded


def new_adapter(name: str, settings: ConnectionSettings, gate: Gate) -> Adapter[Any]:
    """The caller closes its `http`."""
    http = ProviderHttp(
        name,
        settings.base_url,
        timeout=settings.timeout,
        max_reply_bytes=settings.max_reply_bytes,
        gate=gate,
    )
    return adapter_type(settings.kind)(name, settings, http)
