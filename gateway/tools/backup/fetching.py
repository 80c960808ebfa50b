"""From a copy at a destination to a backup file, so that both are restored in the same way."""

import asyncio
import math
import tempfile
from collections.abc import AsyncIterator
from datetime import datetime
from typing import BinaryIO

from msgspec.structs import replace

from gateway.bootstrap import Gateway
from gateway.config import Config
from gateway.config.backup import BackupSettings, checked_url
from gateway.ledger.records import as_datetime
from gateway.store import CannotDecrypt, StoreSettings, embedded_store, open_store
from gateway.store.encryption import Cipher
from gateway.store.folder import DataFolder
from gateway.store.write_log import lay_out
from gateway.tools.backup.archive import BadBackup
from gateway.tools.backup.backup import back_up
from gateway.tools.backup.destination import (
    Content,
    Copy,
    Destination,
    DestinationFailed,
    Piece,
    decrypt,
)

_AT_ONCE = 16


def is_url(source: str) -> bool:
    return "://" in source


async def fetch(
    config: Config,
    url: str,
    file: BinaryIO,
    *,
    at: datetime | None = None,
    history: str | None = None,
) -> None:
    """Writes a backup file, from the newest copy or from the newest as of `at`."""
    try:
        checked_url(url)
    except ValueError as error:
        raise BadBackup(f"The URL {error}.") from None
    if not (keys := config.store.encryption_keys):
        raise BadBackup("A copy never holds its encryption key. Add it to store.encryption_keys.")
    destination = Destination(replace(config.backup or BackupSettings(url=url), url=url))
    with tempfile.TemporaryDirectory() as scratch:
        base_path, log_path = lay_out(DataFolder(scratch))
        try:
            copy, pieces = await _choose(destination, at.timestamp() if at else math.inf, history)
            with base_path.open("wb") as base, log_path.open("wb") as log:
                files = {"base": base, "log": log, "archive": file}
                async for content in read_pieces(destination, Cipher(keys), copy, pieces):
                    files[content.kind].write(content.data)
        except DestinationFailed as error:
            raise BadBackup(str(error)) from None
        if content.kind == "archive":
            return
        # A server of its own loads the files, and drops any command that the last piece cuts short.
        settings = StoreSettings(
            data_dir=scratch, encryption_keys=keys, key_prefix=content.key_prefix, timeout=60
        )
        with embedded_store(settings):
            async with open_store(settings) as store:
                gateway = Gateway(replace(config, store=settings), store)
                await back_up(gateway, file, with_keys=False, as_of=pieces[-1].as_of)


async def newest_of_each_history(
    destination: Destination, at: float = math.inf
) -> dict[str, tuple[Copy, list[Piece]]]:
    copies, newest = await destination.copies(), {}
    for history in dict.fromkeys(copy.history for copy in copies):
        if found := await destination.newest([c for c in copies if c.history == history], at=at):
            newest[history] = found
    return newest


async def _choose(
    destination: Destination, at: float, history: str | None
) -> tuple[Copy, list[Piece]]:
    found = await newest_of_each_history(destination, at)
    if not found:
        when = "" if at == math.inf else " from that time or before"
        raise BadBackup(f"There is no complete copy{when}.")
    if history in found:
        return found[history]
    if history is None and len(found) == 1:
        return next(iter(found.values()))
    choices = (
        f"  --history {name}  {copy.folder.partition('/')[0]}, up to {_time(pieces[-1].as_of)}"
        for name, (copy, pieces) in found.items()
    )
    problem = (
        f"There is no history {history}."
        if history
        else "An empty or old store took orders too, so no one copy has everything."
    )
    raise BadBackup("\n".join([f"{problem} Choose one:", *choices]))


async def read_pieces(
    destination: Destination, cipher: Cipher, copy: Copy, pieces: list[Piece]
) -> AsyncIterator[Content]:
    """Raises BadBackup at the first piece that is damaged or missing."""
    for start in range(0, len(pieces), _AT_ONCE):
        batch = pieces[start : start + _AT_ONCE]
        for at, stored in enumerate(await asyncio.gather(*map(destination.get, batch)), start):
            previous = pieces[at - 1] if at else None
            try:
                content = await asyncio.to_thread(decrypt, cipher, stored, pieces[at], previous)
            except CannotDecrypt as error:
                if pieces[at].number != at:
                    problem = f"Piece {at} of {copy.folder} is missing."
                else:
                    problem = f"{pieces[at].path} cannot be read. {error}"
                good = max((piece.as_of for piece in pieces[:at]), default=0) or copy.began_at
                raise BadBackup(
                    f"{problem} For what came before it, add --at {_time(good)}"
                ) from None
            yield content


def _time(moment: float) -> str:
    """Rounded up, so that as `--at` it takes in a piece of this very time."""
    return f"{as_datetime(moment + 0.0015):%FT%T.%f}"[:-3] + "Z"
