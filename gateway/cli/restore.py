"""`rewards-gateway restore`."""

import asyncio
from pathlib import Path

import click

from gateway.cli.local import config_option, open_config
from gateway.cli.showing import show_table
from gateway.ledger.records import as_datetime
from gateway.tools.backup.archive import Archive, BadBackup
from gateway.tools.backup.reconcile import MatchKind, Reconciliation
from gateway.tools.backup.restore import reconcile_again, restore

_MEANINGS = {
    MatchKind.FOUND: "its order is in the store, and now knows of it.",
    MatchKind.MISSING: "its caller must repeat the request, same key; that buys nothing.",
    MatchKind.UNRECOGNISED: "it shows no reference of ours. If it is ours, a retry buys it again.",
}


@click.command("restore")
@click.argument(
    "path",
    metavar="[FILE]",
    required=False,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)
@click.option("--reconcile", is_flag=True, help="Only ask the providers again, after a restore.")
@config_option
def command(config_path: Path, path: Path | None, reconcile: bool) -> None:
    """Fill an empty store from a backup, with every connection paused. Stop all gateways first.

    Lists the provider orders made since the backup. Exits 1 if a provider could not be asked.
    """
    if reconcile == (path is not None):
        raise click.UsageError("Give either FILE or --reconcile.")
    if path is None:
        with open_config(config_path) as config:
            _show(asyncio.run(reconcile_again(config)))
        return
    try:
        with path.open("rb") as file:
            archive = Archive(file)
            with open_config(config_path) as config:
                reconciliation = asyncio.run(restore(config, archive))
    except (BadBackup, OSError) as error:
        raise click.ClickException(f"{path}: {error}") from None
    click.echo("Restored. Every connection is paused, and what was queued is now unconfirmed.")
    _show(reconciliation)
    click.echo("Start the gateway, then run `rewards-gateway connections resume NAME...`.")


def _show(reconciliation: Reconciliation) -> None:
    matches, since = reconciliation.matches, as_datetime(reconciliation.since)
    click.echo(f"Provider orders since the backup of {since:%F %T} UTC: {len(matches)}.")
    if matches:
        show_table(("verdict", "connection", "provider_order_id", "order_id"), sorted(matches))
    for verdict in sorted({each.kind for each in matches}):
        click.echo(f"{verdict}: {_MEANINGS[verdict]}")
    if unlisted := reconciliation.unlisted:
        lines = [f"{name} could not be listed: {why}." for name, why in unlisted.items()]
        fix = "Resume nothing until `rewards-gateway restore --reconcile` succeeds."
        raise click.ClickException("\n".join([*lines, fix]))
