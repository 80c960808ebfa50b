"""Handing a message to the SMTP relay, and what each way of failing means.

MailError
├── RelayUnusable     no connection, TLS or login: nothing can be sent for now
├── Deferred          this message was not taken, and may be later
├── AnswerLost        the relay may have taken it
└── Rejected          the relay will never take it

A relay's own words often quote the address, so these errors hold only its status codes.
"""

import asyncio
import contextlib
import re
import ssl
from collections.abc import AsyncIterator
from email.message import EmailMessage
from email.policy import SMTP as SMTP_POLICY
from functools import lru_cache
from typing import cast

import aiosmtplib
from email_validator import EmailNotValidError, validate_email

from gateway.config.mail import MailSettings
from providers._trust import CaFile, new_tls_context
from schemas.orders import Reason

_ENHANCED_STATUS = re.compile(r"[245]\.\d{1,3}\.\d{1,3}(?=\s|$)")
# These ask for TLS or a login, which is the operator's to mend and says nothing of the message.
_ABOUT_OUR_SETTINGS = (530, 534, 535, 538)
_QUIT_TIMEOUT = 2
# Seven-bit bodies pass through any relay unchanged.
POLICY = SMTP_POLICY.clone(cte_type="7bit")


class MailError(Exception):
    code: str

    @property
    def reason(self) -> Reason:
        return Reason(self.code, str(self))


class RelayUnusable(MailError):
    code = "relay_unusable"


class Deferred(MailError):
    code = "deferred"


class AnswerLost(MailError):
    code = "answer_lost"


class Rejected(MailError):
    code = "rejected"


class RelaySession:
    """A connection to the relay that is secured and logged in."""

    def __init__(self, client: aiosmtplib.SMTP) -> None:
        self._client = client

    async def send(self, message: EmailMessage, *, timeout: float) -> None:
        """Sends it to the one address in its To header. Raises MailError."""
        client, deadline = self._client, asyncio.get_running_loop().time() + timeout
        sender, recipient = (message[name].addresses[0].addr_spec for name in ("From", "To"))
        utf8 = message.policy.utf8  # type: ignore[attr-defined]
        if utf8 and not client.supports_extension("smtputf8"):
            raise Rejected("an address has letters outside ASCII, and the relay lacks SMTPUTF8")
        encoding, data = "utf-8" if utf8 else "ascii", message.as_bytes()
        step = "sender"
        try:
            async with asyncio.timeout_at(deadline):
                await client.mail(sender, options=["SMTPUTF8"] * utf8, encoding=encoding)
                step = "recipient"
                await client.rcpt(recipient, encoding=encoding)
                step = "message"
                await client.data(data)
        except aiosmtplib.SMTPResponseException as error:
            answer = f"the relay answered {_status(error)} to the {step}"
            if step == "sender" or error.code in _ABOUT_OUR_SETTINGS:
                raise RelayUnusable(answer) from None
            if step == "message" and error.code < 400:  # unreadable, so perhaps a yes
                raise AnswerLost(answer) from None
            raise (Rejected if error.code >= 500 else Deferred)(answer) from None
        except (aiosmtplib.SMTPException, OSError):
            client.close()
            kind = AnswerLost if step == "message" else Deferred
            raise kind(f"the relay did not answer to the {step}") from None


@contextlib.asynccontextmanager
async def connected(settings: MailSettings) -> AsyncIterator[RelaySession]:
    """Raises RelayUnusable. Where TLS is required, no password is sent without it."""
    relay, verifies = settings.url, settings.verifies_tls
    client = aiosmtplib.SMTP(
        hostname=relay.host,
        port=relay.port,
        # A container's own name is no domain, and some relays refuse those.
        local_hostname=sender_domain(settings),
        timeout=settings.timeout,
        use_tls=relay.implicit_tls,
        start_tls=False,
        tls_context=await asyncio.to_thread(_tls_context, settings.ca_file, verifies),
    )
    try:
        try:
            async with asyncio.timeout(settings.timeout):
                await _open(client, settings)
        except (aiosmtplib.SMTPException, OSError) as error:
            raise RelayUnusable(_why_unusable(error)) from None
        yield RelaySession(client)
        with contextlib.suppress(aiosmtplib.SMTPException, OSError):
            await client.execute_command(b"QUIT", timeout=_QUIT_TIMEOUT)
    finally:
        # An orderly close of TLS would leave the socket open until the relay had answered that too.
        if client.transport:
            cast(asyncio.WriteTransport, client.transport).abort()
        client.close()


def deliverable(address: str) -> str:
    """The address with its domain in ASCII, which every relay takes. Raises Rejected."""
    try:
        valid = validate_email(address, check_deliverability=False, test_environment=True)
    except EmailNotValidError:  # an earlier release let more through
        raise Rejected("the address is not a valid one") from None
    return f"{address.rpartition('@')[0]}@{valid.ascii_domain}"


def sender_domain(settings: MailSettings) -> str:
    return deliverable(settings.sender.address).rpartition("@")[2]


async def _open(client: aiosmtplib.SMTP, settings: MailSettings) -> None:
    relay = settings.url
    await client.connect()
    await client.ehlo()
    if not relay.implicit_tls:
        if client.supports_extension("starttls"):
            await client.starttls()
            await client.ehlo()
        elif settings.verifies_tls:
            fix = "use its TLS port, or set mail.require_tls = false"
            raise RelayUnusable(f"the relay does not offer STARTTLS; {fix}")
    if relay.username and relay.password:
        if not client.supported_auth_methods:
            raise RelayUnusable("the relay takes no password here; check the port in mail.url")
        await client.login(relay.username, relay.password)


def _why_unusable(error: BaseException) -> str:
    if isinstance(error, aiosmtplib.SMTPAuthenticationError):
        return f"the relay answered {_status(error)} to the login; check the password in mail.url"
    if isinstance(error, aiosmtplib.SMTPResponseException):
        return f"the relay answered {_status(error)} to the connection"
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLCertVerificationError):
        fix = "check the host in mail.url, or name its authority in mail.ca_file"
        return f"the relay's certificate is not trusted ({cause.verify_message}); {fix}"
    if isinstance(cause, ssl.SSLError):
        return "TLS failed; smtps:// is usually for port 465, and smtp:// for 587 or 25"
    if isinstance(error, TimeoutError):
        return "the relay did not answer in time; check the host, port and scheme in mail.url"
    return "the relay cannot be reached; check the host and port in mail.url"


def _status(error: aiosmtplib.SMTPResponseException) -> str:
    enhanced = _ENHANCED_STATUS.match(error.message)
    return f"{int(error.code)} {enhanced[0]}" if enhanced else str(int(error.code))


@lru_cache(maxsize=4)
def _tls_context(ca_file: CaFile | None, verifies: bool) -> ssl.SSLContext:
    if verifies:
        return new_tls_context(ca_file)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
