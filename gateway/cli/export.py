"""`rewards-gateway export`."""

import contextlib
import os
from pathlib import Path

import click
import httpx

from gateway.cli.files import write_atomically
from gateway.cli.remote import Api, api_options
from schemas.custody import END_MARK


@click.command("export")
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--format", type=click.Choice(["jsonl", "csv"]), help="[default: by FILE's name]")
@click.option("--programme", help="Only this programme's orders.")
@click.option("--since", help="Only orders made at or after this date or time.")
@click.option("--until", help="Only orders made before this date or time.")
@api_options
def command(api: Api, path: Path, **query: str | None) -> None:
    """Write orders to FILE as JSON Lines or CSV, without codes. Needs the admin scope."""
    query["format"] = query["format"] or ("csv" if path.suffix.lower() == ".csv" else "jsonl")
    try:
        with write_atomically(path) as file:
            params = query | {"end_mark": "true"}
            reply, tail = api.request("GET", "/v1/admin/export", params=params, stream=True), b""
            with contextlib.closing(reply), contextlib.suppress(httpx.RequestError):
                for chunk in reply.iter_bytes():
                    file.write(chunk)
                    tail = (tail + chunk)[-len(END_MARK) :]
            if tail != END_MARK:
                raise click.ClickException(f"The export was cut short, so {path} was not written.")
            file.truncate(file.seek(-len(END_MARK), os.SEEK_END))
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None
    click.echo(f"Wrote {path}.")
