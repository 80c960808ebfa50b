"""The backup file: a first line, MessagePack entries each after its length, and a SHA-256 of all.

It holds values, not a server's own dump format, so Valkey and Redis read each other's.
Names here are stored data: add to them, never rename one.
"""

import hashlib
import os
from collections.abc import Iterator
from typing import BinaryIO, Literal

import msgspec

_KIND = b"rewards-gateway backup "
_FIRST_LINE = _KIND + b"1\n"
_LENGTH_SIZE = 4
_DIGEST_SIZE = 32


class BadBackup(Exception):
    """A backup file cannot be used. The message says what is wrong, and what to do."""


class Header(msgspec.Struct, tag="header", kw_only=True):
    began_at: float
    # The store's record of itself: its format, its keys' ids and its encrypted hashing secret.
    meta: dict[str, bytes]
    # The encryption keys. Empty if they were left out.
    keys: list[str]
    # Set if the store had yet to catch up after a restore or a gap: since when it may lack changes.
    restored_since: float | None = None

    def __repr__(self) -> str:
        return f"Header({self.began_at})"  # never the keys

    @property
    def since(self) -> float:
        """The time after which changes may be missing from the backup."""
        return self.restored_since or self.began_at

    @property
    def key_ids(self) -> list[str]:
        return self.meta["key_ids"].decode().split()


class Writes(msgspec.Struct, tag="writes"):
    """Some of one key's content. `key` has no prefix, and each call is one command's arguments."""

    key: str
    command: Literal["SET", "HSET", "SADD", "ZADD", "XADD"]
    calls: list[list[bytes]]


class Records(msgspec.Struct, tag="records"):
    """Encrypted records and tombstones, by their keys."""

    repository: str = msgspec.field(name="book")
    programme: str
    values: dict[str, bytes]


Entry = Header | Writes | Records

_decode = msgspec.msgpack.Decoder(Entry).decode


class Writer:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._hash = hashlib.sha256()
        self._write(_FIRST_LINE)

    def add(self, entry: Entry) -> None:
        encoded = msgspec.msgpack.encode(entry)
        self._write(len(encoded).to_bytes(_LENGTH_SIZE) + encoded)

    def finish(self) -> None:
        self._file.write(self._hash.digest())

    def _write(self, data: bytes) -> None:
        self._hash.update(data)
        self._file.write(data)


class Archive:
    """A backup that has been checked from end to end. Each iteration reads it afresh."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._end = file.seek(0, os.SEEK_END) - _DIGEST_SIZE
        self._check()
        self.header = next(entry for entry in self if isinstance(entry, Header))

    def __iter__(self) -> Iterator[Entry]:
        self._file.seek(len(_FIRST_LINE))
        while self._file.tell() < self._end:
            yield _decode(self._file.read(int.from_bytes(self._file.read(_LENGTH_SIZE))))

    def _check(self) -> None:
        self._file.seek(0)
        first_line = self._file.read(len(_FIRST_LINE))
        if not first_line.startswith(_KIND):
            raise BadBackup("This file is not a backup made by `rewards-gateway backup`.")
        digest = hashlib.sha256(first_line)
        while block := self._file.read(max(0, min(2**20, self._end - self._file.tell()))):
            digest.update(block)
        if self._file.read() != digest.digest():
            raise BadBackup("This backup is cut short or damaged. Use another copy.")
        if first_line != _FIRST_LINE:
            raise BadBackup("This backup was made by a later release. Upgrade the gateway.")
