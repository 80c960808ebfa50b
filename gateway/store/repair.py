"""Cutting off the zeros that a power cut can leave at the end of the embedded store's write log.

The file grew, but the bytes never reached the disk. A write is answered only after it has been
synced, so nobody was told of these. Any other damage may hide answered writes, and is left alone.
"""

import mmap
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from gateway.store.embedded import stopped_store
from gateway.store.errors import StoreRefused
from gateway.store.folder import DataFolder, sync_directory

_ARRAY = re.compile(rb"\*(\d{1,10})\r\n")
_STRING = re.compile(rb"\$(\d{1,10})\r\n")
_UNFINISHED_HEADER = re.compile(rb"([*$]\d{0,10}\r?)?\Z")
_NEXT_COMMAND = re.compile(rb"\r\n\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")
_BLOCK = 1 << 20


class Repair(NamedTuple):
    log: Path
    copy: Path
    kept: int
    unfinished: int
    zeros: int


class _Damaged(Exception):
    """The log cannot be parsed. The argument is the offset of the damage."""


def repair_log(folder: DataFolder) -> Repair | None:
    """Cuts trailing zeros off the write log, or returns None if there are none.

    Raises StoreRefused, having changed nothing.
    """
    if not folder.manifest.exists():
        raise StoreRefused(f"{folder.root} holds no write log. Check store.data_dir.")
    with stopped_store(folder):
        try:
            log = folder.write_log()
            return _repair(log, folder.server_dir) if log and log.stat().st_size else None
        except OSError as error:
            raise StoreRefused(f"The log was not repaired: {error}.") from error


def _repair(log: Path, copies: Path) -> Repair | None:
    with log.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            size, written = len(data), _without_zeros(data)
            try:
                kept = _whole_writes(data, written)
            except _Damaged as damage:
                raise StoreRefused(
                    f"{log} is damaged at byte {damage} of {size}, and not only by zeros at its "
                    "end. Cutting it there could forget orders, so nothing has changed. Run "
                    "`rewards-gateway restore FILE` with a new store.data_dir."
                ) from None
        if written == size:
            return None  # the server drops an unfinished last write by itself
        copy = _keep_copy(log, copies)
        file.truncate(kept)
        os.fsync(file.fileno())
    return Repair(log, copy, kept, unfinished=written - kept, zeros=size - written)


def _keep_copy(log: Path, folder: Path) -> Path:
    copy = folder / f"{log.name}.{time.time_ns()}.before-repair"
    try:
        shutil.copy(log, copy)
        with copy.open("rb") as file:
            os.fsync(file.fileno())
    except OSError:
        copy.unlink(missing_ok=True)
        raise
    sync_directory(folder)
    return copy


def _without_zeros(data: mmap.mmap) -> int:
    end = len(data)
    while end and not data[end - 1]:
        start = max(0, end - _BLOCK)
        end = start + len(data[start:end].rstrip(b"\0"))
    return end


def _whole_writes(data: mmap.mmap, end: int) -> int:
    """Where the last whole command or transaction ends."""
    whole = at = 0
    in_transaction = False
    while command := _read_command(data, at, end):
        name, at = command
        in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
        if not in_transaction:
            whole = at
    return whole


def _read_command(data: mmap.mmap, at: int, end: int) -> tuple[bytes, int] | None:
    """The name and end offset of the command at `at`, or None if it is unfinished."""
    if not (array := _header(_ARRAY, data, at, end)):
        return None
    name, at = b"", array.end()
    for _ in range(int(array[1])):
        if not (string := _header(_STRING, data, at, end)):
            return None
        start, stop = string.end(), string.end() + int(string[1])
        if stop + 2 > end:
            # A command follows, so the length is corrupt.
            if _NEXT_COMMAND.search(data, start, end):
                raise _Damaged(at)
            return None
        if data[stop : stop + 2] != b"\r\n":
            raise _Damaged(at)
        name, at = name or data[start:stop].upper(), stop + 2
    return name, at


def _header(kind: re.Pattern[bytes], data: mmap.mmap, at: int, end: int) -> re.Match[bytes] | None:
    match = kind.match(data, at, end)
    if not (match or _UNFINISHED_HEADER.match(data, at, end)):
        raise _Damaged(at)
    return match
