"""The folder through which a server's workers share their counts."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from prometheus_client import multiprocess, values

_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_PREFIX = "rewards-metrics-"
# Each process that uses the folder keeps a shared lock on this file, for as long as it lives.
_IN_USE = "in-use"


def metrics_folder() -> str | None:
    """Where the workers of this server keep their counts. None for a process on its own."""
    return os.environ.get(_VARIABLE)


@contextlib.contextmanager
def prepare_metrics_folder() -> Iterator[Path]:
    """Workers started inside share a new, empty folder, so any of them can report for all.

    prometheus-client reads the variable on import, so they must be new processes, not forks.
    """
    outer_folder = metrics_folder()
    _remove_abandoned(Path(outer_folder or tempfile.gettempdir()))
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, dir=outer_folder) as folder,
        _shared_lock(draft := Path(folder, "starting")),
    ):
        draft.rename(Path(folder, _IN_USE))  # so that `in-use` is never seen unlocked
        os.environ[_VARIABLE] = folder
        try:
            yield Path(folder)
        finally:
            del os.environ[_VARIABLE]
            if outer_folder:
                os.environ[_VARIABLE] = outer_folder


@contextlib.contextmanager
def counting_as(worker_number: int) -> Iterator[None]:
    """Names this process's files by its number, which its replacement takes over with the counts.

    Named by process id, each dead worker's files would stay, and be read at every scrape.
    """
    if (folder := metrics_folder()) is None:
        yield
        return
    values.ValueClass = values.MultiProcessValue(lambda: worker_number)  # type: ignore[no-untyped-call]
    with _shared_lock(Path(folder, _IN_USE)):
        yield


def worker_exited(worker_number: int) -> None:
    """Forgets the worker's gauges. Its counts stay in the totals."""
    if folder := metrics_folder():
        multiprocess.mark_process_dead(worker_number, folder)  # type: ignore[no-untyped-call]


@contextlib.contextmanager
def _shared_lock(path: Path) -> Iterator[None]:
    with path.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        yield


def _remove_abandoned(parent: Path) -> None:
    """Removes the metrics folders that killed servers left behind."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError):
            if folder.lstat().st_uid == os.getuid():
                with (folder / _IN_USE).open("r+") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)
