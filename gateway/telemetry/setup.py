"""What a supervisor and its workers call to start and stop telemetry."""

import contextlib
from collections.abc import Iterator

from gateway.telemetry.logs import configure_logging
from gateway.telemetry.requests import REQUESTS
from gateway.telemetry.traces import exporting

__all__ = ["configure_logging", "telemetry"]


@contextlib.contextmanager
def telemetry() -> Iterator[None]:
    """Runs telemetry for a worker's life. Enter it once in a process."""
    with exporting():
        try:
            yield
        finally:
            REQUESTS.publish()
