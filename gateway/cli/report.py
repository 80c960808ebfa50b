"""`rewards-gateway report`."""

import calendar
from datetime import datetime
from pathlib import Path
from typing import Any

import click
import msgspec

from gateway.cli.files import write_atomically
from gateway.cli.operating import all_pages, each_row, segment
from gateway.cli.remote import Api, api_options
from gateway.cli.showing import show_table
from gateway.finance.tables import Table, journal_table, merged, spend_table, totals_of
from gateway.lib.csv_files import csv_file, csv_lines
from gateway.lib.workbooks import write_workbook
from schemas.finance import GROUPS, JournalEntry, SpendRow
from schemas.pages import MAX_PAGE_SIZE

_FORMATS = ("csv", "xlsx")
_NUMBERS = ("total", "amount", "points", "orders", "top_ups")
_DAY = click.DateTime(["%Y-%m-%d"])

Query = dict[str, str | None]


@click.command("report")
@click.argument(
    "path", metavar="[FILE]", required=False, type=click.Path(dir_okay=False, path_type=Path)
)
@click.option(
    "--programme", help="The programme to report on.  [default: the key's only programme]"
)
@click.option("--from", "first", type=_DAY, metavar="YYYY-MM-DD", help="The first day.")
@click.option("--to", "last", type=_DAY, metavar="YYYY-MM-DD", help="The last day.")
@click.option("--month", type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", help="One whole month.")
@click.option(
    "--group-by", help=f"Total by {', '.join(GROUPS)} or a metadata key.  [default: month]"
)
@click.option(
    "--journal", is_flag=True, help="List each change to what was spent, instead of totals."
)
@click.option(
    "--format",
    type=click.Choice(_FORMATS),
    help="The format to write.  [default: from FILE's extension]",
)
@api_options
def command(
    api: Api,
    path: Path | None,
    programme: str | None,
    group_by: str | None,
    journal: bool,
    format: str | None,
    **period: datetime | None,
) -> None:
    """Show what a programme has spent, or write it to FILE as CSV or an Excel workbook.

    Days are those of the programme's time zone. With none given, it covers everything. The key
    needs the programme, and the scope reports:read or orders:read.
    """
    if journal and group_by:
        raise click.UsageError("--journal lists single entries, so leave out --group-by.")
    format, query = _format_of(path, format), _days(**period) | {"limit": str(MAX_PAGE_SIZE)}
    base = f"/v1/programmes/{segment(programme or _only_programme(api))}"
    group_by = (group_by or "month").strip()
    spend = [] if journal else _spend(api, base, group_by, query)
    table = _journal(api, base, query) if journal else spend_table(group_by, spend)
    if path:
        _write(path, format, table)
    elif format:
        click.echo(csv_lines([table.header]) + csv_lines(table.rows), nl=False)
    elif rows := list(table.rows):
        show_table(table.header, rows, right=_NUMBERS)
        if spend:
            click.echo(f"Total: {' and '.join(map(str, totals_of(spend)))}")
    else:
        click.echo("There are no entries in that period.")


def _format_of(path: Path | None, given: str | None) -> str | None:
    """The format to write, or None for a table on the terminal."""
    if path is None:
        if given == "xlsx":
            raise click.UsageError("A workbook needs a FILE to be written to.")
        return given
    if (format := given or path.suffix.lower().removeprefix(".")) not in _FORMATS:
        raise click.UsageError("End FILE's name with .csv or .xlsx, or give --format.")
    return format


def _days(first: datetime | None, last: datetime | None, month: datetime | None) -> Query:
    if month:
        if first or last:
            raise click.UsageError("Give either --month, or --from and --to.")
        first, last = month, month.replace(day=calendar.monthrange(month.year, month.month)[1])
    days = {"from": first, "to": last}
    return {name: day.date().isoformat() for name, day in days.items() if day}


def _only_programme(api: Api) -> str:
    names: list[str] = [programme["id"] for programme in all_pages(api, "/v1/programmes")]
    if not names:
        raise click.ClickException("This key has no programmes. Use one whose client lists some.")
    if len(names) > 1:
        raise click.UsageError(f"Give --programme, as one of {', '.join(names)}.")
    return names[0]


def _spend(api: Api, base: str, group_by: str, query: Query) -> list[SpendRow]:
    def row_of(named: dict[str, Any]) -> SpendRow:
        return msgspec.convert(named | {"value": named[group_by]}, SpendRow)

    return merged(map(row_of, each_row(api, f"{base}/reports/spend", group_by=group_by, **query)))


def _journal(api: Api, base: str, query: Query) -> Table:
    """The columns are known only at the last entry. Until then the entries are kept encoded."""
    keys, encoded = set(), []
    for entry in each_row(api, f"{base}/journal", **query):
        keys.update(entry["metadata"])
        encoded.append(msgspec.json.encode(entry))
    return journal_table(map(msgspec.json.Decoder(JournalEntry).decode, encoded), sorted(keys))


def _write(path: Path, format: str | None, table: Table) -> None:
    try:
        with write_atomically(path) as file:
            if format == "xlsx":
                write_workbook(file, *table)
            else:
                file.write(csv_file(table.header, table.rows))
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None
    click.echo(f"Wrote {path}.")
