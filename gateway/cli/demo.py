"""`rewards-gateway demo`."""

import asyncio
import json
import signal
import socket

import click
import httpx
import uvloop

from gateway.server.sockets import CannotListen, listen
from gateway.store import StoreRefused, StoreUnavailable
from gateway.tools.demo.environment import DemoEnvironment, DemoFailed, open_demo
from gateway.tools.demo.pages import check_pages
from gateway.tools.demo.seed import seed
from gateway.tools.demo.settings import HOST, OPERATOR_KEY, PLATFORM_KEY, PROGRAMME, REWARD
from gateway.tools.demo.walk import walk

DEFAULT_PORT = 8080


@click.command("demo")
@click.option("--once", is_flag=True, help="Exit after one order through each provider.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    help=f"Where to listen. 0: any free port.  [default: {DEFAULT_PORT} if free; any with --once]",
)
@click.option("--logs", is_flag=True, help="Show the gateway's log on standard error.")
def command(once: bool, port: int | None, logs: bool) -> None:
    """Run a gateway with three simulated providers, and walk an order through each.

    It listens on loopback only, spends nothing, and keeps nothing when it stops.
    """
    try:
        with _listen(0 if once and port is None else port) as listener:
            uvloop.run(_run(listener, once=once, log_level="info" if logs else "error"))
    except (CannotListen, DemoFailed, StoreRefused, StoreUnavailable) as error:
        raise click.ClickException(str(error)) from error
    except httpx.TransportError as error:
        raise click.ClickException(f"No answer from {error.request.url}.") from error


def _listen(port: int | None) -> socket.socket:
    if port is not None:
        return listen(HOST, port, setting="--port")
    try:
        return listen(HOST, DEFAULT_PORT)
    except CannotListen:
        return listen(HOST, 0)


async def _run(listener: socket.socket, *, once: bool, log_level: str) -> None:
    # A signal cancels only the walk-through: the servers must still shut down in order.
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    click.echo("Starting a gateway, its store, three simulated providers and a webhook receiver.")
    async with open_demo(listener, log_level=log_level) as demo:
        show = asyncio.create_task(_show(demo, once=once))
        stopped = asyncio.create_task(stopping.wait())
        await asyncio.wait([show, stopped], return_when=asyncio.FIRST_COMPLETED)
        stopped.cancel()
        if not show.cancel():
            show.result()
        elif once:
            raise DemoFailed("Stopped before the walk was over.")


async def _show(demo: DemoEnvironment, *, once: bool) -> None:
    await walk(demo, click.echo)
    click.echo("\nThree providers, the same requests: all fulfilled, all webhooks verified.")
    await check_pages(demo.url)
    click.echo("The console and the API reference answer, with all their files.")
    if once:
        return
    click.echo(f"Added {await seed(demo)} more orders, some unlucky, for the console to show.")
    click.echo(_next_steps(demo))
    await asyncio.Event().wait()


def _next_steps(demo: DemoEnvironment) -> str:
    curl = f"curl -H 'Authorization: Bearer {PLATFORM_KEY}'"
    programme = demo.url + PROGRAMME
    order = {
        "customer": {"id": "e-17", "name": "Test Customer", "email": "customer@example.com"},
        "recipient": {"country": "GB"},
        "items": [{"reward": REWARD}],
    }
    return f"""
Search the catalogue:
  {curl} '{programme}/products?search=coffee&limit=1'

Order a reward. Run it twice: it buys once.
  {curl} {programme}/orders \\
    -H 'Idempotency-Key: my-first-order' -H 'Content-Type: application/json' \\
    -d '{json.dumps(order, separators=(",", ":"))}'

See how it went:
  {curl} '{programme}/orders?limit=1'

API reference  {demo.url}/docs     key {PLATFORM_KEY}
Console        {demo.url}/console  key {OPERATOR_KEY}
Metrics        {demo.url}/metrics
Inbox          {demo.control_url}/inbox
Sandbox        {demo.control_url}/_control/gps/ledger

Serving at {demo.url} until Ctrl-C."""
