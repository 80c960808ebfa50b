"""`rewards-gateway sandbox`."""

import asyncio
import json
import os
import signal
from collections.abc import Mapping
from typing import Any

import click

from gateway.sandbox import Sandbox
from gateway.sandbox.giftpro.clock import ZONE_NAME

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8090


@click.command("sandbox")
@click.option("--host", default=DEFAULT_HOST, show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(0, 65532),
    default=DEFAULT_PORT,
    show_default=True,
    help="The first of five ports in a row. 0: any free ones.",
)
@click.option(
    "--advance-after",
    type=click.FloatRange(0, 86400),
    default=2,
    show_default=True,
    metavar="SECONDS",
    help="How long an order stays at each step.",
)
@click.option("--manual", is_flag=True, help="Advance orders only through the control API.")
def command(host: str, port: int, advance_after: float, manual: bool) -> None:
    """Run the three simulated providers and an inbox, and print the tables that use them."""
    try:
        asyncio.run(_run(Sandbox(host, port, None if manual else advance_after)))
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        reason = os.strerror(number) if number > 0 else "No such host"
        raise click.ClickException(
            f"Cannot listen on {host}, ports {port} to {port + 3}: {reason}. "
            "Change --host or --port."
        ) from error


async def _run(sandbox: Sandbox) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with sandbox:
        click.echo(provider_tables(sandbox.connections))
        click.echo(f"\n# Its inbox is at {sandbox.control_url}/inbox.")
        click.echo(_table("mail", sandbox.mail))
        click.echo(f"\n# Control API: {sandbox.control_url}. Ctrl-C stops the sandbox.")
        await stopping.wait()


def provider_tables(connections: Mapping[str, Mapping[str, Any]]) -> str:
    """The `[providers]` tables as TOML."""
    tables = {**connections, "giftpro": {**connections["giftpro"], "time_zone": ZONE_NAME}}
    return "\n\n".join(_table(f"providers.{name}", table) for name, table in tables.items())


def _table(name: str, table: Mapping[str, Any]) -> str:
    """TOML writes plain text, numbers and booleans as JSON does."""
    return "\n".join([f"[{name}]", *(f"{k} = {json.dumps(v)}" for k, v in table.items())])
