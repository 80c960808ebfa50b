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
    # None where the gateway runs without a supervisor and a file.
    reload: Callable[[], Awaitable[Reloaded]] | None = None
    # Whether every worker has warmed up. They share a port, so one probe speaks for them all.
    all_warm: Callable[[], Awaitable[bool]] | None = None
    # Once true it stays true: a connection added by a reload takes no replica out of rotation.
    warmed_up: bool = False
    draining: bool = False
