"""`rewards-gateway orders codes`."""

from pathlib import Path

import click

from gateway.cli.exit_codes import exit_codes
from gateway.cli.files import write_atomically
from gateway.cli.remote import Api, api_options
from gateway.lib.folding import identity
from gateway.tools.bulk.batch import Batch, BatchHalted
from gateway.tools.bulk.codes import SUFFIXES, awaits_codes, may_have_codes, rows_of, write_codes
from schemas.codes import IssuedStatus

INCOMPLETE = 3
RETRY_FOR = 120

_EXIT_CODES = {
    0: "The file has every valid code",
    1: "No file was written",
    INCOMPLETE: "The file was written, but some codes have yet to arrive",
}


@click.command("codes", epilog=exit_codes(_EXIT_CODES))
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--batch", "name", required=True, help="The name under which the list was submitted.")
@click.option("--programme", help="The programme that paid.  [default: the key's only one]")
@api_options
def codes(api: Api, file: Path, name: str, programme: str | None) -> None:
    """Write a batch's codes, for whoever will hand them out. Needs codes:read and orders:read.

    FILE is a new .xlsx, .ods or .csv file, which only you can read. Each order's read is audited.
    """
    if not identity(name):
        raise click.BadParameter("must not be empty", param_hint="--batch")
    if (suffix := file.suffix.lower()) not in SUFFIXES:
        raise click.BadParameter(f"must end in one of {', '.join(SUFFIXES)}", param_hint="FILE")
    if file.exists():
        raise click.ClickException(f"{file} exists. Name a new file, for the codes to go in.")
    programme = programme.strip() if programme else _only_programme(api)
    batch = Batch(api.http, programme, name, concurrency=1, retry_for=RETRY_FOR)
    try:
        if not (orders := batch.orders()):
            raise click.ClickException(
                f"Programme {programme} has no orders in this batch. Check --batch. If the list "
                "was submitted before an upgrade, run the same `orders submit` again first."
            )
        # Opened first: a read marks a code as collected, so it must have somewhere to go.
        with write_atomically(file) as opened:
            read = [(o, batch.codes_of(o) if may_have_codes(o) else []) for o in orders]
            write_codes(opened, suffix, [row for each in read for row in rows_of(*each)])
    except BatchHalted as error:
        raise click.ClickException(f"{error} No file was written.") from None
    except OSError as error:
        raise click.ClickException(f"Cannot write {file}: {error.strerror}.") from None
    count = sum(any(code.status is IssuedStatus.VALID for code in found) for _, found in read)
    click.echo(f"Wrote {file}, with the codes of {count} of {len(orders)} orders.")
    if awaited := sum(map(awaits_codes, orders)):
        click.echo(f"Codes may yet come for {awaited}. Run this again later, with a new FILE.")
        raise SystemExit(INCOMPLETE)


def _only_programme(api: Api) -> str:
    programmes = api.call("GET", "/v1/programmes")["data"]
    if len(programmes) != 1:
        raise click.UsageError("Give --programme, since this key does not have exactly one.")
    return str(programmes[0]["id"])
