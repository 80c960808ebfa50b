"""`rewards-gateway plan`."""

from pathlib import Path

import click
import msgspec
from msgspec.structs import replace

from gateway.config import ConfigError, load_config
from gateway.telemetry.setup import configure_logging
from gateway.tools.plan.differences import make_plan
from gateway.tools.plan.report import report

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("plan")
@click.option(
    "--config", "-c", "new_path", type=_FILE, required=True, help="The new configuration file."
)
@click.option(
    "--current",
    "current_path",
    type=_FILE,
    default="rewards.toml",
    envvar="REWARDS_GATEWAY_CONFIG",
    show_default=True,
    show_envvar=True,
    help="The configuration file in use now.",
)
@click.option(
    "--replay",
    "days",
    type=click.IntRange(1, 3650),
    metavar="DAYS",
    help="Price the last DAYS days' orders of named rewards under the new file.",
)
@click.option("--all", "in_full", is_flag=True, help="Do not shorten long lists.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole plan as JSON.")
def command(
    new_path: Path, current_path: Path, days: int | None, in_full: bool, as_json: bool
) -> None:
    """Show what a new configuration file would change, before you reload.

    It lists the products, rewards and countries that each programme gains or loses, and changes of
    price and of who hands a reward over. It only reads. Exits 1 if a reload would be refused, or
    if something could not be read.
    """
    if new_path.samefile(current_path):
        raise click.UsageError("--config is the file in service. Edit a copy, or give --current.")
    try:
        current = load_config(current_path)
        new = load_config(new_path, in_place_of=current_path)
    except ConfigError as error:
        raise click.ClickException(str(error)) from error
    configure_logging(replace(current.server, log_level="error"))
    plan = make_plan(current, new, replay_days=days)
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(plan)))
    else:
        for line in report(plan, in_full=in_full):
            click.echo("".join(filter(str.isprintable, line)))  # names are the providers' text
    if plan.refusals or plan.gaps:
        raise SystemExit(1)
