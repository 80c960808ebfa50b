"""`rewards-gateway restore`."""

import asyncio
from pathlib import Path

import click
from msgspec.structs import replace

from gateway.admin.recovery.restore_check import MatchKind, RestoreReport
from gateway.cli.local import config_option, open_config
from gateway.cli.showing import show_table
from gateway.config import Config
from gateway.ledger.records import as_datetime
from gateway.lib.drill import DRILL_NOTICE
from gateway.store import open_store
from gateway.tools.backup.archive import Archive, BadBackup
from gateway.tools.backup.restore import check_again, restore

_MEANINGS = {
    MatchKind.FOUND: "its order is in the store, and now knows of it.",
    MatchKind.MISSING: "its caller must repeat the request, same key; that buys nothing.",
    MatchKind.UNRECOGNISED: "it shows no reference of ours. If it is ours, a retry buys it again.",
}
_NEXT_STEPS = """Every connection is paused, and so are webhooks. Start the gateway, then:
1. Have callers repeat their requests since the backup, cancels included. They must skip any
   order or operation that they saw end as failed, cancelled or refused, or it will be sent.
2. Run `rewards-gateway connections resume NAME...`.
3. Run `rewards-gateway webhooks resume`."""


@click.command("restore")
@click.argument(
    "path",
    metavar="[FILE]",
    required=False,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)
@click.option(
    "--reconcile",
    is_flag=True,
    help="Restore nothing: ask the providers again for their orders, after a restore.",
)
@click.option(
    "--drill",
    is_flag=True,
    help="For practice: make a copy that can never buy or deliver a webhook.",
)
@click.option(
    "--trust",
    metavar="CONNECTION",
    multiple=True,
    help="Go on though this provider's list may be incomplete: you have checked its records.",
)
@config_option
def command(
    config_path: Path, path: Path | None, reconcile: bool, drill: bool, trust: tuple[str, ...]
) -> None:
    """Fill an empty store from a backup, with sending and webhooks paused. Stop all gateways first.

    It asks each provider for the orders made since the backup, and shows them. Exits 1 if a
    provider's list failed or may be incomplete.
    """
    if reconcile == (path is not None):
        raise click.UsageError("Give either FILE or --reconcile.")
    if reconcile and drill:
        raise click.UsageError("--drill needs FILE: only a new copy can be made a drill.")
    if path is None:
        with open_config(config_path) as config:
            _show(asyncio.run(check_again(config, trust=trust)))
        return
    try:
        with path.open("rb") as file:
            archive = Archive(file)
            with open_config(config_path) as config:
                report = asyncio.run(restore(config, archive, drill=drill, trust=trust))
                click.echo(asyncio.run(_summary(config)))
    except (BadBackup, OSError) as error:
        raise click.ClickException(f"{path}: {error}") from None
    _show(report)


async def _summary(config: Config) -> str:
    async with open_store(replace(config.store, id=None)) as store:
        lines = [f"Restored, as {store.identity.id}. What was queued is now unconfirmed."]
        lines.append("Held orders are not sent until you decide their cases in the review queue.")
        if config.store.id not in (None, store.identity.id):
            lines.append(f'Set store.id = "{store.identity.id}" before anything else.')
        lines.append(DRILL_NOTICE if store.drill_since else _NEXT_STEPS)
    return "\n".join(lines)


def _show(report: RestoreReport) -> None:
    matches, since = report.matches, as_datetime(report.since)
    click.echo(f"Provider orders since the backup of {since:%F %T} UTC: {len(matches)}.")
    if matches:
        show_table(("verdict", "connection", "provider_order_id", "order_id"), sorted(matches))
    for verdict in sorted({each.kind for each in matches}):
        click.echo(f"{verdict}: {_MEANINGS[verdict]}")
    for name, why in report.trusted.items():
        click.echo(f"{name} is taken on trust: {why}.")
    if problems := report.problems:
        fix = (
            "Nothing can be resumed until `rewards-gateway restore --reconcile` succeeds. Once you "
            "have checked a provider's own records instead, add `--trust CONNECTION`."
        )
        raise click.ClickException("\n".join([*problems, fix]))
