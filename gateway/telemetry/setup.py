"""What a supervisor and its workers call to start and stop telemetry."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from prometheus_client import multiprocess

from gateway.telemetry.logs import configure_logging
from gateway.telemetry.requests import REQUESTS
from gateway.telemetry.traces import exporting

__all__ = [
    "configure_logging",
    "metrics_folder",
    "prepare_metrics_folder",
    "telemetry",
    "worker_exited",
]

_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"


def metrics_folder() -> str | None:
    """Where the workers of this server keep their counts. None for a process on its own."""
    return os.environ.get(_FOLDER_VARIABLE)


@contextlib.contextmanager
def prepare_metrics_folder() -> Iterator[Path]:
    """Workers started inside share a new, empty folder, so any of them can report for all.

    prometheus-client reads the variable on import, so they must be new processes, not forks.
    """
    outer_folder = metrics_folder()
    with tempfile.TemporaryDirectory(prefix="rewards-metrics-", dir=outer_folder) as folder:
        os.environ[_FOLDER_VARIABLE] = folder
        try:
            yield Path(folder)
        finally:
            del os.environ[_FOLDER_VARIABLE]
            if outer_folder:
                os.environ[_FOLDER_VARIABLE] = outer_folder


def worker_exited(pid: int) -> None:
    """Forgets the worker's gauges. Its counts stay in the totals."""
    if folder := metrics_folder():
        multiprocess.mark_process_dead(pid, folder)  # type: ignore[no-untyped-call]


@contextlib.contextmanager
def telemetry() -> Iterator[None]:
    """Spans a worker's life. Enter it once in a process."""
    with exporting():
        try:
            yield
        finally:
            REQUESTS.publish()
