"""`rewards-gateway orders`."""

import contextlib
import signal
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from pathlib import Path

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gateway.cli.operating import segment
from gateway.cli.remote import Api, api_options
from gateway.cli.showing import show_table
from gateway.tools.bulk.batch import Batch, BatchHalted, Steps
from gateway.tools.bulk.columns import Columns
from gateway.tools.bulk.entries import BatchEntry, RowOutcome
from gateway.tools.bulk.keys import identity
from gateway.tools.bulk.results import CannotWrite, ResultsFile, explanations
from gateway.tools.bulk.rows import read_entries
from gateway.tools.bulk.spreadsheet.tables import UnreadableTable, read_table
from schemas.money import Money

UNFINISHED = 3
INTERRUPTED = 130

SHOWN_FAULTS = 50
SAVE_INTERVAL = 2.0


@click.group("orders")
def command() -> None:
    """Place the orders in a spreadsheet, or refresh one."""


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


@command.command("submit")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--programme", required=True, help="The programme that pays.")
@click.option("--batch", "name", required=True, help="Within a batch, a reference buys once.")
@click.option("--dry-run", is_flag=True, help="Check and total, and buy nothing.")
@click.option("--yes", "-y", is_flag=True, help="Buy without asking.")
@click.option(
    "--results",
    "results_path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Where to write what became of each row.  [default: NAME.results.csv beside FILE]",
)
@click.option("--encoding", help="The code page of a file that is not Unicode, such as cp1252.")
@click.option(
    "--decimal-mark",
    type=click.Choice(["point", "comma"], case_sensitive=False),
    help="Settles numbers such as 1,000.",
)
@click.option("--ignore-column", multiple=True, metavar="HEADING", help="May be repeated.")
@click.option(
    "--concurrency",
    type=click.IntRange(1, 64),
    default=8,
    show_default=True,
    help="Orders in flight at once.",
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
    results_path: Path | None,
    encoding: str | None,
    decimal_mark: str | None,
    ignore_column: tuple[str, ...],
    concurrency: int,
    retry_for: int,
) -> None:
    """Place one order for each row of a CSV file. Needs the orders:write scope.

    Nothing is bought until every row has passed. To resume, run it again with the same --batch.

    Exits 0 if every row has its order, 1 if nothing was sent, 3 if some rows need attention, and
    130 if interrupted.
    """
    if not identity(name):
        raise click.BadParameter("must not be empty", param_hint="--batch")
    batch = Batch(api.http, programme.strip(), name, concurrency=concurrency, retry_for=retry_for)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        table = read_table(file, heading="reference", encoding=encoding)
        columns = Columns(table, ignore_column)
        if not (entries := read_entries(table, columns, decimal_mark)):
            raise UnreadableTable("there are no rows under the header")
        results = None
        if results_path or not dry_run:
            path = results_path or file.with_suffix(".results.csv")
            results = ResultsFile(path, columns, delimiter=table.delimiter)
        _check(batch, entries, columns, results)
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


def _check(
    batch: Batch, entries: list[BatchEntry], columns: Columns, results: ResultsFile | None
) -> None:
    readable = _having(entries, RowOutcome.NOT_SENT)
    _run_with_progress("Checking", batch.check(readable), len(readable))
    if results:
        results.write(entries)
    new = _having(entries, RowOutcome.NOT_SENT)
    click.echo(f"To place: {_summed(new)}")
    if earlier := _having(entries, RowOutcome.ALREADY_PLACED):
        click.echo(f"Already placed in this batch: {_summed(earlier)}")
    # A conflict stops the rest too: a column sorted on its own gives paid people unsent references.
    if faulty := _having(entries, RowOutcome.INVALID, RowOutcome.CONFLICT):
        _show_faults(faulty, columns)
        raise click.ClickException(f"Mend {len(faulty)} of {len(entries)} rows. Nothing was sent.")
    if (left := batch.spendable) and _totals(new)[left.currency] > left.amount:
        raise click.ClickException(
            f"The programme's spend limits allow only {left} more. Nothing was sent."
        )


def _confirm(new: Sequence[BatchEntry], *, yes: bool) -> None:
    if new and not yes:
        if not sys.stdin.isatty():
            raise click.ClickException("Pass --yes to buy without a terminal. Nothing was sent.")
        click.confirm(f"Place {_summed(new)}?", abort=True)


def _place(batch: Batch, entries: list[BatchEntry], columns: Columns, results: ResultsFile) -> int:
    """Returns the exit status."""
    new, saved_at, status = _having(entries, RowOutcome.NOT_SENT), time.monotonic(), 0
    results.write(entries, sending=True)

    def save_now_and_then() -> None:
        nonlocal saved_at
        if time.monotonic() > saved_at + SAVE_INTERVAL:
            with contextlib.suppress(CannotWrite):
                results.write(entries, sending=True)
            saved_at = time.monotonic()

    try:
        _run_with_progress("Placing", batch.place(new), len(new), save_now_and_then)
    except BatchHalted as halted:
        click.echo(halted, err=True)
    except KeyboardInterrupt:
        status = INTERRUPTED
    unsettled = [entry for entry in entries if not entry.settled]
    try:
        results.write(entries)
        click.echo(f"Results: {results.path}")
    except CannotWrite as error:
        click.echo(error, err=True)
        status = status or UNFINISHED
    click.echo(f"Placed: {_summed([entry for entry in new if entry.settled])}")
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


def _show_faults(entries: Iterable[BatchEntry], columns: Columns) -> None:
    lines = [f"row {each.row}, {text}" for each in entries for text in explanations(each, columns)]
    for line in lines[:SHOWN_FAULTS]:
        click.echo("".join(c if c.isprintable() else " " for c in line), err=True)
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
