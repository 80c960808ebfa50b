"""`rewards-gateway routes`."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import click
from msgspec.structs import replace

from gateway.cli.files import write_atomically
from gateway.cli.local import config_option
from gateway.config import Config, load_config
from gateway.telemetry.setup import configure_logging
from gateway.tools.bulk.spreadsheet.formats import Format
from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from gateway.tools.routes.candidates import Swap
from gateway.tools.routes.changes import apply_marks, remove_routes
from gateway.tools.routes.editing import Draft
from gateway.tools.routes.sheet import read_marks, write_sheet
from schemas.reading import Invalid, suggestion
from schemas.text import escaped

_FILE = click.Path(dir_okay=False, path_type=Path)
_output_option = click.option(
    "--output", "-o", type=_FILE, required=True, help="The new configuration file to write."
)


@click.group("routes")
def command() -> None:
    """Move many rewards to another connection.

    These commands write new files only. Nothing changes until you put one in place and reload.
    """


@command.command("suggest")
@click.argument("file", type=_FILE)
@click.option("--programme", required=True, help="The programme whose rewards are to move.")
@click.option("--to", required=True, metavar="CONNECTION", help="The connection to move them to.")
@config_option
def suggest(config_path: Path, file: Path, programme: str, to: str) -> None:
    """Write a sheet with up to three candidates for each reward.

    FILE ends in .csv, .xlsx or .ods. Rewards that have a route at the connection are left out.
    """
    try:
        format = Format(file.suffix.lower().removeprefix("."))
    except ValueError:
        raise click.BadParameter("must end in .csv, .xlsx or .ods", param_hint="FILE") from None
    with _new_file(file) as sheet:
        swap = Swap(_config(config_path), programme, to)
        suggestions = list(swap.suggestions())
        write_sheet(sheet, format, suggestions, programme, to)
    for gap in swap.gaps:
        click.echo(f"Not read: {escaped(gap)}", err=True)
    click.echo(f"Wrote candidates for {len(suggestions)} of {len(swap.rewards)} rewards to {file}.")
    if far := [x.reward for x in suggestions if not any(c.match.is_near for c in x.candidates)]:
        click.echo(f"Nothing is near for: {', '.join(far)}.")
    click.echo("Put first or fallback in the `use` column, then run `routes apply`.")


@command.command("apply")
@click.argument("file", type=_FILE)
@_output_option
@click.option("--sheet", help="Which sheet to read, if several of the workbook's have a list.")
@click.option("--encoding", help="The code page of a file that is not Unicode, such as cp1252.")
@config_option
def apply(
    config_path: Path, file: Path, output: Path, sheet: str | None, encoding: str | None
) -> None:
    """Add the routes whose `use` says first or fallback.

    If any marked row cannot be applied, it says why and writes nothing.
    """
    with _new_file(output, like=config_path) as new:
        config = _config(config_path)
        try:
            marks = read_marks(file, encoding=encoding, sheet=sheet)
        except UnreadableTable as error:
            raise click.ClickException(escaped(f"{file}: {error}")) from None
        if not marks:
            raise click.ClickException("No row is marked. Put first or fallback in `use`.")
        draft = Draft(config_path)
        applied = apply_marks(config, draft, marks)
        new.write(draft.encoded())
    click.echo(f"Wrote {output}. Routes added or moved: {applied.changed} of {len(marks)} marked.")
    if applied.unordered:
        click.echo(f"Their own `strategy` chooses the route of: {', '.join(applied.unordered)}.")
    if split := sorted({x.programme for x in marks if config.programmes[x.programme].split}):
        click.echo(f"The `split` of {', '.join(split)} comes before the order of routes.")


@command.command("remove")
@click.option(
    "--from", "provider", required=True, metavar="CONNECTION", help="Whose routes to take out."
)
@click.option("--programme", help="Only in this programme.")
@_output_option
@config_option
def remove(config_path: Path, provider: str, programme: str | None, output: Path) -> None:
    """Take a connection's routes out.

    A reward that would be left with none keeps its routes. It is named, and the exit status is 1.
    """
    config = _config(config_path)
    for option, name, known in (
        ("--from", provider, config.providers),
        ("--programme", programme, config.programmes),
    ):
        if name is not None and name not in known:
            message = f"is not in {config_path}; {suggestion(name, known)}"
            raise click.BadParameter(message, param_hint=option)
    with _new_file(output, like=config_path) as new:
        draft = Draft(config_path)
        programmes = [programme] if programme else config.programmes
        removed = remove_routes(config, draft, provider, programmes)
        new.write(draft.encoded())
    click.echo(f"Wrote {output}. Routes removed: {removed.routes}.")
    if removed.stranded:
        click.echo(f"These would have no route, so they still use {provider}:")
        click.echo("\n".join(f"  {reward}" for reward in removed.stranded))
        raise SystemExit(1)


def _config(path: Path) -> Config:
    config = load_config(path)
    configure_logging(replace(config.server, log_level="error"))
    return config


@contextlib.contextmanager
def _new_file(path: Path, *, like: Path | None = None) -> Iterator[BinaryIO]:
    """A file that is there may hold a person's marks, or be the configuration in use."""
    if path.exists():
        raise click.ClickException(f"{path} exists. Remove it, or give another name.")
    try:
        with write_atomically(path) as file:
            yield file
            if like:
                _copy_access(like, file)
    except OSError as error:
        raise click.ClickException(f"{path} cannot be written: {error.strerror}") from None
    except Invalid as invalid:
        lines = ["Nothing was written:", *(escaped(str(fault)) for fault in invalid.faults)]
        raise click.ClickException("\n  ".join(lines)) from None


def _copy_access(original: Path, file: BinaryIO) -> None:
    """The gateway may run as another user, and must be able to read the file that replaces its own.

    If the group cannot be kept, ours is not given the access that it had.
    """
    was, descriptor = original.stat(), file.fileno()
    for owner in (-1, was.st_uid):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, was.st_gid)
    withheld = 0 if os.fstat(descriptor).st_gid == was.st_gid else stat.S_IRWXG
    os.fchmod(descriptor, stat.S_IMODE(was.st_mode) & ~withheld)
