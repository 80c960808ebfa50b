"""`rewards-gateway openapi`."""

import json

import click

from gateway.web.app import ROUTES
from gateway.web.openapi.document import openapi_document


@click.command("openapi")
def command() -> None:
    """Print the OpenAPI document that a running gateway serves at /openapi.json."""
    click.echo(json.dumps(openapi_document(ROUTES), indent=2))
