"""`rewards-gateway restore`."""

import asyncio
from datetime import datetime
from pathlib import Path

import click
from msgspec.structs import replace

from gateway.admin.recovery.balances import VOUCHERS_READ, BalanceReport
from gateway.admin.recovery.restore_check import MatchKind, RestoreReport
from gateway.cli.copies import copy_options, opened
from gateway.cli.local import config_option, open_config
from gateway.cli.showing import show_table
from gateway.config import Config
from gateway.ledger.records import as_datetime
from gateway.lib.drill import DRILL_NOTICE
from gateway.store import open_store
from gateway.tools.backup.restore import check_again, restore

_MEANINGS = {
    MatchKind.FOUND: "its order is in the store, and now knows of it.",
    MatchKind.RECOVERED: "its order is rebuilt. Repeating its request completes it.",
    MatchKind.MISSING: "it seems to be another store's. A request with its key would buy nothing.",
    MatchKind.UNRECOGNISED: "it has no reference of ours. For a week, a look-alike is a case.",
}
_NEXT_STEPS = """Next, start the gateways, and then run:
  rewards-gateway connections resume {connections}
  rewards-gateway webhooks resume
  rewards-gateway review list
Before you resend any case, have callers repeat the cancels that they made since the backup."""


@click.command("restore")
@click.argument("source", metavar="[FILE|URL]", required=False)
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
@click.option(
    "--vouchers",
    metavar="N",
    type=click.IntRange(min=0),
    default=VOUCHERS_READ,
    show_default=True,
    help="Look for top-ups and redeems on this many vouchers, those that changed last.",
)
@copy_options
@config_option
def command(
    config_path: Path,
    source: str | None,
    reconcile: bool,
    drill: bool,
    trust: tuple[str, ...],
    vouchers: int,
    at: datetime | None,
    history: str | None,
) -> None:
    """Fill an empty store from a backup, with sending and webhooks paused. Stop all gateways first.

    The backup is a FILE, or the newest copy at a URL such as backup.url.

    It asks each provider for the orders made since the backup, rebuilds them, and says what
    to do next. Exits 1 if a provider's list failed or may be incomplete.
    """
    if reconcile == (source is not None):
        raise click.UsageError("Give either FILE or --reconcile.")
    if reconcile and drill:
        raise click.UsageError("--drill needs FILE: only a new copy can be made a drill.")
    if reconcile and (at or history):
        raise click.UsageError("--at and --history need a URL.")
    if source is None:
        with open_config(config_path) as config:
            report = asyncio.run(check_again(config, trust=trust, vouchers=vouchers))
            _show(report, asyncio.run(_next_steps(config)))
        return
    with opened(config_path, source, at, history) as archive, open_config(config_path) as config:
        report = asyncio.run(restore(config, archive, drill=drill, trust=trust, vouchers=vouchers))
        click.echo(asyncio.run(_summary(config)))
        next_steps = asyncio.run(_next_steps(config))
    _show(report, next_steps)


async def _summary(config: Config) -> str:
    async with open_store(replace(config.store, id=None)) as store:
        lines = [f"Restored, as {store.identity.id}. Connections and webhooks are paused."]
        lines.append("What was queued or held is not sent until you decide its case.")
        if config.store.id not in (None, store.identity.id):
            lines.append(f'Set store.id = "{store.identity.id}" before anything else.')
        lines += [DRILL_NOTICE] if store.drill_since else []
    return "\n".join(lines)


async def _next_steps(config: Config) -> str | None:
    async with open_store(replace(config.store, id=None)) as store:
        if store.drill_since:
            return None
    return _NEXT_STEPS.format(connections=" ".join(config.providers))


def _show(report: RestoreReport, next_steps: str | None) -> None:
    matches, since = report.matches, as_datetime(report.since)
    click.echo(f"Provider orders since the backup of {since:%F %T} UTC: {len(matches)}.")
    if matches:
        show_table(("verdict", "connection", "provider_order_id", "order_id"), sorted(matches))
    for verdict in sorted({each.kind for each in matches}):
        click.echo(f"{verdict}: {_MEANINGS[verdict]}")
    _show_balances(report.balances)
    for name, why in report.trusted.items():
        click.echo(f"{name} is taken on trust: {why}.")
    if problems := report.problems:
        trust = " ".join(f"--trust {name}" for name in report.unlisted | report.unproven)
        fix = (
            "Nothing can be resumed yet. Next, run:\n  rewards-gateway restore --reconcile\n"
            "If that fails too, check that the report has every order in the provider's own "
            f"records, and run:\n  rewards-gateway restore --reconcile {trust}"
        )
        raise click.ClickException("\n".join([*problems, fix]))
    if next_steps:
        click.echo(next_steps)


def _show_balances(balances: BalanceReport) -> None:
    click.echo(f"Top-ups and redeems that the store lacks: {len(balances.changes)}.")
    if balances.changes:
        show_table(("at", "connection", "order_id", "type", "amount"), balances.changes)
    if balances.not_read:
        more = "To read more, run `rewards-gateway restore --reconcile --vouchers N`."
        click.echo(f"Vouchers that were not read: {balances.not_read}. {more}")
