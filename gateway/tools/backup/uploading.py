"""Writing one copy to the destination, piece by piece."""

import asyncio
import re
from typing import BinaryIO, Literal

from gateway.admin.monitoring.backup_status import note
from gateway.store import Store
from gateway.store.write_log import LogGone, LogReader
from gateway.tools.backup.destination import (
    PIECE_SIZE,
    Content,
    Copy,
    Destination,
    Piece,
    encrypt,
)

# How long heartbeats alone may wait. Their upload shows that an idle store's destination works.
QUIET_INTERVAL = 300

# Keys that an idle gateway writes, and that a restore can do without. Any other key is a change.
_HEARTBEATS = "activity|backup|breakers|feed|hints|holds-checking|lease|rate|sealers|session"


class CopyWriter:
    """Adds pieces to one copy, strictly in order."""

    def __init__(
        self, store: Store, destination: Destination, copy: Copy, pieces: list[Piece]
    ) -> None:
        self.copy = copy
        self.pieces = pieces
        self._store = store
        self._destination = destination
        self._unsent: tuple[Piece, bytes] | None = None

    async def now(self) -> float:
        """A time to name a piece with. A store that has forgotten it is an old snapshot."""
        now = self._store.now()
        await note(self._store, sent_to=now)
        return now

    async def add(self, content: Content, as_of: float = 0) -> None:
        """If the destination fails, call `finish` before adding more."""
        previous = self.pieces[-1] if self.pieces else None
        piece = Piece.new(self.copy, previous.number + 1 if previous else 0, as_of)
        stored = await asyncio.to_thread(encrypt, self._store.encryptor, content, piece, previous)
        self._unsent = piece._replace(size=len(stored)), stored
        await self.finish()

    async def finish(self) -> None:
        """Repeats a failed upload byte for byte, since it may have arrived."""
        if self._unsent:
            piece, stored = self._unsent
            await self._destination.put(piece.path, stored)
            self.pieces.append(piece)
            self._unsent = None

    async def add_file(
        self, file: BinaryIO, kind: Literal["base", "archive"], as_of: float = 0
    ) -> None:
        prefix = self._store.settings.key_prefix
        data = await asyncio.to_thread(file.read, PIECE_SIZE)
        while data:
            more = await asyncio.to_thread(file.read, PIECE_SIZE)
            await self.add(Content(kind=kind, data=data, key_prefix=prefix), 0 if more else as_of)
            data = more


class LogShipper:
    """Adds what the embedded store has logged to a copy that has all that came before."""

    def __init__(self, store: Store, writer: CopyWriter, log: LogReader, server_run: str) -> None:
        self.writer = writer
        self._store = store
        self._log = log
        self._server_run = server_run
        prefix = re.escape(store.settings.key_prefix)
        self._change = re.compile(rf"\n{prefix}:(?!(?:{_HEARTBEATS})[:\r])".encode())
        # The last piece may end in the middle of a change, whose rest need not name any key.
        self._may_be_cut = True

    async def catch_up(self, *, even_if_quiet: bool = False) -> float:
        """Returns the time before which the copy now has every change. May raise LogGone."""
        await self.writer.finish()
        now = self._store.now()
        if not (even_if_quiet or self._may_be_cut) and await self._is_quiet(now):
            return now
        while True:
            # Before the time is noted, or a store that has gone back would seem up to date.
            await self._check_server()
            now = await self.writer.now()
            stretch = await asyncio.to_thread(self._log.read, PIECE_SIZE)
            await self._check_server()
            # The server has just answered, so it has finished any write that the read cut.
            self._may_be_cut = not stretch.is_last or self._log.size() != stretch.end
            self._log.advance(stretch)
            content = Content(
                kind="log",
                data=stretch.data,
                key_prefix=self._store.settings.key_prefix,
                file_number=stretch.file_number,
                end=stretch.end,
            )
            await self.writer.add(content, now if stretch.is_last else 0)
            if stretch.is_last:
                return now

    def close(self) -> None:
        self._log.close()

    async def _is_quiet(self, now: float) -> bool:
        if now > self.writer.pieces[-1].as_of + QUIET_INTERVAL:
            return False
        waiting = await asyncio.to_thread(self._log.read, PIECE_SIZE)
        await self._check_server()
        return waiting.is_last and not self._change.search(waiting.data)

    async def _check_server(self) -> None:
        # A server that starts again may cut an unfinished write off its log, or load other files.
        if await server_run(self._store) != self._server_run:
            raise LogGone


async def server_run(store: Store) -> str:
    """An id that changes whenever the store's server starts."""
    info: bytes = await store.call("INFO", "server")
    return info.partition(b"run_id:")[2][:40].decode()
