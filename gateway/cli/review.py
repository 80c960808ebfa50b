"""`rewards-gateway review`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from gateway.cli.files import write_atomically
from gateway.cli.operating import all_pages, decision_options, segment, was_typed
from gateway.cli.remote import Api, RequestFailed, api_options
from gateway.cli.showing import show_fields, show_table
from gateway.tools.bulk.spreadsheet.sheets import UnreadableTable
from gateway.tools.bulk.spreadsheet.tables import read_table, spelling
from schemas.review import MAX_CASES_AT_ONCE, Action

QUEUE = "/v1/admin/review"
_COLUMNS = ("id", "programme", "kind", "provider", "reasons", "attempts", "actions", "summary")
_RESEND_RISK = "If the first attempt arrived, a resend spends the money twice."
_UNANSWERED = "It may have been recorded. See `review show` before trying again."


@click.group("review")
def command() -> None:
    """Decide cases: the orders and operations that the gateway cannot settle by itself.

    Needs the admin scope, or admin:read to see and export the cases.
    """


def _filter_options(run: Callable[..., None]) -> Callable[..., None]:
    connection = click.option("--connection", help="Only this connection's cases.")
    reason = click.option("--reason", help="Only cases with this reason, such as not_found.")
    return connection(reason(run))


@command.command("list")
@_filter_options
@api_options
def list_cases(api: Api, **filters: str | None) -> None:
    """List the waiting cases, oldest first."""
    if cases := all_pages(api, QUEUE, **filters):
        show_table(_COLUMNS, [[case[name] for name in _COLUMNS] for case in cases])
    else:
        click.echo("Nothing needs review.")


@command.command("show")
@click.argument("case_id")
@api_options
def show(api: Api, case_id: str) -> None:
    """Show one case, with its evidence."""
    show_fields(api.call("GET", f"{QUEUE}/{segment(case_id)}"))


@command.command("export")
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@_filter_options
@api_options
def export(api: Api, path: Path, **filters: str | None) -> None:
    """Write the waiting cases to FILE as CSV, to send to a vendor."""
    content = api.request("GET", f"{QUEUE}/export", params=filters).content
    try:
        with write_atomically(path) as file:
            file.write(content)
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None
    click.echo(f"Wrote {path}.")


@command.command("decide")
@click.argument("action", type=click.Choice(get_args(Action)))
@click.argument("case_ids", nargs=-1)
@click.option(
    "--from",
    "path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A file from `review export`, cut down to the cases to decide.",
)
@click.option("--yes", is_flag=True, help="Do not ask before a resend or a link.")
@decision_options
@api_options
def decide_many(
    api: Api, case_ids: tuple[str, ...], path: Path | None, yes: bool, **decision: Any
) -> None:
    """Take one action on many cases. Exits 1 unless every one was recorded.

    A case in a file is refused if it has been sent again since the export. To link, fill in the
    file's provider_order_id column.
    """
    action = decision["action"]
    if bool(case_ids) == bool(path) or (action == "link" and not path):
        raise click.UsageError("Give either case ids or --from FILE. A link needs the file.")
    cases = (
        _cases_in(path, action) if path else [_as_it_is(api, it) for it in dict.fromkeys(case_ids)]
    )
    warning = {"resend": _RESEND_RISK, "link": "Linking is final."}.get(action)
    if warning and not yes:
        click.confirm(f"{warning} {action.capitalize()} {len(cases)}?", abort=True)
    outcomes: dict[str, str | None] = {}
    for start in range(0, len(cases), MAX_CASES_AT_ONCE):
        outcomes |= _errors_of(api, decision, cases[start : start + MAX_CASES_AT_ONCE])
    show_table(("id", "result"), [[case, error or "recorded"] for case, error in outcomes.items()])
    if failed := sum(map(bool, outcomes.values())):
        raise click.ClickException(f"{failed} of {len(cases)} need another look.")


def _errors_of(
    api: Api, decision: dict[str, Any], cases: list[dict[str, Any]]
) -> dict[str, str | None]:
    """Each case's error, or None for a case whose decision was recorded."""
    body = decision | {"cases": cases}
    try:
        results = api.call("POST", f"{QUEUE}/decisions", json=body, timeout=None)["data"]
    except RequestFailed as error:
        advice = _UNANSWERED if error.problem is None or error.problem.status >= 500 else ""
        return {case["id"]: f"{error.message} {advice}".strip() for case in cases}
    return {it["id"]: it["error"] and "{code}: {detail}".format(**it["error"]) for it in results}


def _as_it_is(api: Api, case_id: str) -> dict[str, Any]:
    try:
        attempts = api.call("GET", f"{QUEUE}/{segment(case_id)}")["attempts"]
    except RequestFailed as error:
        if error.problem is None or error.problem.status != 404:
            raise
        attempts = 0  # the unknown case is reported with the other results
    return {"id": case_id, "attempts": attempts}


def _cases_in(path: Path, action: str) -> list[dict[str, Any]]:
    try:
        table = read_table(path, heading="caseid")
    except UnreadableTable as error:
        raise click.ClickException(f"{path}: {error}.") from None
    cases: dict[str, dict[str, Any]] = {}
    for row in table.rows:
        cells = dict(zip(map(spelling, table.header), row.cells, strict=True))
        case_id, order_id = cells["caseid"], cells.get("providerorderid")
        fault = None
        if row.hidden:
            fault = "is hidden; show it or delete it"
        elif not case_id or case_id in cases:
            fault = "needs a case_id of its own"
        elif not cells.get("attempts", "").isdecimal():
            fault = "needs its attempts, as exported"
        elif action == "link" and not order_id:
            fault = "needs the provider_order_id to link to"
        elif action in ("resend", "fail") and order_id and cells.get("kind") in ("order", "sale"):
            fault = "has a provider_order_id, so the vendor has it; link it instead"
        if fault:
            raise click.ClickException(f"{path}: row {row.number} {fault}. Nothing was decided.")
        cases[case_id] = {"id": case_id, "attempts": int(cells["attempts"])}
        if action == "link":
            cases[case_id]["provider_order_id"] = order_id
    if not cases:
        raise click.ClickException(f"{path} lists no cases.")
    return list(cases.values())


def _decide(
    action: str, api: Api, case_id: str, attempts: int | None, yes: bool = False, **decision: Any
) -> None:
    path = f"{QUEUE}/{segment(case_id)}"
    case = api.call("GET", path)
    decision["attempts"] = case["attempts"] if attempts is None else attempts
    if action == "resend" and not decision["force"]:
        del decision["force"]  # a gateway of an earlier release refuses the field
    if action == "resend" and not yes and was_typed():
        shown = ("summary", "provider", "attempts", "candidates", "cancel_asked_by")
        show_fields({name: case[name] for name in shown if case.get(name) is not None})
        click.confirm(f"{_RESEND_RISK} Resend?", abort=True)
    try:
        show_fields(api.call("POST", f"{path}/{action}", json=decision))
    except RequestFailed as error:
        if error.problem is None or error.problem.status >= 500:
            raise RequestFailed(f"{error.message}\n{_UNANSWERED}", error.problem) from None
        raise


def _add_action(action: str, summary: str, *arguments: str) -> click.Command:
    @decision_options
    @click.option(
        "--attempts",
        type=click.IntRange(0),
        help="Refuse unless it was sent exactly this many times.  [default: its present count]",
    )
    @api_options
    def decide(**options: Any) -> None:
        _decide(action, **options)

    run: Callable[..., None] = decide
    for name in reversed(("case_id", *arguments)):
        run = click.argument(name)(run)
    return command.command(action, help=summary)(run)


_link = _add_action(
    "link",
    "Record which of the provider's orders is the one that we sent. This is final.\n\n"
    "For an order_mismatch, give the id that the case shows, to say that it is ours after all.",
    "provider_order_id",
)
_link.params.append(
    click.Option(
        ["--force"],
        is_flag=True,
        help="Link it even if the provider's order does not resemble ours.",
    )
)
_add_action(
    "confirm", "Record that an operation, such as a cancel or a redeem, did happen at the provider."
)
_resend = _add_action(
    "resend", "Send it once more. If the provider did get the first attempt, this buys twice."
)
_resend.params.append(
    click.Option(["--yes"], is_flag=True, help="Do not ask first. A script is never asked.")
)
_resend.params.append(
    click.Option(["--force"], is_flag=True, help="Resend it even if a cancel was asked for.")
)
_add_action("fail", "Record that the order or operation did not happen at the provider.")
_add_action("dismiss", "Close a case that only warned of something, once you have dealt with it.")
