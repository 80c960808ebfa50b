"""`rewards-gateway reconcile`."""

import json
from typing import Any

import click

from gateway.cli.exit_codes import exit_codes
from gateway.cli.remote import Api, RequestFailed, api_options
from gateway.cli.showing import show_table
from schemas.reconciliation import DiscrepancyCounts
from schemas.text import escaped

RECONCILIATION = "/v1/admin/reconciliation"
_KINDS = DiscrepancyCounts.__struct_fields__
_COLUMNS = ("kind", "provider_order_id", "order_id", "ours", "theirs", "case", "detail")

_EXIT_CODES = {
    0: "The records agree, or differ in ways that need no decision",
    1: "A duplicate or a missing order needs a person's decision",
    3: "Neither was found, but a provider or the gateway could not be checked",
}


class CouldNotCheck(click.ClickException):
    """The comparison could not be made. Exits 3, so that no script takes it for a lost order."""

    exit_code = 3


@click.command("reconcile", epilog=exit_codes(_EXIT_CODES))
@click.option(
    "--since", help="Compare orders sent from this date (in UTC), or time with its UTC offset."
)
@click.option("--last", is_flag=True, help="Show the last results instead, and ask no provider.")
@click.option("--connection", help="Only this connection.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@api_options
def command(api: Api, since: str | None, last: bool, connection: str | None, as_json: bool) -> None:
    """Compare each provider's own list of orders with ours. Needs the admin scope.

    It changes nothing at a provider.
    """
    if last == (since is not None):
        raise click.UsageError("Give either --since or --last.")
    if last and connection:
        raise click.UsageError("--connection needs --since: --last shows every connection.")
    try:
        if last:
            reply = api.call("GET", RECONCILIATION)
        else:
            request = {"since": since, "connection": connection}
            reply = api.call("POST", RECONCILIATION, json=request, timeout=None)
    except RequestFailed as error:
        is_bad_input = error.problem is not None and bool(error.problem.errors)
        raise (click.UsageError if is_bad_input else CouldNotCheck)(error.message) from error
    results = reply["data"]
    if as_json:
        click.echo(json.dumps(reply, indent=2))
    elif results:
        _show(results)
    _conclude(results)


def _show(results: list[Any]) -> None:
    rows = [
        [
            *(each[name] for name in ("connection", "verdict", "compared", "in_flight")),
            *(each["counts"][kind] for kind in _KINDS),
            *(each[name][:16].replace("T", " ") for name in ("since", "finished_at")),
        ]
        for each in results
    ]
    show_table(
        ("connection", "verdict", "compared", "in_flight", *_KINDS, "since", "at (UTC)"), rows
    )
    found = [
        [each["connection"], *(discrepancy[name] for name in _COLUMNS)]
        for each in results
        for discrepancy in each["discrepancies"]
    ]
    if found:
        click.echo()
        show_table(("connection", *_COLUMNS), found)
    if unlisted := sum(sum(each["counts"].values()) for each in results) - len(found):
        click.echo(f"And {unlisted:,} more, which are counted above.")


def _conclude(results: list[Any]) -> None:
    problems = [
        escaped(f"{each['connection']} could not be checked: {each['problem']}.")
        for each in results
        if each["problem"]
    ]
    if any(each["verdict"] == "needs_review" for each in results):
        found = "Some orders need review: run `rewards-gateway review list`."
        raise click.ClickException("\n".join([found, *problems]))
    if problems or not results:
        raise CouldNotCheck("\n".join(problems) or "Nothing has been reconciled yet.")
