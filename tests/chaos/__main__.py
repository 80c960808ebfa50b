"""`scripts/chaos`."""

import asyncio
import shutil
import signal
import tempfile
from functools import partial
from pathlib import Path

import click
import uvloop

from tests.chaos.disasters.run import run_disasters
from tests.chaos.evidence import FILE_NAME, Evidence
from tests.chaos.faults import LATE_COMMIT, PROVIDER_TIMEOUT
from tests.chaos.figures import disaster_figures, figures
from tests.chaos.judge import judge
from tests.chaos.plan import SHORT_RUN
from tests.chaos.plants import PLANTS
from tests.chaos.run import run_chaos
from tests.chaos.sandbox_process import collect_garbage_seldom
from tests.chaos.stores import STORES

SHOWN = 5
LONG_RUN = 10_000

option = partial(click.option, show_default=True)
seconds = partial(option, type=click.IntRange(1, 86400), metavar="SECONDS")


@click.command()
@option(
    "--orders",
    type=click.IntRange(1, 100_000),
    show_default=f"{LONG_RUN}; {SHORT_RUN} with --plant or --disasters",
)
@option("--seed", type=click.IntRange(0, 2**31), default=1)
@option("--store", type=click.Choice(list(STORES)), default="single")
@seconds(
    "--absent-after",
    type=click.IntRange(PROVIDER_TIMEOUT + LATE_COMMIT, 600),
    help="Sets absent_after on every connection. It must outlast a late commit.",
)
@click.option(
    "--disasters",
    is_flag=True,
    help="Instead, one gateway loses its data folder or gets a snapshot back, every 100 orders.",
)
@option("--plant", type=click.Choice(list(PLANTS)), help="A bug, which must turn the run red.")
@seconds("--time-limit", default=3600, help="For every order to be acknowledged.")
@seconds("--settle-limit", default=600, help="For the records to agree once the faults stop.")
@click.option("--keep", is_flag=True, help="Keeps the folder even if the run passes.")
@click.option(
    "--judge",
    "kept",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Runs nothing, and judges the evidence in a kept folder again.",
)
def main(keep, kept, disasters, **given):
    """Order through faults and crashes, on loopback. Exits 0 only if every guarantee held."""
    collect_garbage_seldom()
    if kept:
        if not (kept / FILE_NAME).exists():
            raise click.ClickException(f"{kept} has no {FILE_NAME}: its run was never judged.")
        _give_verdict(judge(Evidence.load(kept)))
        return
    if given["plant"] and PLANTS[given["plant"]].needs_disasters != disasters:
        raise click.UsageError(
            f"{given['plant']} is for a run with{'out' * disasters} --disasters."
        )
    if disasters and (given.pop("store") != "single" or given["absent_after"]):
        raise click.UsageError("--disasters takes neither --store nor --absent-after.")
    options = {"orders": SHORT_RUN if given["plant"] or disasters else LONG_RUN}
    options |= {name: value for name, value in given.items() if value is not None}
    folder = Path(tempfile.mkdtemp(prefix="chaos-"))
    click.echo(", ".join(f"{name.replace('_', ' ')} {value}" for name, value in options.items()))
    click.echo(f"Logs, data and evidence: {folder}", err=True)
    try:
        shown, verdict = uvloop.run(_until_stopped(folder, options, disasters))
    except TimeoutError:
        raise click.ClickException("Out of time. Raise --time-limit or lower --orders.") from None
    except asyncio.CancelledError:
        raise click.Abort from None
    for name, value in shown.items():
        click.echo(f"{name:<42}{value}")
    click.echo()
    _give_verdict(verdict, given["plant"])
    if not keep:
        shutil.rmtree(folder)


def _give_verdict(verdict, plant=None):
    for name, offences in verdict.items():
        click.echo(f"{name:<42}{len(offences):,}")
        for offence in offences[:SHOWN]:
            click.echo(f"    {offence}")
    if plant:
        count = PLANTS[plant].caught_by
        click.echo(f"\n{plant} was {'caught' if verdict[count] else 'MISSED'} by: {count}")
    if any(verdict.values()):
        raise click.ClickException("A guarantee did not hold.")


async def _until_stopped(folder, options, disasters):
    """Returns the figures and the verdict."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, asyncio.current_task().cancel)
    say = partial(click.echo, err=True)
    if disasters:
        evidence, verdict = await run_disasters(folder, say=say, **options)
        return disaster_figures(evidence), verdict
    report = await run_chaos(folder, say=say, **options)
    return figures(report), report.verdict


if __name__ == "__main__":
    main(prog_name="scripts/chaos")
