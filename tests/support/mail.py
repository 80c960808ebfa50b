"""A real SMTP relay on loopback, which demands STARTTLS and a password, and can be made to fail.

async with MailRelay(tmp_path) as relay:
    await world.reconfigure(mail=relay.table())
    relay.fail_next("defer", "drop_answer")
    [mail] = await relay.wait_for(1)
"""

import asyncio
import email
import email.policy
import logging
import socket
import weakref
from collections import deque
from dataclasses import dataclass
from urllib.parse import quote

from aiosmtpd.smtp import SMTP, AuthResult

from tests.support.certificates import server_context
from tests.support.waiting import eventually

HOST = "127.0.0.1"
USER, PASSWORD = "gateway", "relay/p@ss-7c1e9b"
SENDER = "Acme Rewards <rewards@example.com>"

# refuse, defer      550 or 451 to the recipient, quoting the address as real relays do
# refuse_message     554 to the message
# drop_before        hangs up before it has the message
# drop_answer        keeps the message, and hangs up without saying so
# stall              keeps the message, and answers only once `release` is set
FAULTS = ("refuse", "defer", "refuse_message", "drop_before", "drop_answer", "stall")

# The server's own log quotes every address, and is not the gateway's.
logging.getLogger("mail.log").disabled = True


@dataclass
class Mail:
    """A message that the relay kept. `to` is the envelope's one recipient."""

    to: str
    raw: bytes
    fault: str | None

    def __post_init__(self):
        self.message = email.message_from_bytes(self.raw, policy=email.policy.default)
        self.id, self.subject = self.message["Message-ID"], self.message["Subject"]
        self.text = self.message.get_body(["plain"]).get_content()
        self.html = self.message.get_body(["html"]).get_content()


class MailRelay:
    """`tls` is "starttls", "implicit" or None. With None it needs no folder and no password."""

    def __init__(self, folder=None, *, tls="starttls", smtputf8=True):
        self.received: list[Mail] = []
        # The fault, or None, that each attempt met once it had named a recipient.
        self.attempts: list[str | None] = []
        self.logins = 0
        # Asked for each attempt's fault, given the address, when none is left from `fail_next`.
        self.choose_fault = lambda address: None
        self.release = asyncio.Event()
        self.ca_file = tls and str(folder / "relay" / "cert.pem")
        self.port = 0
        self._context = tls and server_context(folder / "relay")
        self._tls, self._smtputf8 = tls, smtputf8
        self._faults = deque()
        self._sessions = weakref.WeakSet()
        self._server = self._placeholder = None

    async def __aenter__(self):
        await self.come_up()
        return self

    async def __aexit__(self, *_):
        await self.go_down()
        self._placeholder.close()

    def table(self, **changes):
        """A `[mail]` table for this relay, with quick retries."""
        scheme = "smtps" if self._tls == "implicit" else "smtp"
        login = f"{USER}:{quote(PASSWORD, safe='')}@" if self._tls else ""
        table = {"url": f"{scheme}://{login}{HOST}:{self.port}", "from": SENDER}
        pace = {"rate_limit": 1000, "timeout": 10, "retry_first": 0.05, "retry_longest": 0.2}
        return table | pace | ({"ca_file": self.ca_file} if self._tls else {}) | changes

    def fail_next(self, *faults):
        """One fault for each of the next attempts."""
        assert set(faults) <= set(FAULTS)
        self._faults.extend(faults)

    def keep(self, mail):
        self.received.append(mail)

    async def wait_for(self, count):
        await eventually(lambda: len(self.received) >= count)
        return self.received

    async def come_up(self):
        if self._server:
            return
        if self._placeholder:
            self._placeholder.close()
        self._server = await asyncio.get_running_loop().create_server(
            self._session, HOST, self.port, ssl=self._context if self._tls == "implicit" else None
        )
        self.port = self._server.sockets[0].getsockname()[1]

    async def go_down(self):
        """Cuts every connection and refuses new ones. The port stays ours."""
        if not self._server:
            return
        self._server.close()
        self._server = None
        for session in list(self._sessions):
            if session.transport:
                session.transport.abort()
        self._placeholder = socket.socket()
        self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._placeholder.bind((HOST, self.port))
        await asyncio.sleep(0)

    def _session(self):
        starttls = self._tls == "starttls"
        session = SMTP(
            self,
            hostname="relay.test",
            enable_SMTPUTF8=self._smtputf8,
            tls_context=self._context if starttls else None,
            require_starttls=starttls,
            # aiosmtpd counts only STARTTLS as TLS.
            auth_require_tls=starttls,
            authenticator=self._authenticate,
        )
        self._sessions.add(session)
        return session

    def _authenticate(self, server, session, envelope, mechanism, login):
        self.logins += 1
        is_right = (login.login, login.password) == (USER.encode(), PASSWORD.encode())
        return AuthResult(success=is_right, handled=False)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if self._tls and not session.authenticated:
            return "530 5.7.0 Authentication required"
        envelope.fault = self._faults.popleft() if self._faults else self.choose_fault(address)
        self.attempts.append(envelope.fault)
        match envelope.fault:
            case "refuse":
                return f"550 5.1.1 <{address}>: no such user"
            case "defer":
                return f"451 4.7.1 <{address}>: try again later"
            case "drop_before":
                server.transport.abort()
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        [to] = envelope.rcpt_tos
        if envelope.fault == "refuse_message":
            return f"554 5.7.1 the message for {to} looks like spam"
        self.keep(Mail(to, envelope.content, envelope.fault))
        if envelope.fault == "drop_answer":
            server.transport.abort()
        elif envelope.fault == "stall":
            await self.release.wait()
        return "250 OK"
