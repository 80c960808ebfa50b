"""What a process knows of the `serve` that it is part of."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import msgspec


class Reloaded(msgspec.Struct, frozen=True):
    """`changed` names tables, such as `clients.hr-portal`, and never their values.

    `workers_pending` counts the workers that could not switch at once. They keep trying.
    """

    changed: list[str]
    workers: int
    workers_pending: int


@dataclass
class ProcessState:
    # Takes the client's name. None where the gateway runs without a supervisor and a file.
    reload: Callable[[str], Awaitable[Reloaded]] | None = None
    draining: bool = False
