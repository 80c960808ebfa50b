"""`rewards-gateway connections`."""

from typing import Any

import click

from gateway.cli.operating import all_pages, decision_options, segment
from gateway.cli.remote import Api, api_options
from gateway.cli.showing import show_table

CONNECTIONS = "/v1/admin/connections"
_COUNTS = ("queued", "unconfirmed", "placed")


@click.group("connections")
def command() -> None:
    """See, pause and resume the connections to providers.

    Needs the admin scope, or admin:read to see them.
    """


@command.command("health")
@api_options
def health(api: Api) -> None:
    """Show each connection's state, its catalogue and its unfinished orders."""
    _show(all_pages(api, CONNECTIONS))


@command.command("pause")
@click.argument("name")
@decision_options
@api_options
def pause(api: Api, name: str, **decision: str) -> None:
    """Stop sending to a connection. Its orders wait, or go to a reward's next provider."""
    _show([api.call("POST", f"{CONNECTIONS}/{segment(name)}/pause", json=decision)])


@command.command("resume")
@click.argument("names", nargs=-1, required=True)
@api_options
def resume(api: Api, names: tuple[str, ...]) -> None:
    """Send to these connections again: after a pause, an outage, or adding funds."""
    _show([api.call("POST", f"{CONNECTIONS}/{segment(name)}/resume") for name in names])


def _show(healths: list[Any]) -> None:
    # The `held` column appears only when some order is held, so that a script which reads the other
    # columns by position still can.
    counts = (*_COUNTS, "held") if any(each.get("held") for each in healths) else _COUNTS
    rows = [
        [
            *(each[name] for name in ("name", "kind", *counts)),
            each["catalogue"]["error"] or f"{each['catalogue']['products']} products",
            _state(each),
        ]
        for each in healths
    ]
    show_table(("name", "kind", *counts, "catalogue", "state"), rows)


def _state(health: Any) -> str:
    if paused := health["paused"]:
        return f"paused by {paused['by']}: {paused['reason']}"
    if since := health.get("out_of_funds_since"):
        return f"out of funds since {since[:16].replace('T', ' ')} UTC"
    return "breaker open" if health["breaker_open"] else "sending"
