"""Logs and spans are written with stored names, and leave the process with today's."""

from collections.abc import Mapping
from typing import Any

from gateway.store.names import Names


class _ProcessNames:
    """The name translations for logs and spans. There is one per process, like the tracer."""

    def __init__(self) -> None:
        self._names = Names()

    def use(self, names: Names) -> None:
        self._names = names

    def current(self, fields: Mapping[str, Any]) -> Mapping[str, Any]:
        names = self._names.to_current
        return names.fields(fields) if names else fields


NAMES = _ProcessNames()
