"""`scripts/machine`."""

import ast
import contextlib
import gc
import itertools
import secrets
import time
from datetime import UTC, datetime

import click

from tests.machine.plants import PLANTS
from tests.machine.registry import STEPS
from tests.machine.run import own_store
from tests.machine.search import Tally, replay, search, shrink


@click.command()
@click.option("--minutes", type=click.FloatRange(0, 1440), default=1, show_default=True)
@click.option("--seed", type=click.IntRange(0), help="The first seed.  [default: a fresh one]")
@click.option("--plant", type=click.Choice(list(PLANTS)), help="Put this bug in the gateway.")
@click.option(
    "--replay",
    "saved",
    type=click.File(),
    help="Play the list of steps in this file, and show the orders after each.",
)
def main(minutes, seed, plant, saved):
    """Plays random steps on real gateways, and judges them by the providers' own ledgers.

    Exits 1 if a check fails, after printing the shortest steps found that make it fail.
    """
    gc.freeze()
    gc.set_threshold(20_000)
    with own_store() as store, PLANTS[plant]() if plant else contextlib.nullcontext():
        if saved:
            failure = replay(store, ast.literal_eval(saved.read()), trace=_show_orders)
        elif failure := _search(store, minutes, secrets.randbelow(10**9) if seed is None else seed):
            click.echo(f"Shrinking {len(failure.steps)} steps. {failure}")
            failure = shrink(store, failure)
    click.echo(f"FAILED {failure}" if failure else "Every check passed.")
    if failure and failure.kind == type(failure.error).__name__:
        raise failure.error  # no check's finding, so its traceback is wanted
    raise SystemExit(1 if failure else 0)


def _search(store, minutes, first_seed):
    tally, began = Tally(), time.perf_counter()
    until = began + minutes * 60
    click.echo(f"Starting at seed {first_seed}")
    for seed in itertools.count(first_seed):
        failure = search(store, tally, seed_value=seed)
        if failure or time.perf_counter() > until:
            break
    click.echo(f"\n{'step':20}{'drawn':>8}{'acted':>8}")
    for name in STEPS:
        click.echo(f"{name:20}{tally.drawn[name]:8}{tally.acted[name]:8}")
    click.echo(
        f"\nSeeds {first_seed} to {seed}: {tally.runs} runs and {tally.drawn.total()} steps, "
        f"of which {tally.acted.total()} acted, in {time.perf_counter() - began:.0f} s"
    )
    return failure


def _show_orders(run):
    model, now = run.model, datetime.fromtimestamp(run.model.now, UTC)
    click.echo(f"{now:%d %H:%M:%S} {run.steps[-1] if run.steps else 'start'}")
    for order in model.orders:
        for part in order.parts:
            reason = part["reason"]["code"] if part["reason"] else ""
            bought = [f"{each.provider} {each.price}" for each in model.bought(part["id"])]
            click.echo(
                f"    {order.key} {order.shown['total']['amount']} {part['provider']} "
                f"{part['status']} {reason}{' (case)' * part['needs_review']} bought: {bought}"
            )


if __name__ == "__main__":
    main(prog_name="scripts/machine")
