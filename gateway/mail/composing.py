"""From a letter to a message, by the gateway's own templates or by a programme's."""

import html
import secrets
from datetime import datetime
from email.headerregistry import Address
from email.message import EmailMessage
from functools import cache, lru_cache
from importlib.resources import files

import structlog
from jinja2 import StrictUndefined, Template, TemplateError, TemplateSyntaxError
from jinja2.sandbox import ImmutableSandboxedEnvironment
from msgspec.structs import asdict

from gateway.config import Config, ConfigError
from gateway.config.mail import Mailbox, MailSettings, MailTemplates
from gateway.mail.letters import Letter
from gateway.mail.relay import POLICY, deliverable, sender_domain
from gateway.mail.samples import SAMPLES
from schemas.reading import Fault

MAX_SUBJECT = 200

_OWN_FILES = {"subject": "subject.txt", "text": "message.txt", "html": "message.html"}

log = structlog.get_logger()


class _LeavesOutCode(TemplateError):
    pass


def check_templates(config: Config) -> None:
    """Raises ConfigError unless every programme's templates can write every kind of letter."""
    faults = [
        Fault(f"programmes.{name}.mail_templates.{part}", f"{file.path} {problem}")
        for name, programme in config.programmes.items()
        for part, file in asdict(programme.mail_templates).items()
        if file and (problem := _problem_with(part, file.source))
    ]
    if faults:
        raise ConfigError(faults)


def new_message_id(settings: MailSettings) -> str:
    return f"<{secrets.token_hex(16)}@{sender_domain(settings)}>"


def compose(
    letter: Letter,
    templates: MailTemplates,
    settings: MailSettings,
    *,
    to: str,
    message_id: str,
    date: datetime,
) -> EmailMessage:
    """Raises Rejected if `to` is no valid address."""
    mailboxes = {"From": settings.sender, "To": Mailbox("", to), "Reply-To": settings.reply_to}
    addresses = {header: _address(each) for header, each in mailboxes.items() if each}
    utf8 = not all(address.username.isascii() for address in addresses.values())
    message = EmailMessage(POLICY.clone(utf8=utf8))
    for header, address in addresses.items():
        message[header] = address
    message["Subject"] = _header_text(_written("subject", templates, letter))[:MAX_SUBJECT]
    message["Date"] = date
    message["Message-ID"] = message_id
    message["Auto-Submitted"] = "auto-generated"  # so that no out-of-office reply quotes the code
    message.set_content(_written("text", templates, letter))
    message.add_alternative(_written("html", templates, letter), subtype="html")
    return message


def _address(mailbox: Mailbox) -> Address:
    username, _, domain = deliverable(mailbox.address).rpartition("@")
    return Address(_header_text(mailbox.name), username, domain)


def _header_text(text: str) -> str:
    """One line of plain text. The library would decode an =?...?= in it, line breaks and all."""
    return " ".join(text.split()).replace("=?", "= ?")


def _written(part: str, templates: MailTemplates, letter: Letter) -> str:
    """A programme's template that fails on a real order gives way, so that the code still goes."""
    if file := getattr(templates, part):
        try:
            return _render(part, file.source, letter)
        except Exception as error:
            log.error("mail_template_failed", template=file.path, error=type(error).__name__)
    return _render(part, _own_source(part), letter)


def _problem_with(part: str, source: str) -> str | None:
    for name, letter in SAMPLES.items():
        try:
            _render(part, source, letter)
        except TemplateSyntaxError as error:
            return f"has a mistake on line {error.lineno}: {error.message}"
        except Exception as error:
            return f"fails for {name}: {error}"
    return None


def _render(part: str, source: str, letter: Letter) -> str:
    text = _compiled(source, is_html=part == "html").render(vars(letter))
    shown = html.unescape(text) if part == "html" else text
    if part != "subject" and not all(detail.value in shown for detail in letter.details):
        raise _LeavesOutCode("it must show the value of each detail of each voucher")
    return text


@cache
def _own_source(part: str) -> str:
    return files(__package__).joinpath("templates", _OWN_FILES[part]).read_text("utf-8")


@lru_cache(maxsize=256)
def _compiled(source: str, *, is_html: bool) -> Template:
    """With no loader, a template can read no other file."""
    environment = ImmutableSandboxedEnvironment(
        autoescape=is_html,
        undefined=StrictUndefined,
        finalize=lambda value: "" if value is None else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.from_string(source)
