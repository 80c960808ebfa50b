"""`rewards-gateway serve`."""

from pathlib import Path

import click

from gateway.cli.local import config_option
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
        supervise(config_path, role)
    except (CannotListen, CannotStart) as error:
        raise click.ClickException(str(error)) from error
