"""How `orders submit` reads its file: the options, and what it asks and says."""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import click

from gateway.tools.bulk.columns import FIELDS, Columns, field_of, reference_headings
from gateway.tools.bulk.entries import BatchEntry
from gateway.tools.bulk.rows import Conventions, is_total, read_entries
from gateway.tools.bulk.spreadsheet.code_pages import Reading, UnknownCodePage
from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from gateway.tools.bulk.spreadsheet.tables import NoHeader, Row, Spreadsheet, read_table
from schemas.reading import suggestion

_SHOWN_ROWS = 10


@dataclass(frozen=True, slots=True, kw_only=True)
class ListOptions:
    sheet: str | None = None
    hidden_rows: str | None = None
    encoding: str | None = None
    decimal_mark: str | None = None
    date_order: str | None = None
    # Each is a heading and its field.
    column: tuple[tuple[str, str], ...] = ()
    ignore_column: tuple[str, ...] = ()


def list_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and passes them as `reading`."""

    @click.option(
        "--sheet", help="Which sheet to read, if several of the workbook's sheets have a list."
    )
    @click.option(
        "--hidden-rows",
        type=click.Choice(["skip", "include"], case_sensitive=False),
        help="What to do with a workbook's hidden or filtered rows.",
    )
    @click.option("--encoding", help="The code page of a file that is not Unicode, such as cp1252.")
    @click.option(
        "--decimal-mark",
        type=click.Choice(["point", "comma"], case_sensitive=False),
        help="The file's decimal mark, for a number with two readings such as 1,000.",
    )
    @click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy"], case_sensitive=False),
        help="Whether the day or the month comes first in a date such as 01/02/2027.",
    )
    @click.option(
        "--column",
        multiple=True,
        type=_mapping,
        metavar="HEADING=NAME",
        help='What a column holds, as in "Staff no=customer_id". May be repeated.',
    )
    @click.option(
        "--ignore-column",
        multiple=True,
        metavar="HEADING",
        help="Leave out the column with this heading. May be repeated.",
    )
    @functools.wraps(command)
    def run(**options: Any) -> None:
        reading = ListOptions(**{each.name: options.pop(each.name) for each in fields(ListOptions)})
        command(reading=reading, **options)

    return run


def read_list(
    file: Path, options: ListOptions, time_zone: Callable[[], tzinfo]
) -> tuple[Spreadsheet, Columns, list[BatchEntry]]:
    """Says what it assumes and what it leaves out. Raises UnreadableTable."""
    table = _table(file, options)
    if table.sheet is not None:
        say(f"Reading the sheet {table.sheet!r}")
    columns = Columns(table, options.ignore_column, dict(options.column))
    if assumed := [f"{heading!r} as {name}" for heading, name in columns.assumed.items()]:
        say(f"Reading {', '.join(assumed)}")
    if totals := [row for row in table.rows if is_total(row, columns)]:
        say(f"Leaving out the total in {_numbered(totals)}")
    rows = [row for row in table.rows if not is_total(row, columns)]
    if (hidden := [row for row in rows if row.hidden]) and options.hidden_rows != "include":
        if options.hidden_rows is None:
            raise UnreadableTable(
                f"a filter or a person has hidden {_numbered(hidden)}; "
                "pass --hidden-rows skip or --hidden-rows include"
            )
        say(f"Leaving out the hidden {_numbered(hidden)}")
        rows = [row for row in rows if not row.hidden]
    if not rows:
        raise UnreadableTable("there are no rows under the header")
    zone = time_zone() if FIELDS["send_at"] in columns.positions else UTC
    conventions = Conventions(options.decimal_mark, options.date_order, zone)
    return table, columns, read_entries(rows, columns, conventions)


def say(line: str) -> None:
    """Prints a line safely: it may quote the file, whose text must not act on the terminal."""
    click.echo("".join(c if c.isprintable() else " " for c in line), err=True)


def _mapping(written: str) -> tuple[str, str]:
    heading, _, name = map(str.strip, written.rpartition("="))
    if not heading:
        raise ValueError('write it as "Staff no=customer_id"')
    if (field := field_of(name)) is None:
        raise ValueError(f"{name!r} is not a column; {suggestion(name, FIELDS)}")
    return heading, field


def _table(file: Path, options: ListOptions) -> Spreadsheet:
    synonyms = reference_headings(dict(options.column))
    read = functools.partial(
        read_table, file, heading="reference", synonyms=synonyms, sheet=options.sheet
    )
    try:
        try:
            return read(encoding=options.encoding)
        except UnknownCodePage as unknown:
            if options.encoding or not unknown.readings or not sys.stdin.isatty():
                raise
            return read(encoding=_chosen(unknown.readings))
    except NoHeader as error:
        fix = 'if yours has another heading, pass --column "HEADING=reference"'
        raise UnreadableTable(f"{error}; {fix}") from None


def _chosen(readings: list[Reading]) -> str:
    say("The file is not Unicode. It would read:")
    for number, reading in enumerate(readings, 1):
        say(f"  {number}. {reading}")
    question = "Which is right? (Ctrl-C if none is)"
    choice: int = click.prompt(question, type=click.IntRange(1, len(readings)), err=True)
    encoding = readings[choice - 1].encoding
    say(f"To run it again, add --encoding {encoding}")
    return encoding


def _numbered(rows: list[Row]) -> str:
    numbers = ", ".join(str(row.number) for row in rows[:_SHOWN_ROWS])
    more = f" and {len(rows) - _SHOWN_ROWS} more" if len(rows) > _SHOWN_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {numbers}{more}"
