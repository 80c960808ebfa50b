"""Who is signed in, and the token that proves a form came from one of our pages."""

import hmac
import re
import secrets
from collections.abc import Mapping

from gateway.auth import ApiClient
from gateway.bootstrap import Gateway
from gateway.config import Scope
from gateway.config.settings import key_digest

COOKIE = "rewards_console"
LIFETIME = 8 * 3600


class Session:
    """A browser's cookie. Until sign-in it only ties the sign-in form to that browser."""

    def __init__(self, gateway: Gateway, cookies: Mapping[str, str], *, https: bool) -> None:
        self._gateway = gateway
        self._store = gateway.store
        self._https = https
        self._token = cookies.get(COOKIE, "")
        self.set_cookie: str | None = None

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

    async def client(self) -> ApiClient | None:
        """Judged by the present configuration, so a reload can end a session."""
        if not self._has_token or not (owner := await self._store.call("GET", self._key)):
            return None
        for digest, client in self._admins().items():
            if self._digest("console-owner", digest) == owner.decode():
                return client
        await self._store.write("DEL", self._key)
        return None

    async def sign_in(self, key: str) -> ApiClient | None:
        digest = key_digest(key.strip())
        if client := self._admins().get(digest):
            await self._store.write("DEL", self._key)
            self._renew()  # whoever knew the earlier cookie gains nothing
            owner = self._digest("console-owner", digest)
            await self._store.write("SET", self._key, owner, "EX", LIFETIME)
        return client

    async def sign_out(self) -> None:
        await self._store.write("DEL", self._key)
        self._renew()

    @property
    def _has_token(self) -> bool:
        return re.fullmatch(r"[0-9a-f]{64}", self._token) is not None

    @property
    def _key(self) -> str:
        return self._store.key("session", self._digest("console-session", self._token))

    def _digest(self, purpose: str, value: str) -> str:
        return self._store.encryptor.digest(purpose, value).hex()

    def _admins(self) -> dict[str, ApiClient]:
        clients = self._gateway.clients.by_digest
        return {digest: each for digest, each in clients.items() if Scope.ADMIN in each.scopes}

    def _renew(self) -> None:
        self._token = secrets.token_hex(32)
        # With no Path it belongs to the folder of /console/sign-in, whatever prefix a proxy adds.
        self.set_cookie = f"{COOKIE}={self._token}; Max-Age={LIFETIME}; HttpOnly; SameSite=Lax" + (
            "; Secure" if self._https else ""
        )
