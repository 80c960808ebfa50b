"""The `[mail]` table, and a programme's own templates."""

from decimal import Decimal
from email.utils import getaddresses
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated
from urllib.parse import unquote, urlsplit

import msgspec

from providers._trust import CaFileSetting
from providers.port import DAY, Seconds
from schemas.emails import clean_email
from schemas.encoding import decode_text
from schemas.reading import Fault, Invalid, between, read_by
from schemas.text import Secret

_DEFAULT_PORTS = {"smtp": 587, "smtps": 465}


class RelayAddress(msgspec.Struct, frozen=True, kw_only=True):
    """The parts of `mail.url`."""

    host: str
    port: int
    # smtps://, which speaks TLS from the first byte. smtp:// changes over with STARTTLS.
    implicit_tls: bool
    username: str | None
    password: Secret | None

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _relay_address(written: object) -> RelayAddress:
    # The URL has a password in it, so no message quotes it.
    fix = (
        "must be like smtp://USER:PASSWORD@mail.example.com:587, or start with smtps://; "
        "percent-encode any / ? # or % in the user or password"
    )
    if not isinstance(written, str) or not (text := written.strip()).isprintable():
        raise ValueError(fix)
    try:
        url = urlsplit(text)
        host, port = url.hostname, url.port
    except ValueError:
        raise ValueError(fix) from None
    has_more = url.path.strip("/") or url.query or url.fragment
    if url.scheme not in _DEFAULT_PORTS or not host or " " in host or port == 0 or has_more:
        raise ValueError(fix)
    if bool(url.username) != bool(url.password):
        raise ValueError("needs both a user and a password, as USER:PASSWORD@, or neither")
    return RelayAddress(
        host=host,
        port=port or _DEFAULT_PORTS[url.scheme],
        implicit_tls=url.scheme == "smtps",
        username=unquote(url.username) if url.username else None,
        password=Secret(unquote(url.password)) if url.password else None,
    )


class Mailbox(msgspec.Struct, frozen=True):
    name: str
    address: str


def _mailbox(written: object) -> Mailbox:
    fix = 'must be one address, as "rewards@example.com" or "Rewards <rewards@example.com>"'
    if not isinstance(written, str) or not (text := written.strip()).isprintable():
        raise ValueError(fix)
    name, bracket, rest = text.rpartition("<")
    # People leave the quotes off a name that has a comma, which a strict reading takes for a list.
    if bracket and rest.endswith(">") and not set(name) & set('<>"@'):
        found = [(name.strip(), rest[:-1])]
    else:
        found = getaddresses([text])
    try:
        ((name, address),) = found
        return Mailbox(name, clean_email(address))
    except ValueError:
        raise ValueError(fix) from None


MailboxSetting = Annotated[Mailbox, read_by(_mailbox)]


class MailSettings(msgspec.Struct, frozen=True, kw_only=True):
    """The `[mail]` table: the relay that takes the gateway's e-mail, and how hard to try it."""

    url: Annotated[RelayAddress, read_by(_relay_address)]
    sender: MailboxSetting = msgspec.field(name="from")
    reply_to: MailboxSetting | None = None
    # False: TLS is used if the relay offers it, and its certificate is not checked.
    require_tls: bool | None = None
    ca_file: CaFileSetting | None = None
    # Messages a second, over all gateways.
    rate_limit: Annotated[float, between(Decimal("0.01"), 10_000)] = 10
    # Seconds allowed for a whole attempt.
    timeout: Annotated[float, between(Decimal("0.1"), 600)] = 60
    # The pause between attempts doubles from the first to the longest, with jitter.
    retry_first: Seconds = 5
    retry_longest: Seconds = 900
    # How long a message is tried for, from its first attempt.
    retry_for: Seconds = 3 * DAY
    # How often one order may be sent again on request, in any 24 hours.
    resends_per_day: Annotated[int, between(0, 20)] = 5

    def __post_init__(self) -> None:
        if self.retry_first > self.retry_longest:
            raise Invalid(Fault("retry_first", "must not be above retry_longest"))
        if self.ca_file and self.require_tls is False:
            raise Invalid(Fault("ca_file", "is not used while require_tls is false; remove one"))

    @property
    def verifies_tls(self) -> bool:
        if self.require_tls is None:
            return bool(self.ca_file) or not self.url.is_loopback
        return self.require_tls


class TemplateFile(msgspec.Struct, frozen=True):
    """A template as it was when the configuration was read, so that a reload sees a change."""

    path: str
    source: str


def _read_template(path: object) -> TemplateFile:
    if not isinstance(path, str):
        raise ValueError("must be the path of a file, in quotes")
    try:
        return TemplateFile(path, decode_text(Path(path).read_bytes()))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


TemplateSetting = Annotated[TemplateFile, read_by(_read_template)]


class MailTemplates(msgspec.Struct, frozen=True, kw_only=True):
    """A `[programmes.NAME.mail_templates]` table. The gateway's own stands in for any left out."""

    subject: TemplateSetting | None = None
    text: TemplateSetting | None = None
    html: TemplateSetting | None = None
