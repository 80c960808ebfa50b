import socket
from email.message import EmailMessage

import aiosmtplib
import httpx

from gateway.config import read_config
from gateway.sandbox.inbox import Inbox

MARKUP = '"><b id="injected">'


async def test_the_inbox_lists_shows_and_forgets_what_it_was_sent(sandbox):
    relay = read_config({"mail": sandbox.mail}).mail.url
    for to in ("a@example.com", "b@example.com"):
        message = EmailMessage()
        message["From"], message["To"], message["Subject"] = "x@example.com", to, MARKUP
        message.set_content(f"for {to}")
        message.add_alternative(MARKUP, subtype="html")
        await aiosmtplib.send(message, hostname=relay.host, port=relay.port, local_hostname="test")

    async with httpx.AsyncClient(base_url=sandbox.control_url, trust_env=False) as http:
        [mail] = (await http.get("/_control/mail/messages?to=a@example.com")).json()
        assert (mail["subject"], mail["text"].strip()) == (MARKUP, "for a@example.com")
        page = (await http.get("/inbox")).text
        assert ("b@example.com" in page, MARKUP in page) == (True, False)
        await http.delete("/_control/mail/messages")
        assert "No mail yet" in (await http.get("/inbox")).text


async def test_a_taken_port_does_not_stop_the_sandbox():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with Inbox().listening("127.0.0.1", taken.getsockname()[1]) as port:
            assert port != taken.getsockname()[1]
