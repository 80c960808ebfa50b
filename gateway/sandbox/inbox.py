"""A mail relay that passes nothing on, with a page and an API that show what it was given."""

import asyncio
import email
import email.policy
import itertools
import weakref
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from html import escape
from typing import Any

import msgspec
from aiohttp import web
from aiosmtpd.smtp import SMTP, Envelope

from gateway.sandbox.calls import json_reply

MOST_KEPT = 1000

# Anybody who can reach the port can send a message, so no page may run or fetch what one holds.
_HEADERS = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'"}
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Sandbox inbox</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body {{ margin: 0; display: flex; height: 100vh; font: 14px/1.4 system-ui; color: #1a1f2e }}
nav {{ width: 20rem; overflow: auto; border-right: 1px solid #dfe2ea; overflow-wrap: anywhere }}
h1, p, a {{ display: block; margin: 0; padding: 12px 16px; color: inherit; text-decoration: none }}
h1 {{ font-size: 18px }} a {{ border-top: 1px solid #dfe2ea }} small {{ color: #5b6376 }}
[aria-current] {{ background: #eef0f6; box-shadow: inset 3px 0 #4646d1 }}
iframe {{ flex: 1; border: 0 }}
</style>
<nav><h1>Sandbox inbox</h1>{links}</nav>
<iframe title="The message" sandbox="allow-popups" srcdoc="{shown}"></iframe></html>"""


class Message(msgspec.Struct, kw_only=True):
    id: int
    to: list[str]
    message_id: str
    subject: str
    text: str
    html: str


class Inbox:
    """Keeps the latest messages in memory. It offers no TLS, and asks for no password."""

    def __init__(self) -> None:
        self.messages: deque[Message] = deque(maxlen=MOST_KEPT)
        self._ids = itertools.count(1)

    @asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[int]:
        """Yields its port, which is any free one if `port` is taken."""
        sessions: weakref.WeakSet[SMTP] = weakref.WeakSet()

        def new_session() -> SMTP:
            sessions.add(session := SMTP(self, hostname="sandbox", enable_SMTPUTF8=True))
            return session

        loop = asyncio.get_running_loop()
        try:
            server = await loop.create_server(new_session, host, port)
        except (OSError, OverflowError):
            server = await loop.create_server(new_session, host, 0)
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            for session in list(sessions):
                if session.transport:
                    session.transport.close()
            await asyncio.sleep(0)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/inbox", self._page),
            web.get("/_control/mail/messages", self._list),
            web.delete("/_control/mail/messages", self._clear),
        ]

    async def handle_DATA(self, server: SMTP, session: Any, envelope: Envelope) -> str:
        parsed = email.message_from_bytes(
            envelope.original_content or b"", policy=email.policy.default
        )
        text, html = (parsed.get_body([kind]) for kind in ("plain", "html"))
        message = Message(
            id=next(self._ids),
            to=list(envelope.rcpt_tos),
            message_id=str(parsed["Message-ID"] or ""),
            subject=str(parsed["Subject"] or ""),
            text=text.get_content() if text else "",
            html=html.get_content() if html else "",
        )
        self.messages.append(message)
        return "250 OK"

    async def _list(self, request: web.Request) -> web.Response:
        to = request.query.get("to")
        kept = [each for each in self.messages if to is None or to in each.to]
        return json_reply(msgspec.to_builtins(kept))

    async def _clear(self, _: web.Request) -> web.Response:
        self.messages.clear()
        return json_reply(None)

    async def _page(self, request: web.Request) -> web.Response:
        newest_first, wanted = list(reversed(self.messages)), request.query.get("id")
        chosen = next((each for each in newest_first if wanted in (None, str(each.id))), None)
        links = "".join(
            f'<a href="?id={each.id}"{" aria-current=true" * (each is chosen)}>'
            f"<b>{escape(each.subject)}</b><br><small>To {escape(', '.join(each.to))}</small></a>"
            for each in newest_first
        )
        shown = (chosen.html or f"<pre>{escape(chosen.text)}</pre>") if chosen else ""
        page = _PAGE.format(links=links or "<p>No mail yet.</p>", shown=escape(shown))
        return web.Response(text=page, content_type="text/html", headers=_HEADERS)
