"""`rewards-gateway probe`."""

import asyncio
import contextlib
import select
import signal
import sys
from collections.abc import Iterator
from decimal import Decimal
from enum import IntEnum
from pathlib import Path
from typing import Any

import click
import msgspec
from click.core import ParameterSource
from msgspec.structs import replace

from gateway.cli.exit_codes import exit_codes
from gateway.cli.files import write_atomically
from gateway.cli.local import config_option
from gateway.config import load_config
from gateway.store import StoreSettings
from gateway.store.embedded import FolderInUse, embedded_store
from gateway.telemetry.setup import configure_logging
from gateway.tools.probe.ordering import CannotOrder, ProbeOrder
from gateway.tools.probe.report import Report, report_of, terminal_lines
from gateway.tools.probe.run import ProbeRun, probe
from providers.port import ConnectionSettings
from providers.probing import Verdict
from schemas.encoding import decode_text
from schemas.money import Money
from schemas.reading import Invalid, read, suggestion
from schemas.requests import Recipient
from schemas.text import escaped

_FILE = click.Path(dir_okay=False, path_type=Path)


class ExitCode(IntEnum):
    NOTHING_CONTRADICTED = 0
    COULD_NOT_RUN = 1
    CONTRADICTED = 3
    OUTCOME_UNKNOWN = 4


_EXIT_CODES: dict[int, str] = {
    ExitCode.NOTHING_CONTRADICTED: "No assumption was contradicted",
    ExitCode.COULD_NOT_RUN: "It could not run, or the order was not agreed to or cannot be made",
    ExitCode.CONTRADICTED: "An assumption was contradicted",
    ExitCode.OUTCOME_UNKNOWN: "An order's or a cancel's outcome is unknown, or you interrupted it",
}


@click.command("probe", epilog=exit_codes(_EXIT_CODES))
@click.argument("connection")
@config_option
@click.option(
    "--report",
    "report_path",
    type=_FILE,
    help="Write a report to this file. It is safe to pass on.",
)
@click.option(
    "--days",
    type=click.IntRange(1, 3650),
    default=30,
    show_default=True,
    help="How far back to list orders.",
)
@click.option(
    "--order",
    "sku",
    metavar="SKU",
    help="Buy the product with this provider's code, once, and follow the order.",
)
@click.option(
    "--email", help="The recipient's e-mail address, needed with --order. Use one of your own."
)
@click.option(
    "--recipient",
    type=_FILE,
    help="A JSON file with an order's `recipient`, if the product needs an address or an age.",
)
@click.option(
    "--value",
    metavar="AMOUNT",
    help="The value to buy, if the buyer chooses it.  [default: the lowest]",
)
@click.option(
    "--quantity",
    type=click.IntRange(1, 2),
    default=1,
    help="How many to buy. 2 shows if amounts are for one unit or the line.  [default: 1]",
)
@click.option(
    "--change-email",
    "new_email",
    metavar="EMAIL",
    help="After ordering, change the recipient's e-mail address to this.",
)
@click.option("--cancel", is_flag=True, help="After ordering, cancel the order.")
@click.option(
    "--wait",
    type=click.FloatRange(0, 86400),
    default=60,
    show_default=True,
    help="Seconds to follow the order for, and then the cancel.",
)
@click.option(
    "--key",
    default="1",
    show_default=True,
    help="The order's idempotency key. A new one buys the same SKU again.",
)
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where orders are recorded.  [default: probe-data, beside the configuration]",
)
@click.option("--yes", is_flag=True, help="Buy without asking.")
def command(
    connection: str,
    config_path: Path,
    report_path: Path | None,
    days: int,
    sku: str | None,
    **ordering: Any,
) -> None:
    """Test that the provider behind CONNECTION behaves as the gateway assumes.

    It only reads, unless --order is given: use that in a vendor's test environment. The same
    command again follows the same order, and does not buy another.
    """
    config = load_config(config_path)
    if (settings := config.providers.get(connection)) is None:
        fix = suggestion(connection, config.providers) if config.providers else "add one"
        raise click.UsageError(f"{config_path} has no [providers.{escaped(connection)}]; {fix}")
    if report_path and not report_path.absolute().parent.is_dir():
        raise click.BadParameter("its folder does not exist", param_hint="--report")
    if sku is None:
        _refuse_without_order(ordering)
    order = None if sku is None else _order(sku, connection, settings, config_path, **ordering)
    configure_logging(replace(config.server, log_level="error"))
    run = _run(connection, settings, days, order)
    report = report_of(run)
    for line in terminal_lines(run, report):
        click.echo(line)
    if report_path:
        _write(report, report_path)
    raise SystemExit(int(_exit_code(run)))


def _refuse_without_order(ordering: dict[str, Any]) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        source = context.get_parameter_source(str(option.name))
        if option.name in ordering and source is not ParameterSource.DEFAULT:
            raise click.UsageError(f"{option.opts[0]} needs --order.")


def _order(
    sku: str,
    connection: str,
    settings: ConnectionSettings,
    config_path: Path,
    *,
    email: str | None,
    recipient: Path | None,
    value: str | None,
    quantity: int,
    new_email: str | None,
    cancel: bool,
    wait: float,
    key: str,
    data_dir: Path | None,
    yes: bool,
) -> ProbeOrder:
    if not (yes or sys.stdin.isatty()):
        raise click.ClickException("Pass --yes to buy without a terminal. Nothing was sent.")

    async def confirm(quote: Money) -> None:
        what = f"{quantity} × SKU {escaped(sku)} for {quote} from {settings.base_url}"
        if yes:
            click.echo(f"Buying {what}.\n")
        else:
            _ask(f"Buy {what}?")

    try:
        amount = None if value is None else read(value, Decimal)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--value") from None
    folder = (data_dir or config_path.parent / "probe-data") / connection
    return ProbeOrder(
        sku=sku.strip(),
        recipient=_recipient(recipient, email),
        store=StoreSettings(data_dir=str(folder.absolute())),
        confirm=confirm,
        quantity=quantity,
        value=amount,
        key=key.strip(),
        new_email=new_email and _recipient(None, new_email).email,
        cancel=cancel,
        wait=wait,
    )


def _ask(question: str) -> None:
    """Asks a yes-or-no question that Ctrl-C can interrupt, as asyncio's handler would not."""
    with _interrupted_by(signal.SIGINT):
        try:
            click.echo(f"{question} [y/N]: ", nl=False)
            # A signal that comes just before a blocking read is not acted on until that read ends.
            while not select.select([sys.stdin], [], [], 0.2)[0]:
                pass
            answer = sys.stdin.readline()
        except KeyboardInterrupt:
            answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise click.Abort


@contextlib.contextmanager
def _interrupted_by(*signals: signal.Signals) -> Iterator[None]:
    """Makes each signal raise KeyboardInterrupt, unless it is being ignored, as under nohup."""
    with contextlib.ExitStack() as stack:
        for number in signals:
            if (handler := signal.getsignal(number)) is not signal.SIG_IGN:
                stack.callback(signal.signal, number, handler)
                signal.signal(number, signal.default_int_handler)
        yield


def _recipient(path: Path | None, email: str | None) -> Recipient:
    try:
        written = msgspec.json.decode(decode_text(path.read_bytes()), type=dict) if path else {}
        recipient = read(written | ({"email": email} if email else {}), Recipient)
    except OSError as error:
        raise click.BadParameter(str(error.strerror), param_hint="--recipient") from None
    except (Invalid, ValueError) as error:
        raise click.UsageError(f"The recipient cannot be used: {escaped(str(error))}") from None
    if recipient.email is None:
        raise click.UsageError("--order needs --email: the provider may send the reward there.")
    return recipient


def _run(
    connection: str, settings: ConnectionSettings, days: int, order: ProbeOrder | None
) -> ProbeRun:
    if order is None:
        return asyncio.run(probe(connection, settings, days=days))
    try:
        with _interrupted_by(signal.SIGTERM, signal.SIGHUP), embedded_store(order.store):
            return asyncio.run(probe(connection, settings, days=days, order=order))
    except KeyboardInterrupt:
        click.echo("Stopped. An order may have been sent: the same command follows it.", err=True)
        raise SystemExit(int(ExitCode.OUTCOME_UNKNOWN)) from None
    except FolderInUse:
        raise click.ClickException("Another probe is ordering here. Nothing was sent.") from None
    except CannotOrder as error:
        raise click.ClickException(f"{escaped(str(error))}\nNothing was sent.") from None


def _write(report: Report, path: Path) -> None:
    try:
        with write_atomically(path) as file:
            file.write(msgspec.json.format(msgspec.json.encode(report)) + b"\n")
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}") from None


def _exit_code(run: ProbeRun) -> ExitCode:
    if not run.is_connected:
        return ExitCode.COULD_NOT_RUN
    if run.outcome_unknown:
        return ExitCode.OUTCOME_UNKNOWN
    if any(result.verdict is Verdict.CONTRADICTED for result in run.results):
        return ExitCode.CONTRADICTED
    return ExitCode.NOTHING_CONTRADICTED
