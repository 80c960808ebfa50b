"""`rewards-gateway mail`."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import click

from gateway.cli.local import config_option
from gateway.config import load_config
from gateway.config.mail import MailSettings, MailTemplates
from gateway.mail import relay
from gateway.mail.composing import check_templates, compose, new_message_id
from gateway.mail.samples import SAMPLE
from schemas.emails import clean_email
from schemas.reading import suggestion


@click.group("mail")
def command() -> None:
    """Try the e-mail that the gateway sends to recipients."""


@command.command("test")
@click.argument("address")
@click.option("--programme", metavar="NAME", help="Use this programme's own templates.")
@config_option
def send_test(config_path: Path, address: str, programme: str | None) -> None:
    """Send a sample message, with a made-up code, to ADDRESS.

    It goes straight to the relay in the [mail] table. The gateway may be running or not.
    """
    config = load_config(config_path)
    if config.mail is None:
        raise click.ClickException(f"{config_path} has no [mail] table; add one with url and from.")
    try:
        address = clean_email(address)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="ADDRESS") from None
    if programme is not None and programme not in config.programmes:
        message = f"is not in {config_path}; {suggestion(programme, config.programmes)}"
        raise click.BadParameter(message, param_hint="--programme")
    check_templates(config)
    templates = config.programmes[programme].mail_templates if programme else MailTemplates()
    try:
        message_id = asyncio.run(_send_sample(config.mail, templates, address))
    except relay.MailError as error:
        raise click.ClickException(f"{config.mail.url}: {error}.") from None
    click.echo(f"The relay took the sample, as {message_id}. See that it arrives at {address}.")


async def _send_sample(settings: MailSettings, templates: MailTemplates, address: str) -> str:
    letter, message_id = replace(SAMPLE, sender_name=settings.sender.name), new_message_id(settings)
    message = compose(
        letter, templates, settings, to=address, message_id=message_id, date=datetime.now(UTC)
    )
    async with relay.connected(settings) as session:
        await session.send(message, timeout=settings.timeout)
    return message_id
