"""`rewards-gateway review`."""

from collections.abc import Callable
from typing import Any

import click

from gateway.cli.operating import all_pages, decision_options, segment
from gateway.cli.remote import Api, RequestFailed, api_options
from gateway.cli.showing import show_fields, show_table

QUEUE = "/v1/admin/review"
_COLUMNS = ("id", "programme", "kind", "provider", "reasons", "attempts", "actions", "summary")


@click.group("review")
def command() -> None:
    """Work through what the gateway will not decide without a person. Needs the admin scope."""


@command.command("list")
@api_options
def list_cases(api: Api) -> None:
    """List the waiting cases, oldest first."""
    if cases := all_pages(api, QUEUE):
        show_table(_COLUMNS, [[case[name] for name in _COLUMNS] for case in cases])
    else:
        click.echo("Nothing needs review.")


@command.command("show")
@click.argument("case_id")
@api_options
def show(api: Api, case_id: str) -> None:
    """Show one case, with its evidence."""
    show_fields(api.call("GET", f"{QUEUE}/{segment(case_id)}"))


def _decide(action: str, api: Api, case_id: str, attempts: int | None, **decision: Any) -> None:
    path = f"{QUEUE}/{segment(case_id)}"
    case = api.call("GET", path)
    decision["attempts"] = case["attempts"] if attempts is None else attempts
    try:
        show_fields(api.call("POST", f"{path}/{action}", json=decision))
    except RequestFailed as error:
        if error.problem is None or error.problem.status >= 500:
            advice = "It may have been recorded. See `review show` before trying again."
            raise RequestFailed(f"{error.message}\n{advice}", error.problem) from None
        raise


def _add_action(action: str, summary: str, *arguments: str) -> click.Command:
    @decision_options
    @click.option(
        "--attempts",
        type=click.IntRange(0),
        help="Refuse unless the case still shows this many.  [default: as many as it shows now]",
    )
    @api_options
    def decide(**options: Any) -> None:
        _decide(action, **options)

    run: Callable[..., None] = decide
    for name in reversed(("case_id", *arguments)):
        run = click.argument(name)(run)
    return command.command(action, help=summary)(run)


_link = _add_action("link", "Say which provider order a fulfilment became.", "provider_order_id")
_link.params.append(
    click.Option(["--force"], is_flag=True, help="Link it though it does not look like ours.")
)
_add_action("confirm", "Say that an operation did happen.")
_add_action("resend", "Send it once more. If the first attempt landed, this buys twice.")
_add_action("fail", "Say that it did not happen.")
_add_action("dismiss", "Say that what was raised has been dealt with.")
