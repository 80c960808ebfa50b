"""What a process knows of the `serve` that it is part of."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import msgspec


class Reloaded(msgspec.Struct, frozen=True):
    """The result of a reload. `changed` names tables, such as `clients.hr-portal`, never values.

    `workers_pending` counts the workers that could not switch at once. They keep trying.
    """

    changed: list[str]
    workers: int
    workers_pending: int


@dataclass
class ProcessState:
    # Reloads the configuration for the named client. None without a supervisor and a file.
    reload: Callable[[str], Awaitable[Reloaded]] | None = None
    draining: bool = False
