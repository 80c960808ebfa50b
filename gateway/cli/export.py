"""`rewards-gateway export`."""

import contextlib
import csv
import io
import os
import tempfile
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import IO, BinaryIO

import click
import httpx

from gateway.cli.files import write_atomically
from gateway.cli.remote import Api, api_options
from gateway.lib.csv_cells import unmarked
from gateway.lib.workbooks import write_workbook
from gateway.tools.bulk.spreadsheet.ods_writer import write_ods
from schemas.custody import END_MARK

_WORKBOOK_WRITERS = {"xlsx": write_workbook, "ods": write_ods}
_FORMATS = ("jsonl", "csv", *_WORKBOOK_WRITERS)
# The columns of the CSV export that are not text.
_TYPES: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("created_at", "updated_at"), datetime.fromisoformat),
    **dict.fromkeys(("cost", "total", "provider_cost", "net_total"), Decimal),
    **dict.fromkeys(("void_quantity", "points", "net_points"), int),
    **dict.fromkeys(("needs_review", "imported", "recovered"), lambda cell: cell == "true"),
}


@click.command("export")
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--format",
    type=click.Choice(_FORMATS),
    help="The format to write.  [default: from FILE's extension]",
)
@click.option("--programme", help="Only this programme's orders.")
@click.option("--since", help="Only orders made at or after this date or time.")
@click.option("--until", help="Only orders made before this date or time.")
@api_options
def command(api: Api, path: Path, format: str | None, **query: str | None) -> None:
    """Write orders to FILE as JSON Lines, CSV or a workbook, without codes.

    Needs the admin scope.
    """
    suffix = path.suffix.lower().removeprefix(".")
    format = format or (suffix if suffix in _FORMATS else "jsonl")
    try:
        with write_atomically(path) as file:
            if format in _WORKBOOK_WRITERS:
                with tempfile.TemporaryFile(dir=path.parent) as downloaded:
                    _download(api, query | {"format": "csv"}, downloaded, path)
                    _convert(downloaded, file, format)
            else:
                _download(api, query | {"format": format}, file, path)
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None
    click.echo(f"Wrote {path}.")


def _download(api: Api, query: dict[str, str | None], file: IO[bytes], path: Path) -> None:
    params = query | {"end_mark": "true"}
    reply, tail = api.request("GET", "/v1/admin/export", params=params, stream=True), b""
    with contextlib.closing(reply), contextlib.suppress(httpx.RequestError):
        for chunk in reply.iter_bytes():
            file.write(chunk)
            tail = (tail + chunk)[-len(END_MARK) :]
    if tail != END_MARK:
        raise click.ClickException(f"The export was cut short, so {path} was not written.")
    file.truncate(file.seek(-len(END_MARK), os.SEEK_END))


def _convert(downloaded: IO[bytes], workbook: BinaryIO, format: str) -> None:
    downloaded.seek(0)
    with io.TextIOWrapper(downloaded, encoding="utf-8-sig", newline="") as text:
        header = next(lines := csv.reader(text))
        types = [_TYPES.get(name, unmarked) for name in header]
        rows = (
            [read(cell) if cell else None for read, cell in zip(types, line, strict=True)]
            for line in lines
        )
        _WORKBOOK_WRITERS[format](workbook, "Orders", header, rows)
