"""Runs the sections, and prints what they found."""

import json
import signal
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

import click
from rich.console import Console

from benchmarks import (
    baskets,
    calls,
    copies,
    following,
    idle,
    lifetimes,
    machine,
    memory,
    orders,
    outage,
    rates,
    reads,
    rewards,
    scheduled,
    webhooks,
)
from benchmarks.figures import InvalidRun, table
from benchmarks.rig import Rig
from benchmarks.workload import FULL, QUICK
from gateway.config import ServerSettings
from gateway.telemetry.setup import configure_logging

SECTIONS = {
    section.__name__: section
    for section in (
        reads.pages,
        reads.queries,
        reads.growth,
        reads.searches,
        reads.refresh,
        rewards.rewards,
        orders.orders,
        orders.slow,
        baskets.baskets,
        webhooks.webhooks,
        orders.history,
        copies.copying,
        copies.recovery,
        memory.memory,
        memory.storage,
        calls.polling,
        following.following,
        following.imports,
        lifetimes.lifetimes,
        calls.replicas,
        idle.idle,
        idle.paused,
        scheduled.scheduled,
        rates.awards,
        rates.backlog,
        rates.lookups,
        outage.outage,
        memory.soak,
    )
}
# These spend their time waiting on a provider's rate limit or outage, not on the processor.
SIDE_BY_SIDE = ("awards", "backlog", "lookups", "outage")
_LISTED = "\n".join(f"{name:9} {section.__doc__}" for name, section in SECTIONS.items())


@click.command(epilog=f"\b\n{_LISTED}")
@click.argument("names", metavar="[SECTION]...", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--quick", is_flag=True, help="Tiny sizes: tries the harness, and judges nothing.")
@click.option("--rounds", type=click.IntRange(1, 100), help=f"[default: {FULL.rounds}]")
@click.option(
    "--recovered-orders", type=click.IntRange(20), help=f"[default: {FULL.recovered_orders}]"
)
@click.option("--json", "report", type=click.Path(path_type=Path), help="Write every round here.")
def main(names, quick, rounds, recovered_orders, report):
    """Measures the gateway beside its references, on loopback. With no SECTION, all of them.

    Exits 1 if a target is missed, and 2 if a section could not be measured.
    """
    names = names or list(SECTIONS)
    _require_programs(["wrk", *(["nginx"] if "pages" in names else [])])
    workload = QUICK if quick else FULL
    workload = replace(
        workload,
        rounds=rounds or workload.rounds,
        recovered_orders=recovered_orders or workload.recovered_orders,
    )
    about = machine.description()
    click.echo(", ".join(f"{name}: {value}" for name, value in about.items()), err=True)
    configure_logging(ServerSettings())  # seeding runs the order repository in this process
    machine.prepare()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the rig is taken down

    found, failed = {name: [] for name in names}, {}

    def measure(name, rig):
        started = time.monotonic()
        try:
            found[name] += SECTIONS[name](rig, workload)
        except Exception as error:
            failed[name] = str(error) if isinstance(error, InvalidRun) else traceback.format_exc()
        outcome = f", FAILED: {failed[name]}" if name in failed else ""
        click.echo(f"{name}: {time.monotonic() - started:.0f} s{outcome}", err=True)

    def save():
        """After each section, so that a run which is cut short keeps what it has."""
        if report:
            sections = {each: [figure.as_json() for figure in found[each]] for each in found}
            whole = {"machine": about, "plan": asdict(workload), "sections": sections}
            report.write_text(json.dumps(whole | {"failed": failed}, indent=2, ensure_ascii=False))

    # On an interrupt the rigs go first, which ends the threads.
    with ThreadPoolExecutor() as threads, ExitStack() as rigs:
        waiting = [name for name in names if name in SIDE_BY_SIDE]
        list(threads.map(measure, waiting, [rigs.enter_context(Rig()) for _ in waiting]))
    save()
    for name in names:
        if name not in SIDE_BY_SIDE:
            with Rig() as rig:
                measure(name, rig)
            save()

    figures = [figure for each in found.values() for figure in each]
    Console(width=None if sys.stdout.isatty() else 200, markup=False).print(table(figures))
    missed = not quick and any(figure.met is False for figure in figures)
    sys.exit(2 if failed else 1 if missed else 0)


def _require_programs(names):
    if missing := " ".join(name for name in names if not machine.program(name)):
        raise click.UsageError(f"Install {missing}. On Debian: apt-get install {missing}")


if __name__ == "__main__":
    main()
