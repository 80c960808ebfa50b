"""What `restore` and `backup --verify` share: choosing a backup file or a copy, and opening it."""

import asyncio
import contextlib
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import click
from msgspec.structs import replace

from gateway.config import load_config
from gateway.telemetry.setup import configure_logging
from gateway.tools.backup.archive import Archive, BadBackup
from gateway.tools.backup.fetching import fetch, is_url


def _moment(written: str) -> datetime:
    try:
        moment = datetime.fromisoformat(written.strip())
    except ValueError:
        raise click.BadParameter("write it like 2026-03-01T14:30:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def copy_options(command: Callable[..., None]) -> Callable[..., None]:
    """Passes `at` and `history`."""
    at = click.option(
        "--at",
        metavar="TIME",
        type=_moment,
        help="With a URL: the copy as it was then. UTC, unless TIME has an offset.",
    )
    history = click.option(
        "--history",
        metavar="ID",
        help="With a URL that has copies of different stores: which. The command lists them.",
    )
    return at(history(command))


@contextlib.contextmanager
def opened(
    config_path: Path, source: str, at: datetime | None, history: str | None
) -> Iterator[Archive]:
    """The backup in a file or at a URL. A bad one is reported without a traceback."""
    if (at or history) and not is_url(source):
        raise click.UsageError("--at and --history need a URL: a file holds just one backup.")
    if not (is_url(source) or Path(source).is_file()):
        raise click.BadParameter(f"File {source!r} does not exist.", param_hint="FILE")
    try:
        with tempfile.TemporaryFile() if is_url(source) else Path(source).open("rb") as file:
            if is_url(source):
                config = load_config(config_path)
                configure_logging(replace(config.server, log_level="error"))
                asyncio.run(fetch(config, source, file, at=at, history=history))
            yield Archive(file)
    except (BadBackup, OSError) as error:
        raise click.ClickException(str(error) if is_url(source) else f"{source}: {error}") from None
