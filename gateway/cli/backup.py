"""`rewards-gateway backup`."""

import asyncio
from pathlib import Path
from typing import BinaryIO

import click

from gateway.bootstrap import Gateway
from gateway.cli.files import write_atomically
from gateway.cli.local import config_option, open_config
from gateway.config import Config
from gateway.store import open_store
from gateway.tools.backup.backup import back_up


@click.command("backup")
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--without-key", is_flag=True, help="Leave the encryption keys out of the file.")
@config_option
def command(config_path: Path, path: Path, without_key: bool) -> None:
    """Copy the store to FILE, which only you can read. The gateway may be running or not."""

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
