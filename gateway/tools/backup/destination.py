"""The bucket or folder at `backup.url`, and how copies are laid out in it.

    STORE_ID/BEGAN-HISTORY/NUMBER[-AS_OF]

Each inner folder is a *copy*, which can be restored without any other. Its files are *pieces*,
numbered from 0. A piece that is named with a time completes the store as of that time. No piece is
ever changed. Times are epoch milliseconds. These names are stored data.

A *history* is one store and those restored from it. Within one, a later copy supersedes an earlier.
"""

import asyncio
import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote, urlsplit

import msgspec
import obstore
from isal import isal_zlib
from obstore.exceptions import BaseError
from obstore.store import LocalStore, S3Store

from gateway.config.backup import BackupSettings
from gateway.store.encryption import Cipher

PIECE_SIZE = 4 * 2**20

_COPY = re.compile(r"store_[0-9a-f]+/(\d+)-([0-9a-f]+)")
_PIECE = re.compile(r"(\d+)(?:-(\d+))?")


class DestinationFailed(Exception):
    """The destination could not be read or written. The message says why, with no secret."""


class Copy(NamedTuple):
    began_at: float
    history: str
    folder: str

    @classmethod
    def new(cls, store_id: str, history: str, began_at: float) -> "Copy":
        milliseconds = int(began_at * 1000)
        return cls(milliseconds / 1000, history, f"{store_id}/{milliseconds}-{history}")


class Piece(NamedTuple):
    number: int
    # Every change made before this time is in this piece or an earlier one. 0: more must follow.
    as_of: float
    path: str
    size: int = 0

    @classmethod
    def new(cls, copy: Copy, number: int, as_of: float) -> "Piece":
        milliseconds = int(as_of * 1000)
        name = f"{number:08}-{milliseconds}" if as_of else f"{number:08}"
        return cls(number, milliseconds / 1000, f"{copy.folder}/{name}")


class Content(msgspec.Struct, frozen=True, kw_only=True):
    """What a piece holds: some bytes of the store's base file or log, or of a backup file."""

    kind: Literal["base", "log", "archive"]
    data: bytes
    key_prefix: str
    # For the log: which of the server's files the bytes are from, and where in it they end.
    file_number: int = 0
    end: int = 0


def encrypt(cipher: Cipher, content: Content, piece: Piece, previous: Piece | None) -> bytes:
    packed = isal_zlib.compress(msgspec.msgpack.encode(content), 1)
    return cipher.encrypt(packed, _context(piece, previous))


def decrypt(cipher: Cipher, stored: bytes, piece: Piece, previous: Piece | None) -> Content:
    """Raises CannotDecrypt if the piece is damaged, renamed, or does not follow `previous`."""
    packed = cipher.decrypt(stored, _context(piece, previous))
    return msgspec.msgpack.decode(isal_zlib.decompress(packed), type=Content)


def _context(piece: Piece, previous: Piece | None) -> str:
    return f"backup {piece.path} after {previous.path if previous else ''}"


class Destination:
    """Lists, reads, writes and deletes pieces. Every method may raise DestinationFailed."""

    def __init__(self, settings: BackupSettings) -> None:
        self.url = settings.url
        self._settings = settings
        parts = urlsplit(self.url)
        self._folder = Path(unquote(parts.path)) if parts.scheme == "file" else None
        self._bucket: S3Store | None = None

    async def copies(self) -> list[Copy]:
        """Newest first. Some may never have been completed."""
        copies = []
        for store in await self._folders_in(None):
            for folder in await self._folders_in(store) if store.startswith("store_") else ():
                if match := _COPY.fullmatch(folder):
                    copies.append(Copy(int(match[1]) / 1000, match[2], folder))
        return sorted(copies, reverse=True)

    async def pieces(self, copy: Copy) -> list[Piece]:
        """In order."""
        with self._reaching() as objects:
            listed = await obstore.list(objects, copy.folder).collect_async()
        pieces = [
            Piece(int(match[1]), int(match[2] or 0) / 1000, each["path"], each["size"])
            for each in listed
            if (match := _PIECE.fullmatch(each["path"].rpartition("/")[2]))
        ]
        # An upload that a stopped gateway gave up on may have arrived after all. The later counts.
        return list({piece.number: piece for piece in sorted(pieces)}.values())

    async def newest(
        self, copies: list[Copy], *, at: float = float("inf")
    ) -> tuple[Copy, list[Piece]] | None:
        """The first of `copies` that was complete by `at`, with its pieces up to then."""
        for copy in copies:
            pieces = await self.pieces(copy) if copy.began_at <= at else []
            while pieces and not 0 < pieces[-1].as_of <= at:
                pieces.pop()
            if pieces:
                return copy, pieces
        return None

    async def get(self, piece: Piece) -> bytes:
        with self._reaching() as objects:
            return bytes(await (await obstore.get_async(objects, piece.path)).bytes_async())

    async def put(self, path: str, stored: bytes) -> None:
        """The object appears whole or not at all."""
        with self._reaching() as objects:
            await obstore.put_async(objects, path, stored, use_multipart=False)
            if self._folder:
                await asyncio.to_thread(_sync, self._folder / path)

    async def delete(self, paths: list[str]) -> None:
        with self._reaching() as objects, contextlib.suppress(FileNotFoundError):
            await obstore.delete_async(objects, paths)

    async def _folders_in(self, folder: str | None) -> Sequence[str]:
        with self._reaching() as objects:
            return (await obstore.list_with_delimiter_async(objects, folder))["common_prefixes"]

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[LocalStore | S3Store]:
        # The folder is never made here: if a mount is missing, that would copy to this disk.
        if self._folder and not self._folder.is_dir():
            raise DestinationFailed(f"{self._folder} is not a folder. Make it, or mount it.")
        try:
            yield LocalStore(self._folder, automatic_cleanup=True) if self._folder else self._s3()
        except (BaseError, OSError, ValueError) as error:
            raise DestinationFailed(f"{self.url} cannot be used: {_reason(error)}.") from None

    def _s3(self) -> S3Store:
        if self._bucket is None:
            settings = self._settings
            names = ("endpoint", "region", "access_key_id", "secret_access_key")
            given = {name: value for name in names if (value := getattr(settings, name))}
            self._bucket = S3Store.from_url(
                self.url,
                client_options={"allow_http": (settings.endpoint or "").startswith("http:")},
                retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=10)},
                **given,
            )
        return self._bucket


def _reason(error: Exception) -> str:
    """The body of an S3 error may repeat the request's credentials, so only its code is kept."""
    if code := re.search(r"<Code>(\w+)</Code>", str(error)):
        return code[1]
    return re.split(r"[\n<]", str(error))[0].strip(" .:")


def _sync(file: Path) -> None:
    for path in (file, file.parent):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
