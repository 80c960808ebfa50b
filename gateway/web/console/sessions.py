"""Who is signed in, and the token that proves a form came from one of our pages."""

import hmac
import re
import secrets
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from litestar import Request
from litestar.connection import ASGIConnection
from litestar.datastructures import Cookie

from gateway.auth import ApiClient, ApiClients
from gateway.config import Scope
from gateway.config.settings import key_digest
from gateway.store import Store
from gateway.web.dependencies import current_clients, current_store

COOKIE = "rewards_console"
LIFETIME = 8 * 3600
# Outlives the session, to show that this browser has signed in with a key. It opens nothing.
KNOWN_COOKIE = "rewards_console_known"
KNOWN_LIFETIME = 90 * 86400


def opens_console(client: ApiClient) -> bool:
    return not client.scopes.isdisjoint((Scope.ADMIN, Scope.ADMIN_READ))


class ConsoleSession:
    """One browser's session, known by its cookie.

    Until sign-in, it only ties the sign-in form to that browser.
    """

    # Set by `authenticate`, and so on every page that needs a sign-in.
    client: ApiClient

    def __init__(
        self,
        store: Store,
        get_clients: Callable[[], ApiClients],
        cookies: Mapping[str, str],
        *,
        https: bool,
    ) -> None:
        self._store = store
        self._get_clients = get_clients
        self._token = cookies.get(COOKIE, "")
        self._known_as = cookies.get(KNOWN_COOKIE, "")
        self._https = https
        # The name of the signed-in client, once `authenticate` has found one.
        self.operator = ""
        # False for a client that may only read.
        self.can_act = False
        # For the response, after `begin`, `sign_in` or `sign_out`.
        self.new_cookies: list[Cookie] = []

    def begin(self) -> None:
        if not self._has_token:
            self._renew()

    @property
    def csrf_token(self) -> str:
        return self._digest("console-form", self._token)

    def issued(self, csrf_token: str) -> bool:
        return self._has_token and hmac.compare_digest(
            csrf_token.encode(), self.csrf_token.encode()
        )

    async def authenticate(self) -> ApiClient | None:
        """The signed-in client, by the present configuration, so a reload can end a session."""
        if not self._has_token or not (owner := await self._store.call("GET", self._key)):
            return None
        for digest, client in self._admins().items():
            if self._digest("console-owner", digest) == owner.decode():
                self.operator, self.can_act = client.name, Scope.ADMIN in client.scopes
                self.client = client
                return client
        await self._store.write("DEL", self._key)
        return None

    def client_with(self, key: str) -> ApiClient | None:
        return self._get_clients().by_digest.get(key_digest(key))

    def has_used(self, key: str) -> bool:
        return hmac.compare_digest(self._known_as.encode(), self._known_value(key).encode())

    async def sign_in(self, key: str) -> None:
        """For a key that `SignInAttempts` has accepted."""
        await self._store.write("DEL", self._key)
        self._renew()  # whoever knew the earlier cookie gains nothing
        owner = self._digest("console-owner", key_digest(key))
        await self._store.write("SET", self._key, owner, "EX", LIFETIME)
        self.new_cookies.append(self._cookie(KNOWN_COOKIE, self._known_value(key), KNOWN_LIFETIME))

    async def sign_out(self) -> None:
        await self._store.write("DEL", self._key)
        self._renew()

    @property
    def _has_token(self) -> bool:
        return re.fullmatch(r"[0-9a-f]{64}", self._token) is not None

    @property
    def _key(self) -> str:
        return self._store.key("session", self._digest("console-session", self._token))

    def _known_value(self, key: str) -> str:
        return self._digest("console-known", key)

    def _digest(self, purpose: str, value: str) -> str:
        return self._store.encryptor.digest(purpose, value).hex()

    def _admins(self) -> dict[str, ApiClient]:
        clients = self._get_clients().by_digest
        return {digest: each for digest, each in clients.items() if opens_console(each)}

    def _renew(self) -> None:
        self._token = secrets.token_hex(32)
        self.new_cookies = [self._cookie(COOKIE, self._token, LIFETIME)]

    def _cookie(self, name: str, value: str, lifetime: int) -> Cookie:
        return Cookie(
            name,
            value=value,
            # With no Path it belongs to the folder of /console/sign-in, under any proxy's prefix.
            path="",
            max_age=lifetime,
            httponly=True,
            samesite="Lax",  # type: ignore[arg-type]  # as RFC 6265bis spells it
            secure=self._https,
        )


def session_of(connection: ASGIConnection[Any, Any, Any, Any]) -> ConsoleSession:
    """The request's session, which its guards, its handler and its template share."""
    if "console_session" not in connection.state:
        connection.state.console_session = ConsoleSession(
            current_store(connection.app),
            partial(current_clients, connection.app),
            connection.cookies,
            # Behind a proxy, only the browser knows whether it is on TLS. Each form says so.
            https=connection.headers.get("origin", "").startswith("https:"),
        )
    session: ConsoleSession = connection.state.console_session
    return session


async def provide_session(request: Request[Any, Any, Any]) -> ConsoleSession:
    return session_of(request)


async def provide_operator(request: Request[Any, Any, Any]) -> str:
    return session_of(request).operator
