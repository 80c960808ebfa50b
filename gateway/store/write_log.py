"""Reading the embedded store's files while its server writes them.

The data is a base file, then numbered log files. A rewrite starts the next log file exactly where
the last one ends, so a reader that keeps its file open can follow on without the new base.
"""

import os
import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gateway.store.folder import DataFolder


class LogGone(Exception):
    """The server has deleted a file before it was opened. Begin again from the base."""


class Stretch(NamedTuple):
    """Some bytes of a log file. They may begin or end in the middle of a command."""

    data: bytes
    file_number: int
    end: int
    # Whether they reach the end of all that had been written when the read began.
    is_last: bool


class LogReader:
    """A place in the log, which `read` looks on from and `advance` moves."""

    def __init__(self, folder: DataFolder, file_number: int, offset: int = 0) -> None:
        self._folder = folder
        self._file = _open(_log_path(folder, file_number))
        self._number, self._offset = file_number, offset

    def read(self, limit: int) -> Stretch:
        while True:
            # Before the read: a file is finished only once the manifest names a later one.
            is_finished = _manifest(self._folder)[1][-1] != self._number
            data = os.pread(self._file.fileno(), limit, self._offset)
            if data or not is_finished:
                is_last = len(data) < limit and not is_finished
                return Stretch(data, self._number, self._offset + len(data), is_last)
            following = _open(_log_path(self._folder, self._number + 1))
            self._file.close()
            self._file, self._number, self._offset = following, self._number + 1, 0

    def advance(self, stretch: Stretch) -> None:
        self._offset = stretch.end

    def follows(self, data: bytes) -> bool:
        """Whether these are the bytes just before this place."""
        start = self._offset - len(data)
        return bool(data) and os.pread(self._file.fileno(), len(data), start) == data

    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def close(self) -> None:
        self._file.close()


def open_files(folder: DataFolder) -> tuple[BinaryIO, LogReader]:
    """The base file, and the log from where that base ends."""
    name, numbers = _manifest(folder)
    base = _open(folder.manifest.with_name(name))
    try:
        return base, LogReader(folder, numbers[0])
    except BaseException:
        base.close()
        raise


def lay_out(folder: DataFolder) -> tuple[Path, Path]:
    """Readies a new folder. Returns where to put a base and a log for its server to load."""
    folder.create()
    folder.manifest.parent.mkdir()
    base, log = folder.manifest.with_name("appendonly.aof.1.base.rdb"), _log_path(folder, 1)
    folder.manifest.write_text(f"file {base.name} seq 1 type b\nfile {log.name} seq 1 type i\n")
    return base, log


def _manifest(folder: DataFolder) -> tuple[str, list[int]]:
    """The name of the base file, and the numbers of the log files after it."""
    with _open(folder.manifest) as file:
        entries = re.findall(r"(?m)^file (\S+) seq (\d+) type ([bi])\b", file.read().decode())
    bases = [name for name, _, kind in entries if kind == "b"]
    numbers = [int(number) for _, number, kind in entries if kind == "i"]
    if not (bases and numbers):
        raise LogGone
    return bases[0], numbers


def _log_path(folder: DataFolder, number: int) -> Path:
    return folder.manifest.with_name(f"appendonly.aof.{number}.incr.aof")


def _open(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise LogGone from None
