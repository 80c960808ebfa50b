"""`rewards-gateway orders`."""

import contextlib
import signal
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import click
import msgspec
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gateway.cli.exit_codes import exit_codes
from gateway.cli.files import write_atomically
from gateway.cli.operating import segment
from gateway.cli.order_codes import codes
from gateway.cli.order_lists import ListOptions, list_options, read_list, say
from gateway.cli.remote import Api, api_options
from gateway.cli.showing import show_table
from gateway.lib.folding import identity
from gateway.tools.bulk.allowances import check_allowances
from gateway.tools.bulk.batch import Batch, BatchHalted, Steps, every
from gateway.tools.bulk.columns import Columns
from gateway.tools.bulk.entries import BatchEntry, RowOutcome
from gateway.tools.bulk.handover import handover_warnings
from gateway.tools.bulk.names import Names
from gateway.tools.bulk.results import CannotWrite, ResultsFile, explanations, results_path_for
from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from schemas.holds import HoldReason
from schemas.money import Money
from schemas.pages import Page
from schemas.programmes import Reward
from schemas.reading import Fault

UNFINISHED = 3
INTERRUPTED = 130

SHOWN_FAULTS = 50
SAVE_INTERVAL = 2.0
# A long workbook takes seconds to write, so the wait is at least this many times the last write.
SAVE_RATIO = 10

_HELD = {
    HoldReason.APPROVAL: "for approval",
    HoldReason.SCHEDULED: "until send_at",
    HoldReason.UNDO_WINDOW: "for the programme's undo window",
    HoldReason.RESTORED: "for an operator, after a restore",
}

_EXIT_CODES = {
    0: "Every row's order is with a provider or is held, or the dry run passed",
    1: "Nothing was sent",
    3: "Some rows need attention: the results file says which",
    130: "Interrupted. Calls under way were finished, and the results written",
}


@click.group("orders")
def command() -> None:
    """Place the orders in a spreadsheet, write their codes, or refresh an order."""


command.add_command(codes)


@command.command("refresh")
@click.argument("order_id")
@api_options
def refresh(api: Api, order_id: str) -> None:
    """Ask the providers about an order now. Needs the admin scope."""
    order = api.call("POST", f"/v1/admin/orders/{segment(order_id)}/refresh")
    columns = ("id", "provider", "provider_order_id", "status", "reason")
    show_table(columns, [[each[name] for name in columns] for each in order["fulfilments"]])
    if order["needs_review"]:
        click.echo("It needs review: see `review list`.")


@command.command("template")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), default="awards.xlsx")
@click.option("--programme", required=True, help="The programme whose rewards it offers.")
@api_options
def template(api: Api, file: Path, programme: str) -> None:
    """Write a workbook to fill in and submit. Needs the catalogue:read scope.

    FILE is awards.xlsx unless given. A file that exists is never replaced.
    """
    from gateway.tools.bulk.template import write_template  # openpyxl is slow to import

    if file.suffix.lower() != ".xlsx":
        raise click.BadParameter("must end in .xlsx", param_hint="FILE")
    if file.exists():
        raise click.ClickException(f"{file} exists. Name another file.")
    path = f"/v1/programmes/{segment(programme.strip())}/rewards"
    rewards = every(
        lambda **params: msgspec.convert(api.call("GET", path, params=params), Page[Reward])
    )
    try:
        with write_atomically(file) as opened:
            write_template(opened, rewards)
    except OSError as error:
        raise click.ClickException(f"Cannot write {file}: {error.strerror}.") from None
    click.echo(f"Wrote {file}.")


@command.command("submit", epilog=exit_codes(_EXIT_CODES))
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--programme", required=True, help="The programme that pays.")
@click.option(
    "--batch",
    "name",
    required=True,
    help="A name for this list. Under one name, each row's reference is bought only once.",
)
@click.option("--dry-run", is_flag=True, help="Check the rows and show the total. Buy nothing.")
@click.option(
    "--yes", "-y", is_flag=True, help="Buy without asking. Required when there is no terminal."
)
@click.option(
    "--buy-again",
    is_flag=True,
    help="Also buy rows whose reference already has an order outside this batch.",
)
@click.option(
    "--results",
    "results_path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Where to write what became of each row.  [default: beside FILE, in its format]",
)
@list_options
@click.option(
    "--concurrency",
    type=click.IntRange(1, 64),
    default=8,
    show_default=True,
    help="How many orders to send at once.",
)
@click.option(
    "--retry-for",
    type=click.IntRange(0, 86400),
    default=120,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for a gateway that is busy or down.",
)
@api_options
def submit(
    *,
    api: Api,
    file: Path,
    programme: str,
    name: str,
    dry_run: bool,
    yes: bool,
    buy_again: bool,
    results_path: Path | None,
    reading: ListOptions,
    concurrency: int,
    retry_for: int,
) -> None:
    """Place one order for each row of a CSV, .xlsx or .ods file. Needs the orders:write scope.

    Nothing is bought until every row has passed. To resume, run it again with the same --batch.
    """
    if not identity(name):
        raise click.BadParameter("must not be empty", param_hint="--batch")
    batch = Batch(api.http, programme.strip(), name, concurrency=concurrency, retry_for=retry_for)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        table, columns, entries = read_list(file, reading, batch.time_zone)
        _check(batch, entries, buy_again=buy_again)
        results = None
        if results_path or not dry_run:
            path = results_path or results_path_for(file, table.format, batch, entries)
            results = ResultsFile(path, batch, entries, columns, delimiter=table.delimiter)
            results.write()
        # Before the summary, which may stop the run: `orders codes` needs these whatever follows.
        if not dry_run and (earlier := [entry for entry in entries if entry.to_replay]):
            _run_with_progress("Recording the batch", batch.adopt(earlier), len(earlier))
        _summarise(batch, entries, columns)
        if results and not dry_run:
            _confirm(_having(entries, RowOutcome.NOT_SENT), yes=yes)
            raise SystemExit(_place(batch, entries, columns, results))
    except UnreadableTable as error:
        raise click.ClickException(f"{file}: {error}") from None
    except (CannotWrite, BatchHalted) as error:
        raise click.ClickException(f"{error} Nothing was sent.") from None
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
    click.echo("Dry run: nothing was sent.")


def _check(batch: Batch, entries: list[BatchEntry], *, buy_again: bool) -> None:
    names = Names(batch)
    names.resolve(entries)
    for written, meant in names.resolved.items():
        say(f"Reading {written!r} as {meant}")
    _run_with_progress("Checking", batch.check(entries), len(entries))
    check_allowances(entries)
    if names.forbidden and any(f.code == "not_found" for each in entries for f in each.faults):
        say("Rewards' names and SKUs are read only with a key that has the scope catalogue:read.")
    for entry in entries:
        if entry.repeats and not buy_again:
            message = f"already has the order {entry.repeats}, from outside this batch"
            entry.faults.append(Fault("reference", message))


def _summarise(batch: Batch, entries: list[BatchEntry], columns: Columns) -> None:
    """Raises unless the whole list can be placed."""
    new = _having(entries, RowOutcome.NOT_SENT)
    click.echo(f"To place: {_summed(new)}")
    _show_held(new)
    if late := [each for each in new if each.send_at and each.send_at <= datetime.now(UTC)]:
        click.echo(f"  to be sent now, because send_at has passed: {_summed(late)}")
    if earlier := _having(entries, RowOutcome.ALREADY_PLACED):
        click.echo(f"Already placed in this batch: {_summed(earlier)}")
        _show_held(earlier)
    # A conflict stops the rest too: a column sorted on its own gives paid people unsent references.
    if faulty := _having(entries, RowOutcome.INVALID, RowOutcome.CONFLICT):
        _show_faults(faulty, columns)
        raise click.ClickException(f"Mend {len(faulty)} of {len(entries)} rows. Nothing was sent.")
    if repeated := [entry for entry in new if entry.faults]:
        _show_faults(repeated, columns)
        raise click.ClickException(
            f"{len(repeated)} of {len(entries)} references already have orders. To resume, give "
            "the --batch that placed them. To buy them a second time, pass --buy-again. "
            "Nothing was sent."
        )
    _check_spend(new)
    for warning in handover_warnings(batch, new):
        say(warning)


def _check_spend(new: Iterable[BatchEntry]) -> None:
    """An order counts against the limits of the day on which it is due."""
    by_day: dict[date | None, list[BatchEntry]] = defaultdict(list)
    for entry in new:
        by_day[entry.later_day].append(entry)
    for day, due in by_day.items():
        if (left := due[-1].spendable) and _totals(due)[left.currency] > left.amount:
            when = f" on {day}" if day else ""
            raise click.ClickException(
                f"The programme's spend limits allow only {left} more{when}. Nothing was sent."
            )


def _confirm(new: Sequence[BatchEntry], *, yes: bool) -> None:
    if new and not yes:
        if not sys.stdin.isatty():
            raise click.ClickException("Pass --yes to buy without a terminal. Nothing was sent.")
        click.confirm(f"Place {_summed(new)}?", abort=True)


def _place(batch: Batch, entries: list[BatchEntry], columns: Columns, results: ResultsFile) -> int:
    """Returns the exit status."""
    new, status = _having(entries, RowOutcome.NOT_SENT), 0
    results.write(sending=True)
    save_at = time.monotonic() + SAVE_INTERVAL

    def save_now_and_then() -> None:
        nonlocal save_at
        if (began := time.monotonic()) > save_at:
            with contextlib.suppress(CannotWrite):
                results.write(sending=True)
            save_at = began + max(SAVE_INTERVAL, SAVE_RATIO * (time.monotonic() - began))

    try:
        _run_with_progress("Placing", batch.place(new), len(new), save_now_and_then)
    except BatchHalted as halted:
        click.echo(halted, err=True)
    except KeyboardInterrupt:
        status = INTERRUPTED
    unsettled = [entry for entry in entries if not entry.settled]
    try:
        results.write()
        click.echo(f"Results: {results.path}")
    except CannotWrite as error:
        click.echo(error, err=True)
        status = status or UNFINISHED
    placed = [entry for entry in new if entry.settled]
    click.echo(f"Placed: {_summed(placed)}")
    _show_held(placed)
    if unsettled:
        _show_faults(unsettled, columns)
        counts = Counter(entry.status or entry.outcome for entry in unsettled)
        click.echo(f"Left: {', '.join(f'{count} {state}' for state, count in counts.items())}")
        click.echo("It is safe to run this again with the same --batch.")
    return status or (UNFINISHED if unsettled else 0)


def _run_with_progress(
    title: str, steps: Steps, count: int, after_each: Callable[[], None] = lambda: None
) -> None:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=console, disable=not console.is_terminal, transient=True)
    with progress, contextlib.closing(steps):
        task = progress.add_task(title, total=count)
        for _ in steps:
            progress.advance(task)
            after_each()


def _show_held(entries: Iterable[BatchEntry]) -> None:
    """Each order once, under the first reason for which it is held."""
    by_reason = defaultdict(list)
    for entry in entries:
        if entry.hold and entry.hold.reasons:
            by_reason[entry.hold.reasons[0]].append(entry)
    for reason, words in _HELD.items():
        if held := by_reason[reason]:
            click.echo(f"  held {words}: {_summed(held)}")


def _show_faults(entries: Iterable[BatchEntry], columns: Columns) -> None:
    lines = [f"row {each.row}, {text}" for each in entries for text in explanations(each, columns)]
    for line in lines[:SHOWN_FAULTS]:
        say(line)
    if len(lines) > SHOWN_FAULTS:
        click.echo(f"... and {len(lines) - SHOWN_FAULTS} more; --results has them all", err=True)


def _having(entries: Iterable[BatchEntry], *outcomes: RowOutcome) -> list[BatchEntry]:
    return [entry for entry in entries if entry.outcome in outcomes]


def _totals(entries: Iterable[BatchEntry]) -> dict[str, Decimal]:
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for entry in entries:
        if entry.total:
            totals[entry.total.currency] += entry.total.amount
    return totals


def _summed(entries: Sequence[BatchEntry]) -> str:
    totals = (str(Money(amount, currency)) for currency, amount in sorted(_totals(entries).items()))
    return ", ".join([f"{len(entries)} order{'s' * (len(entries) != 1)}", *totals])
