"""Calls to RewardOps under one OAuth token, shared by all of them."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from providers.calls import basic_auth, json_or_none, unexpected
from providers.decoding import decode, parse
from providers.errors import NotSent, TokenExpired
from providers.http import ProviderHttp, Reply, Write
from providers.rewardops import wire
from providers.rewardops.replies import REFUSALS, Refusals, rejects_token, succeeded
from providers.rewardops.settings import RewardOpsSettings

T = TypeVar("T")

API = "/api/v4"
# The share of a token's life after which it is renewed, so that no call starts with a token about
# to expire.
RENEW_AFTER = 0.9


class OAuthClient:
    """Makes calls to RewardOps with a shared OAuth token, which it fetches and renews."""

    def __init__(self, settings: RewardOpsSettings, http: ProviderHttp) -> None:
        self._settings = settings
        self._http = http
        self._token: str | None = None
        self._renew_at = 0.0
        self._renewal: asyncio.Task[str] | None = None

    async def get(
        self,
        operation: str,
        path: str,
        read: Callable[[Any], T],
        params: Mapping[str, Any],
        timeout: float | None = None,
        *,
        refusals: Refusals = REFUSALS,
    ) -> T:
        """Reads, with one new token if the first is rejected."""

        async def attempt() -> T:
            headers, interpret = await self._authorised(read, refusals)
            request = self._http.request("GET", API + path, headers=headers, params=params)
            single = not operation.startswith("list_")
            return await self._http.read(
                operation, request, interpret, timeout=timeout, single=single
            )

        try:
            return await attempt()
        except TokenExpired:
            return await attempt()

    async def write(
        self,
        operation: str,
        method: str,
        path: str,
        body: object,
        read: Callable[[Any], T],
        *,
        refusals: Refusals = REFUSALS,
        params: Mapping[str, str] | None = None,
    ) -> Write[T]:
        headers, interpret = await self._authorised(read, refusals)
        request = self._http.request(method, API + path, headers=headers, params=params, json=body)
        return Write(operation, request, interpret)

    async def _authorised(
        self, read: Callable[[Any], T], refusals: Refusals
    ) -> tuple[dict[str, str], Callable[[Reply], T]]:
        token = await self._current_token()

        def interpret(reply: Reply) -> T:
            if rejects_token(reply):
                # A slow rejection of the old token must not cost us the new one.
                if self._token == token:
                    self._token = None
                raise TokenExpired
            return read(succeeded(reply, refusals))

        return {"Authorization": f"Bearer {token}"}, interpret

    async def _current_token(self) -> str:
        if self._token and time.monotonic() < self._renew_at:
            return self._token
        if self._renewal is None or self._renewal.done():
            self._renewal = asyncio.create_task(self._renew())
            # Its waiters may all have been cancelled by the time that it fails.
            self._renewal.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(self._renewal)

    async def _renew(self) -> str:
        request = self._http.request(
            "POST",
            f"{API}/auth/token",
            headers=basic_auth(self._settings.client_id, self._settings.client_secret),
            json={"grant_type": "client_credentials"},
        )
        asked_at = time.monotonic()
        token = await self._http.read_urgently("token", request, _granted)
        self._token = token.access_token
        self._renew_at = asked_at + token.expires_in * RENEW_AFTER
        return token.access_token


def _granted(reply: Reply) -> wire.Token:
    if reply.status == 401 or (reply.status in (400, 403) and json_or_none(reply)):
        message = "RewardOps gave no token; check client_id and client_secret"
        raise NotSent("credentials_rejected", message)
    if reply.status != 200:
        raise unexpected(reply)
    return decode(parse(reply.body), wire.Token)
