"""The kinds of provider that a configuration can name.

Every adapter, ours included, registers under the entry point group below.
"""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from providers.port import Adapter

ENTRY_POINT_GROUP = "rewards_gateway.providers"


def kinds() -> set[str]:
    return entry_points(group=ENTRY_POINT_GROUP).names


@cache
def adapter_type(kind: str) -> type[Adapter[Any]]:
    """Raises KeyError for a kind that is not installed."""
    loaded: type[Adapter[Any]] = entry_points(group=ENTRY_POINT_GROUP)[kind].load()
    return loaded
