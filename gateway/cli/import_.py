"""`rewards-gateway import`."""

import click

from gateway.cli.remote import Api, api_options
from gateway.cli.showing import show_fields


@click.command("import")
@click.option("--connection", required=True, help="The connection whose orders to import.")
@click.option("--programme", required=True, help="The programme that gets them.")
@click.option(
    "--since", required=True, help="Import orders made from this date, or time with its UTC offset."
)
@api_options
def command(api: Api, **request: str) -> None:
    """Import the orders that a provider already has. Needs the admin scope.

    It is safe to run again. Exits 1 if any order was left out (`held_back`) or could not be read.
    """
    report = api.call("POST", "/v1/admin/import", json=request, timeout=None)
    show_fields(report)
    if report["held_back"] or report["unreadable"]:
        raise click.ClickException("Some orders were left out. Run this again later.")
