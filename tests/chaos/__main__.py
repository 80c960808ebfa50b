"""`scripts/chaos`."""

import asyncio
import shutil
import signal
import tempfile
from functools import partial
from pathlib import Path

import click
import uvloop

from tests.chaos.deployment import STORES
from tests.chaos.figures import figures
from tests.chaos.plan import FIRST_ORDERS
from tests.chaos.plants import PLANTS
from tests.chaos.run import run_chaos
from tests.chaos.sandbox_process import collect_garbage_seldom
from tests.chaos.weather import LATE_COMMIT, PROVIDER_TIMEOUT

SHOWN = 5
# A planted bug keeps the records from ever agreeing, so they get less time.
DEFAULTS = {"orders": 10_000, "settle_limit": 600}
PLANTED_DEFAULTS = {"orders": FIRST_ORDERS, "settle_limit": 40}

option = partial(click.option, show_default=True)
seconds = partial(option, type=click.IntRange(1, 86400), metavar="SECONDS")


def _defaults(name):
    return f"{DEFAULTS[name]}; {PLANTED_DEFAULTS[name]} with --plant"


@click.command()
@option("--orders", type=click.IntRange(FIRST_ORDERS, 100_000), show_default=_defaults("orders"))
@option("--seed", type=click.IntRange(0, 2**31), default=1)
@option("--store", type=click.Choice(STORES), default="single")
@seconds(
    "--absent-after",
    type=click.IntRange(PROVIDER_TIMEOUT + LATE_COMMIT, 600),
    help="Sets absent_after on every connection. It must outlast a late commit.",
)
@option("--plant", type=click.Choice(list(PLANTS)), help="A bug, which must turn the run red.")
@seconds("--time-limit", default=3600, help="For every order to be acknowledged.")
@seconds(
    "--settle-limit",
    show_default=_defaults("settle_limit"),
    help="For the records to agree once the faults stop.",
)
def main(**given):
    """Order through faults and crashes, on loopback. Exits 0 only if every guarantee held."""
    options = PLANTED_DEFAULTS if given["plant"] else DEFAULTS
    options = options | {name: value for name, value in given.items() if value is not None}
    folder = Path(tempfile.mkdtemp(prefix="chaos-"))
    click.echo(", ".join(f"{name.replace('_', ' ')} {value}" for name, value in options.items()))
    click.echo(f"Logs and data, kept unless the run passes: {folder}", err=True)
    collect_garbage_seldom()
    try:
        report = uvloop.run(_until_stopped(folder, options))
    except TimeoutError:
        raise click.ClickException("Out of time. Raise --time-limit or lower --orders.") from None
    except asyncio.CancelledError:
        raise click.Abort from None
    for name, value in figures(report).items():
        click.echo(f"{name:<42}{value}")
    click.echo()
    for name, offences in report.verdict.items():
        click.echo(f"{name:<42}{len(offences):,}")
        for offence in offences[:SHOWN]:
            click.echo(f"    {offence}")
    if plant := given["plant"]:
        count = PLANTS[plant].caught_by
        click.echo(f"\n{plant} was {'caught' if report.verdict[count] else 'MISSED'} by: {count}")
    if any(report.verdict.values()):
        raise click.ClickException("A guarantee did not hold.")
    shutil.rmtree(folder)


async def _until_stopped(folder, options):
    for number in (signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, asyncio.current_task().cancel)
    return await run_chaos(folder, say=partial(click.echo, err=True), **options)


if __name__ == "__main__":
    main(prog_name="scripts/chaos")
