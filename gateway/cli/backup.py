"""`rewards-gateway backup`."""

import asyncio
import time
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import click

from gateway.bootstrap import Gateway
from gateway.cli.copies import copy_options, opened
from gateway.cli.files import write_atomically
from gateway.cli.local import config_option, open_config
from gateway.config import Config, load_config
from gateway.ledger.records import as_datetime
from gateway.store import open_store
from gateway.store.encryption import key_id
from gateway.tools.backup.archive import BadBackup, Records
from gateway.tools.backup.backup import back_up, keys_of
from gateway.tools.backup.fetching import is_url


@click.command("backup")
@click.argument("target", metavar="[FILE]", required=False)
@click.option("--without-key", is_flag=True, help="Leave the encryption keys out of the file.")
@click.option(
    "--verify",
    is_flag=True,
    help="Write nothing: read the newest copy at backup.url, or FILE or a URL, from end to end.",
)
@copy_options
@config_option
def command(
    config_path: Path,
    target: str | None,
    without_key: bool,
    verify: bool,
    at: datetime | None,
    history: str | None,
) -> None:
    """Copy the store to FILE, which only you can read. The gateway may be running or not."""
    if verify:
        _verify(config_path, target, at, history)
    elif at or history:
        raise click.UsageError("--at and --history need --verify.")
    elif not target or is_url(target) or Path(target).is_dir():
        raise click.UsageError("Give the FILE to write. For copies at a URL, set backup.url.")
    else:
        _write(config_path, Path(target), without_key)


def _verify(
    config_path: Path, source: str | None, at: datetime | None, history: str | None
) -> None:
    config = load_config(config_path)
    if not (source := source or (config.backup.url if config.backup else None)):
        raise click.UsageError("Give a FILE or URL to verify, or set backup.url.")
    with opened(config_path, source, at, history) as archive:
        header = archive.header
        # A copy is for when this machine is gone, and its data folder's key with it.
        own = config.store.encryption_keys if is_url(source) else keys_of(config.store)
        if missing := sorted(set(header.key_ids) - set(map(key_id, [*own, *header.keys]))):
            raise BadBackup(f"It needs key {', '.join(missing)}. Add it to store.encryption_keys.")
        count = sum(len(entry.values) for entry in archive if isinstance(entry, Records))
    when, age = as_datetime(header.began_at), max(time.time() - header.began_at, 0)
    click.echo(f"{source} is whole, as of {when:%F %T} UTC, {age:.0f} s ago. Records: {count}.")


def _write(config_path: Path, path: Path, without_key: bool) -> None:
    async def run(config: Config, file: BinaryIO) -> int:
        async with open_store(config.store) as store:
            return await back_up(Gateway(config, store), file, with_keys=not without_key)

    with open_config(config_path) as config:
        try:
            with write_atomically(path) as file:
                count = asyncio.run(run(config, file))
        except OSError as error:
            raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None
    click.echo(f"Wrote {path}. Records: {count}.")
    if without_key:
        click.echo("It cannot be restored without the encryption key. Keep that apart from it.")
    else:
        click.echo("It holds the encryption key: whoever has the file can read every code.")
