"""`rewards-gateway store`."""

import asyncio
from datetime import UTC, datetime
from pathlib import Path

import click

from gateway.cli.local import config_option, open_config
from gateway.config import load_config
from gateway.connections.gaps import Gaps
from gateway.store import StoreSettings, open_store
from gateway.store.folder import DataFolder
from gateway.store.repair import repair_log

# Gateways check their replicas twice a second, and any that still lacks some reports it again.
_LOOK_EVERY = 1.0
_LOOKS = 8


@click.group("store")
def command() -> None:
    """Bring the store back into use after a fault that needs a person."""


@command.command("accept-replicas")
@config_option
def accept_replicas(config_path: Path) -> None:
    """Have running gateways wait for only the store replicas that are online now.

    Use it only when the missing ones can never be promoted: they will lack every later order.
    """
    with open_config(config_path) as config:
        if config.store.fixed_replicas is not None:
            raise click.ClickException(
                "The settings fix how many store replicas are waited for. "
                "Change store.replicas, and restart the gateways."
            )
        asyncio.run(_accept_replicas(config.store))


@command.command("mark-old")
@click.argument("taken_at", metavar="TAKEN_AT", type=click.DateTime(["%Y-%m-%dT%H:%M", "%Y-%m-%d"]))
@config_option
def mark_old_command(config_path: Path, taken_at: datetime) -> None:
    """Say that a snapshot was put back, which was taken no earlier than TAKEN_AT.

    Give the time in UTC, as in 2026-12-19T02:00. The gateway then pauses sending and webhooks, and
    goes on as after a restore.
    """
    if (taken_at := taken_at.replace(tzinfo=UTC)) > datetime.now(UTC):
        raise click.BadParameter("It is in the future. Give it in UTC.", param_hint="TAKEN_AT")
    with open_config(config_path) as config:
        asyncio.run(mark_old(config.store, taken_at))
    click.echo("Marked as old. With a gateway running, run `rewards-gateway restore --reconcile`.")


@command.command("repair")
@config_option
def repair(config_path: Path) -> None:
    """Cut the zeros that a power cut left at the end of the embedded store's log.

    It keeps a copy, and refuses any other damage. The gateway must be stopped.
    """
    settings = load_config(config_path).store
    if not settings.embedded:
        raise click.ClickException(
            "This is only for the embedded store, and [store] names another."
        )
    if (done := repair_log(DataFolder(settings.data_dir))) is None:
        click.echo("The log does not end in zeros. Nothing has changed.")
        return
    unfinished = f"{done.unfinished} bytes of an unfinished write and " if done.unfinished else ""
    click.echo(f"Cut {unfinished}{done.zeros} bytes of zeros from the end of {done.log}.")
    click.echo(f"Its first {done.kept} bytes are kept. The file as it was is now {done.copy}.")
    click.echo("Start the gateway, then run `rewards-gateway reconcile`.")


async def mark_old(settings: StoreSettings, taken_at: datetime) -> None:
    async with open_store(settings) as store:
        await Gaps(store, ()).mark_old(taken_at.timestamp())


async def _accept_replicas(settings: StoreSettings) -> None:
    async with open_store(settings) as store:
        if not await store.missing_replicas.reported():
            click.echo("No running gateway is missing a store replica. Nothing has changed.")
            return
        counts = await store.missing_replicas.accept()
        for _ in range(_LOOKS):
            await asyncio.sleep(_LOOK_EVERY)
            if not (shortage := await store.missing_replicas.reported()):
                break
        else:
            raise click.ClickException(
                f"A gateway still reports a shortage. {shortage} "
                "A store replica that Sentinel or the cluster lists as up is always waited for."
            )
    for primary, count in counts.items():
        click.echo(f"Writes to {primary} now wait for {count} store replica{'s' * (count != 1)}.")
