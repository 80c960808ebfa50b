"""`rewards-gateway openapi`."""

import json

import click

from gateway.web.api.router import create_api_router
from gateway.web.openapi.document import openapi_document


@click.command("openapi")
def command() -> None:
    """Print the OpenAPI document that a running gateway serves at /openapi.json."""
    click.echo(json.dumps(openapi_document(create_api_router()), indent=2))
