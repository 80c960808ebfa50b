"""`rewards-gateway serve`."""

import asyncio
from importlib import import_module
from pathlib import Path

import click

from gateway.cli.local import config_option
from gateway.config import Config
from gateway.server.sockets import CannotListen
from gateway.server.supervisor import CannotStart, supervise


@click.command("serve")
@config_option
@click.option(
    "--role",
    type=click.Choice(["all", "api", "worker"], case_sensitive=False),
    default="all",
    show_default=True,
    help="Run only the API, or only the background work.",
)
def command(config_path: Path, role: str) -> None:
    """Run the API and the background work.

    SIGHUP reloads the configuration. SIGTERM or Ctrl-C lets requests and sends finish, then stops.
    """
    try:
        supervise(config_path, role, _keep_copy)
    except (CannotListen, CannotStart) as error:
        raise click.ClickException(str(error)) from error


async def _keep_copy(config: Config, stop: asyncio.Event) -> None:
    # Imported late: it brings in the whole gateway, which the supervisor otherwise does without.
    copier = await asyncio.to_thread(import_module, "gateway.tools.backup.copier")
    await copier.keep_copy(config, stop)
