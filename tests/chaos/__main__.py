"""`scripts/chaos`."""

import asyncio
import shutil
import signal
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import click
import uvloop

from tests.chaos.deployment import STORES
from tests.chaos.run import run_chaos

SHOWN = 5

option = partial(click.option, show_default=True)
seconds = partial(option, type=click.IntRange(1, 86400), metavar="SECONDS")


@click.command()
@option("--orders", type=click.IntRange(1, 100_000), default=10_000)
@option("--seed", type=click.IntRange(0, 2**31), default=1)
@option("--store", type=click.Choice(STORES), default="single")
@seconds("--time-limit", default=1800, help="For every order to be acknowledged.")
@seconds("--settle-limit", default=600, help="For the records to agree once the faults stop.")
def main(**options):
    """Order through faults and crashes, on loopback. Exits 0 only if every guarantee held."""
    folder = Path(tempfile.mkdtemp(prefix="chaos-"))
    click.echo("{orders:,} orders, seed {seed}, {store} store".format(**options))
    click.echo(f"Logs and data, kept unless the run passes: {folder}", err=True)
    try:
        report = uvloop.run(_until_stopped(folder, options))
    except TimeoutError:
        raise click.ClickException("Out of time. Raise --time-limit or lower --orders.") from None
    except asyncio.CancelledError:
        raise click.Abort from None
    for name, value in _figures(report).items():
        click.echo(f"{name:<42}{value}")
    click.echo()
    for name, offences in report.verdict.offences().items():
        click.echo(f"{name:<42}{len(offences):,}")
        for offence in offences[:SHOWN]:
            click.echo(f"    {offence}")
    if not report.verdict.clean:
        raise click.ClickException("A guarantee did not hold.")
    shutil.rmtree(folder)


async def _until_stopped(folder, options):
    for number in (signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, asyncio.current_task().cancel)
    return await run_chaos(folder, say=partial(click.echo, err=True), **options)


def _figures(report):
    evidence, weather = report.evidence, report.weather
    faulted = weather.faults.total()
    fulfilments = [fulfilment for _, fulfilment in evidence.fulfilments()]
    history = [entry for order in evidence.orders for entry in order["history"]]
    return {
        "orders acknowledged": f"{len(evidence.acknowledged):,}",
        "answers to callers": _tally({k or "none": n for k, n in report.answers.items()}),
        "provider orders": _tally({name: len(each) for name, each in evidence.ledgers.items()}),
        "provider calls faulted": f"{faulted / weather.calls:.1%} of {weather.calls:,}",
        "faults": _tally(weather.faults),
        "pingbacks lost": f"{weather.lost_pingbacks:,}",
        "events received": f"{len(evidence.events):,}",
        "deliveries failed": f"{report.failed_deliveries:,}",
        "kill -9": _tally(report.kills),
        "rewards failed over": f"{sum(e.get('code') == 'failed_over' for e in history):,}",
        "outcomes once unknown": f"{sum(e.get('status') == 'unconfirmed' for e in history):,}",
        "fulfilments": _tally(Counter(each["status"] for each in fulfilments)),
        "in review": _tally(Counter("+".join(case["reasons"]) for case in evidence.cases)),
        "not found, by the ledgers": _tally(Counter(_fates(evidence))),
        "errors logged": _tally(report.errors_logged),
        "seconds": f"{report.storm_seconds:.0f}, then {report.settling_seconds:.0f} to settle",
    }


def _fates(evidence):
    """What had really become of each send that was left to a person."""
    references = {entry["reference"] for _, entry in evidence.purchases()}
    for case in evidence.cases:
        if "not_found" in case["reasons"]:
            yield "bought" if case["id"] in references else "never bought"


def _tally(counts):
    ranked = Counter(counts).most_common()
    return ", ".join(f"{name} {count:,}" for name, count in ranked) or "0"


if __name__ == "__main__":
    main(prog_name="scripts/chaos")
