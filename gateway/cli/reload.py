"""`rewards-gateway reload`."""

import click

from gateway.cli.remote import Api, api_options


@click.command("reload")
@api_options
def command(api: Api) -> None:
    """Make a running gateway read its configuration file again. Needs the admin scope."""
    reloaded = api.call("POST", "/v1/admin/reload")
    click.echo(f"Reloaded. Changed: {', '.join(reloaded['changed']) or 'nothing'}.")
    if pending := reloaded["workers_pending"]:
        click.echo(f"{pending} of the workers will follow as soon as they can; see the log.")
