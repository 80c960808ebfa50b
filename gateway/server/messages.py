"""What the supervisor and a worker say to each other. An answer of None means "done"."""

from dataclasses import dataclass

from gateway.config import Config
from schemas.reading import Fault


@dataclass(frozen=True)
class Start:
    """To a worker. Answered with `Started` once it serves, or with `StartFailed`."""

    config: Config
    role: str
    # Unique among live workers. A replacement takes the number of the worker that it replaces.
    number: int
    listener_fd: int
    metrics_fd: int | None
    # No other worker is serving, so this one answers the probes while it waits for the store.
    alone: bool
    # The id of the store that earlier workers opened, so that a replacement refuses an empty store.
    store_id: str | None


@dataclass(frozen=True)
class Validate:
    """To a worker: could this be put into service? If not, `ConfigInvalid` or `TryLater`."""

    config: Config


@dataclass(frozen=True)
class Apply:
    """To a worker: put this into service. Answered like `Validate`."""

    config: Config


@dataclass(frozen=True)
class Reload:
    """To the supervisor. Answered with `Reloaded`, `ConfigInvalid` or `TryLater`."""

    client: str


@dataclass(frozen=True)
class RecordReload:
    """To one worker, since the supervisor has no store: enter this in the audit trail."""

    # The client that asked for the reload. None for SIGHUP.
    client: str | None
    changed: list[str]


@dataclass(frozen=True)
class Started:
    store_id: str


@dataclass(frozen=True)
class StartFailed:
    reason: str


@dataclass(frozen=True)
class ConfigInvalid:
    faults: list[Fault]


@dataclass(frozen=True)
class TryLater:
    reason: str
