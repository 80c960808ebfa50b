"""`rewards-gateway webhooks`."""

from typing import Any

import click

from gateway.cli.remote import Api, api_options

WEBHOOKS = "/v1/admin/webhooks"


@click.group("webhooks")
def command() -> None:
    """See whether webhooks are paused, and resume them after a restore.

    Needs the admin scope, or admin:read for the status.
    """


@command.command("status")
@api_options
def status(api: Api) -> None:
    """Show whether webhooks are being delivered."""
    _show(api.call("GET", WEBHOOKS))


@command.command("resume")
@api_options
def resume(api: Api) -> None:
    """Deliver webhooks again, starting with those that have waited."""
    _show(api.call("POST", f"{WEBHOOKS}/resume"))


def _show(delivery: Any) -> None:
    paused = delivery["paused"]
    click.echo(f"paused by {paused['by']}: {paused['reason']}" if paused else "delivering")
